//! Scrubbing: verifying all segments, and mending what is bad.

use super::context::Context;
use super::heal::Healer;
use super::tasks::Task;
use super::verify::Scrub;
use crate::array::{FOLDER_SEGMENTS, SegmentId, Wait, verify_records};
use crate::base::Result;
use crate::base::sync::{self, Mutex, Rank};
use std::sync::Arc;
use std::time::Duration;

/// How often a scrub notes where it is, for after a crash.
const SAVE_EVERY: Duration = Duration::from_secs(30);

pub struct Scrubber {
    context: Context,
    healer: Arc<Healer>,
    running: Mutex<()>,
}

impl Scrubber {
    pub(super) fn new(context: &Context, healer: &Arc<Healer>) -> Self {
        Self { context: context.clone(), healer: Arc::clone(healer), running: sync::mutex(Rank::Scrub, ()) }
    }

    /// Whether a scrub was left unfinished, or the last was more than `interval` ago.
    pub fn is_due(&self, interval: Duration) -> bool {
        let (now, memo) = (self.context.array.runtime.wall().as_secs(), self.context.memo.get());
        memo.scrub_from.is_some() || now >= memo.scrubbed_at.saturating_add(interval.as_secs())
    }

    /// Verifies everything, or with `resume` what an unfinished scrub has left. It mends what it
    /// finds, unless the volume is read-only.
    pub fn scrub(&self, resume: bool) -> Result<Scrub> {
        let _alone = self.running.lock();
        let Context { array, catalog, memo, pacer, tasks } = &self.context;
        let from = memo.get().scrub_from.filter(|_| resume).unwrap_or(0);
        let _task = tasks.run(Task::Scrub, catalog.stored_bytes());

        let mut report = Scrub::default();
        for member in verify_records(&array.membership).iter() {
            report.nodes.entry(member).or_default().bad_records += 1;
        }
        if array.view().ensure_writable().is_ok() {
            // This rewrites damaged records, and brings what is only in the journal into segments.
            catalog.checkpoint_and_free()?;
        }

        let (mut saved_at, mut last_folder) = (None, None);
        for id in self.context.ids_from(from) {
            let running = pacer.ensure_running();
            if running.is_err() || saved_at.is_none_or(|at| array.runtime.since(at) > SAVE_EVERY) {
                memo.set_scrub_position(id);
                saved_at = Some(array.runtime.now());
            }
            running?;

            let folder = id.0 / FOLDER_SEGMENTS;
            if last_folder.replace(folder) != Some(folder) {
                // Listing makes a node open its shards anew, in case one was swapped behind its back.
                array.folders.list(folder, Wait::Patiently);
            }
            self.scrub_segment(id, &mut report);
        }
        memo.mark_scrubbed();
        Ok(report)
    }

    fn scrub_segment(&self, id: SegmentId, report: &mut Scrub) {
        let Context { array, pacer, .. } = &self.context;
        let (started, checked_before) = (array.runtime.now(), report.bytes_checked);
        let damaged = report.verify(&self.context, id);
        if !damaged.is_empty() && !array.info.is_read_only() {
            let repaired = self.healer.heal_damaged(&self.healer.permit(), id, damaged);
            for member in repaired.iter() {
                report.nodes.entry(member).or_default().repaired_shards += 1;
            }
        }
        pacer.pause_after(started, report.bytes_checked - checked_before);
    }
}
