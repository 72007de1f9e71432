//! Deciding what to repair next, the most endangered segments first.

use super::Repairer;
use super::survey::Finding;
use crate::array::MemberSet;
use crate::array::Policy;
use crate::base::{Result, sync};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

/// Segments between two surveys of their folder.
const BATCH: usize = 128;
/// Segments in flight, so that the helpers are read while the new node is written.
const WORKERS: usize = 3;
/// How long a folder is left alone after work on it came to nothing.
pub(super) const REST: Duration = Duration::from_secs(5);

/// How long folders are still listed in turn on a volume that nobody uses.
const PATROL_WHILE_IDLE: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct Work {
    /// The array's count of changes as last seen, and when it was first seen.
    changes: Option<(u64, Duration)>,
    patrolled: Duration,
}

impl Repairer {
    /// Does a little of whatever is due, or only looks if `write` is false. Returns whether there
    /// may be more to do at once.
    pub fn step(&self, write: bool) -> bool {
        let mut work = self.work.lock();
        self.interrupted.store(false, Relaxed);
        let write = write && self.array.view().ensure_writable().is_ok();
        let (changes, now) = (self.array.view().epoch(), self.array.runtime.now());
        if work.changes.is_none_or(|(seen, _)| seen != changes) {
            work.changes = Some((changes, now));
            self.find_folders();
            for folder in self.folders.lock().values_mut() {
                folder.rest_until = Duration::ZERO;
                // A survey for `status` sweeps nothing, so it does not count.
                folder.expire();
            }
            // A node that has returned may have what was thought lost.
            for id in self.memo().lost.into_iter().filter(|_| write) {
                self.heal_reported(id, MemberSet::ALL);
                let _ = self.verify(id, &mut super::Scrub::default());
            }
        }
        let more_to_survey = self.patrol(&mut work, changes, write);
        if !write {
            self.end_task("rebuild");
            return more_to_survey;
        }
        if let Some((id, members)) = self.array.segments.damage().take_one()
            && !self.memo().lost.contains(&id)
        {
            self.heal_reported(id, members);
            return true;
        }
        let health = self.health();
        if health.to_rebuild == 0 && !more_to_survey && self.end_task("rebuild") {
            let tolerates = health.tolerates.unwrap_or(0);
            self.array.runtime.emit(
                "rebuild_finished",
                None,
                format!("the rebuild is done; {tolerates} more nodes can be lost"),
            );
        }
        // Nodes that were lost together are rebuilt together.
        let gathering = work.changes.is_some_and(|(_, since)| now < since + Duration::from_secs(2));
        if gathering && self.array.watcher.awaits_rebuild() {
            return more_to_survey;
        }
        if let Some((margin, folder)) = health.most_urgent {
            self.set_task("rebuild", health.to_rebuild);
            self.rebuild_in(folder, margin, changes);
            return true;
        }
        more_to_survey || self.reshape_step(&health)
    }

    /// Surveys the folders that a change has made stale, and otherwise one now and then. Returns
    /// whether stale ones remain.
    fn patrol(&self, work: &mut Work, changes: u64, write: bool) -> bool {
        const AT_ONCE: usize = 64;
        let pause = Duration::from_secs(if self.array.locations.has_remote() { 300 } else { 2 });
        // A listing that the kernel has dropped from its cache would wake the disks.
        let is_resting = self.catalog.idle_for() > PATROL_WHILE_IDLE && !self.array.locations.has_remote();
        let due = self.array.runtime.since(work.patrolled) >= pause && !is_resting;
        if due {
            work.patrolled = self.array.runtime.now();
            self.find_new_folders(Duration::MAX);
        }
        let order = self.folders_by_need(changes);
        let stale = order.iter().filter(|(fresh, _)| !fresh).count();
        for &(_, folder) in order.iter().take(stale.min(AT_ONCE).max(due.into())) {
            let survey = self.survey(folder);
            if write {
                self.sweep(folder, &survey);
            }
        }
        stale > AT_ONCE
    }

    fn rebuild_in(&self, folder: u64, margin_max: usize, changes: u64) {
        let writable = self.array.view().writable();
        let mut findings = self.survey(folder).findings;
        findings.retain(|Finding { geometry, holders }| {
            (geometry.layout.member_set() - holders.whole).intersects(writable)
                && holders.margin(&geometry.layout).is_some_and(|margin| margin <= margin_max)
        });
        findings.truncate(BATCH);
        let (next, helped) = (AtomicUsize::new(0), AtomicBool::new(false));
        let work = |is_first: bool| {
            while (is_first || self.is_hurried())
                && self.ensure_running().is_ok()
                && self.array.view().epoch() == changes
                && !self.interrupted.load(Relaxed)
                && let Some(finding) = findings.get(next.fetch_add(1, Relaxed))
            {
                let (started, read) = (self.array.runtime.now(), self.bytes_read());
                helped.fetch_or(self.rebuild(finding), Relaxed);
                self.pace(started, self.bytes_read().saturating_sub(read));
            }
        };
        let helpers = if self.array.runtime.has_threads() { WORKERS.min(findings.len()) } else { 0 };
        sync::side_by_side(helpers.saturating_sub(1), &|| work(false), || work(true));
        self.survey(folder);
        if !helped.load(Relaxed) && next.load(Relaxed) > 0 {
            self.rest(folder);
        }
    }

    pub(super) fn rest(&self, folder: u64) {
        self.folders.lock().entry(folder).or_default().rest_until = self.array.runtime.now() + REST;
    }

    fn rebuild(&self, Finding { geometry, holders }: &Finding) -> bool {
        let _pin = self.catalog.pin();
        if self.segment(geometry.segment.id) != Some(geometry.segment) {
            return true;
        }
        let absent = geometry.layout.member_set() - holders.whole - holders.wrong_size;
        let written = self.heal(geometry, absent, holders.wrong_size);
        self.advance_task("rebuild", geometry.shard_bytes() * written.len() as u64);
        !written.is_empty()
    }

    /// Looks at the nodes that are due, or with `thorough` at all. With `mend` it also starts
    /// emptied ones afresh, and calls in a spare for one that has been away for `spare_delay`.
    pub fn watch(&self, thorough: bool, mend: bool, spare_delay: Duration) {
        let array = &self.array;
        let mut policy = Policy { rebuild: mend, thorough, seek_retired: false };
        if array.watcher.awaits_rebuild() || array.locations.has_retired() {
            let health = self.health();
            // A directory that holds needed shards may only have been moved, so its place is kept free.
            policy.rebuild &= array.info.is_forced() || !health.short_of_shards && health.unsurveyed == 0;
            policy.seek_retired = !health.is_self_contained() || health.to_rebuild > 0;
        }
        array.watcher.probe(policy);

        if mend && array.reconfigurer.is_spare_due(spare_delay) && self.health().is_self_contained() {
            let changes = array.view().epoch();
            if self.fresh_health().is_self_contained() {
                array.reconfigurer.call_in_spare(spare_delay, changes);
            }
        }
    }

    /// Takes back the nodes that have returned, and starts afresh those that were emptied.
    pub fn gather(&self) {
        let runtime = &self.array.runtime;
        let policy = Policy { rebuild: true, thorough: true, seek_retired: true };
        let started = runtime.now();
        self.array.watcher.probe(policy);
        while self.array.watcher.awaits_rebuild() && runtime.since(started) < Duration::from_secs(5) {
            runtime.sleep(Duration::from_millis(100));
            self.array.watcher.probe(policy);
        }
    }

    /// Brings back every node that can be brought back, and returns when nothing more can be done.
    pub fn repair_now(&self) -> Result<()> {
        let runtime = &self.array.runtime;
        self.gather();
        if !self.array.view().is_term_current() {
            self.catalog.checkpoint_and_free()?;
        }
        self.array.view().ensure_writable()?;
        self.work.lock().changes = None;
        loop {
            self.ensure_running()?;
            if self.step(true) {
                continue;
            }
            if self.health().most_urgent.is_none() {
                return Ok(());
            }
            self.array.view().ensure_writable()?;
            runtime.sleep(Duration::from_millis(100));
        }
    }
}
