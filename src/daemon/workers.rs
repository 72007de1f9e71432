//! The background threads of a mount. They end when the volume is closed.

use super::Volume;
use super::keep::Keeper;
use super::options::Options;
use super::status::State;
use crate::base::error::Context;
use crate::base::{Error, Result, sync};
use crate::log::OUTBOX_DEPTH;
use crate::repair::{Interval, Scope};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

const ROUND: Duration = Duration::from_millis(250);

pub fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> Result<()> {
    sync::spawn(name, work).context("cannot start a thread")
}

/// Runs `round` until the volume is closed. An error is logged once, however often it comes in a row.
fn repeat(
    name: &'static str,
    volume: &Arc<Volume>,
    mut round: impl FnMut(&Volume) -> Result<()> + Send + 'static,
) -> Result<()> {
    let volume = Arc::clone(volume);
    spawn(name, move || {
        let mut last = None;
        while !volume.repairer.pacer.is_stopping() {
            let error = round(&volume).err().as_ref().map(Error::to_string);
            if error.is_some() {
                if error != last && !volume.repairer.pacer.is_stopping() {
                    tracing::warn!(thread = name, error, "background work failed, and will be tried again");
                }
                volume.array.runtime.sleep(ROUND);
            }
            last = error;
        }
    })
}

pub fn start(volume: &Arc<Volume>, options: &Options) -> Result<()> {
    // Enough to know a small volume before the first status. The repair thread does the rest.
    volume.repairer.surveyor.survey_all(Duration::from_millis(100));
    repeat("probe", volume, |volume| {
        volume.array.runtime.sleep(ROUND);
        let thorough = false;
        volume.probe(thorough);
        Ok(())
    })?;
    let mut told = None;
    repeat("alert", volume, move |volume| {
        alert(volume, &mut told);
        volume.array.runtime.sleep(2 * ROUND);
        Ok(())
    })?;
    repeat("repair", volume, |volume| {
        if !volume.repairer.scheduler.step(volume.auto_repair.load(Relaxed)) {
            volume.array.runtime.bells.repair.wait(ROUND);
        }
        Ok(())
    })?;
    repeat("damage", volume, |volume| {
        volume.array.runtime.sleep(2 * ROUND);
        volume.work_on_damage()
    })?;
    if options.is_read_only() {
        return Ok(());
    }
    for _ in 0..OUTBOX_DEPTH {
        repeat("write", volume, |volume| {
            volume.array.runtime.bells.write.wait(4 * ROUND);
            volume.index.write_sealed()
        })?;
    }
    repeat("commit", volume, |volume| {
        volume.array.runtime.bells.commit.wait(ROUND);
        volume.index.committer.tick()
    })?;
    repeat("clean", volume, |volume| {
        if !volume.fs.clean()? {
            volume.array.runtime.bells.clean.wait(ROUND);
        }
        Ok(())
    })?;
    if options.keep.is_on() {
        let mut keeper = Keeper::new(options.keep);
        repeat("snapshot", volume, move |volume| {
            keeper.tick(&volume.fs);
            volume.array.runtime.sleep(4 * ROUND);
            Ok(())
        })?;
    }
    let directories = options.scrub_interval;
    let stores = options.store_scrub_interval.unwrap_or(directories);
    repeat("scrub", volume, move |volume| {
        volume.array.runtime.sleep(4 * ROUND);
        scrub_if_due(volume, directories, stores)
    })
}

fn scrub_if_due(volume: &Volume, directories: Interval, stores: Interval) -> Result<()> {
    let Some(scope) = volume.repairer.scrubber.due(directories, stores) else { return Ok(()) };
    // A rebuild goes first.
    let may_scrub = volume.auto_repair.load(Relaxed)
        && volume.array.view().ensure_writable().is_ok()
        && volume.repairer.surveyor.health().to_rebuild == 0;
    match scope {
        _ if !may_scrub => Ok(()),
        Scope::Everything => volume.scrub(true).map(drop),
        Scope::Directories => volume.repairer.scrubber.scrub_directories(),
    }
}

/// Announces each change in the safety of the data, and a volume that is not healthy at the mount.
fn alert(volume: &Volume, told: &mut Option<State>) {
    let status = volume.status();
    let state = if status.state == State::Rebuilding { State::Degraded } else { status.state };
    if told.replace(state).unwrap_or(State::Healthy) != state {
        let message = format!(
            "the volume is {}, and can lose {} more nodes. {}",
            state.name(),
            status.tolerates,
            status.advice.join(" ")
        );
        volume.array.runtime.emit(state.name(), None, message.trim_end().to_owned());
    }
}
