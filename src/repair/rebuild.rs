//! Giving members the shards that they lack.

use super::context::Context;
use super::heal::{Healer, WorkPermit};
use super::survey::Surveyor;
use super::survey::folder::Finding;
use super::survey::health::Urgency;
use super::tasks::Task;
use crate::base::sync;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

/// Segments between two surveys of their folder.
const BATCH: usize = 128;
/// Segments in flight, so that the helpers are read while the new node is written.
const WORKERS: usize = 3;

pub struct Rebuilder {
    context: Context,
    surveyor: Arc<Surveyor>,
    healer: Arc<Healer>,
    is_interrupted: AtomicBool,
}

/// Segments that several threads share out.
struct Batch {
    findings: Vec<Finding>,
    /// They were chosen in this epoch, and others may be more urgent in the next.
    epoch: u64,
    taken: AtomicUsize,
    has_helped: AtomicBool,
}

impl Rebuilder {
    pub fn new(context: &Context, surveyor: &Arc<Surveyor>, healer: &Arc<Healer>) -> Self {
        Self {
            context: context.clone(),
            surveyor: Arc::clone(surveyor),
            healer: Arc::clone(healer),
            is_interrupted: AtomicBool::new(false),
        }
    }

    /// While this is set, a batch ends after the segments in hand.
    pub fn set_interrupted(&self, is_interrupted: bool) {
        self.is_interrupted.store(is_interrupted, Relaxed);
    }

    /// Rebuilds some of the segments in a folder that have no more than the urgent margin.
    pub fn rebuild_batch(&self, permit: &WorkPermit, urgency: Urgency, epoch: u64) {
        let array = &self.context.array;
        let writable = array.view().writable();
        let mut findings = self.surveyor.survey(urgency.folder).findings;
        findings.retain(|Finding { geometry, holders }| {
            let lacking = geometry.layout.member_set() - holders.whole;
            let is_urgent = holders.margin(&geometry.layout).is_some_and(|margin| margin <= urgency.margin);
            lacking.intersects(writable) && is_urgent
        });
        findings.truncate(BATCH);

        let workers = if array.runtime.has_threads() { WORKERS.min(findings.len()) } else { 1 };
        let batch = Batch { findings, epoch, taken: AtomicUsize::new(0), has_helped: AtomicBool::new(false) };
        let help = || while self.context.pacer.allows_full_speed() && self.rebuild_next(permit, &batch) {};
        sync::side_by_side(workers.saturating_sub(1), &help, || while self.rebuild_next(permit, &batch) {});

        self.surveyor.survey(urgency.folder);
        if batch.taken.load(Relaxed) > 0 && !batch.has_helped.load(Relaxed) {
            self.surveyor.postpone(urgency.folder);
        }
    }

    /// Returns false once the batch is over.
    fn rebuild_next(&self, permit: &WorkPermit, batch: &Batch) -> bool {
        let Context { array, pacer, .. } = &self.context;
        if pacer.is_stopping() || array.view().epoch() != batch.epoch || self.is_interrupted.load(Relaxed) {
            return false;
        }
        let Some(finding) = batch.findings.get(batch.taken.fetch_add(1, Relaxed)) else { return false };

        let (started, read_before) = (array.runtime.now(), self.bytes_read());
        batch.has_helped.fetch_or(self.rebuild_segment(permit, finding), Relaxed);
        pacer.pause_after(started, self.bytes_read().saturating_sub(read_before));
        true
    }

    /// Returns whether the segment lacks less than it did.
    fn rebuild_segment(&self, permit: &WorkPermit, Finding { geometry, holders }: &Finding) -> bool {
        let _pin = self.context.catalog.pin();
        if !self.context.is_in_use(geometry.segment) {
            return true;
        }
        let absent = geometry.layout.member_set() - holders.whole - holders.wrong_size;
        let written = self.healer.heal(permit, geometry, absent, holders.wrong_size);
        self.context.tasks.advance(Task::Rebuild, geometry.shard_bytes() * written.len() as u64);
        !written.is_empty()
    }

    fn bytes_read(&self) -> u64 {
        self.context.array.view().members().map(|entry| entry.counters.repair_bytes_read.load(Relaxed)).sum()
    }
}
