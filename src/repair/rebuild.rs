//! Giving members the shards that they lack.

use super::context::Context;
use super::crew::{Crew, Outcome};
use super::heal::{Healer, WorkPermit};
use super::survey::Surveyor;
use super::survey::folder::Finding;
use super::survey::health::Urgency;
use super::tasks::Task;
use std::sync::Arc;

/// Segments between two surveys of their folder.
const BATCH: usize = 128;
/// Segments in flight, so that the helpers are read while the new node is written, and shards share its syncs.
const WORKERS: usize = 6;

pub struct Rebuilder {
    context: Context,
    surveyor: Arc<Surveyor>,
    healer: Arc<Healer>,
    crew: Arc<Crew>,
}

impl Rebuilder {
    pub fn new(context: &Context, surveyor: &Arc<Surveyor>, healer: &Arc<Healer>, crew: &Arc<Crew>) -> Self {
        Self {
            context: context.clone(),
            surveyor: Arc::clone(surveyor),
            healer: Arc::clone(healer),
            crew: Arc::clone(crew),
        }
    }

    /// Rebuilds some of the segments in a folder that have no more than the urgent margin.
    pub fn rebuild_batch(&self, permit: &WorkPermit, urgency: Urgency, epoch: u64) {
        let writable = self.context.array.view().writable();
        let mut findings = self.surveyor.survey(urgency.folder).findings;
        findings.retain(|finding| {
            finding.lacking().intersects(writable)
                && finding.margin().is_some_and(|margin| margin <= urgency.margin)
        });
        findings.truncate(BATCH);

        let outcome = self
            .crew
            .work_through(&findings, WORKERS, epoch, |finding| self.rebuild_segment(permit, finding));
        self.surveyor.survey(urgency.folder);
        if outcome == Outcome::Futile {
            self.surveyor.postpone(urgency.folder);
        }
    }

    /// Returns whether the segment lacks less than it did.
    fn rebuild_segment(&self, permit: &WorkPermit, finding: &Finding) -> bool {
        let (Finding { geometry, holders }, _pin) = (finding, self.context.catalog.pin());
        if !self.context.is_in_use(geometry.segment) {
            return true;
        }
        let written =
            self.healer.heal(permit, geometry, finding.lacking() - holders.wrong_size, holders.wrong_size);
        self.context.tasks.advance(Task::Rebuild, geometry.shard_bytes() * written.len() as u64);
        !written.is_empty()
    }
}
