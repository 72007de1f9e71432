//! Moving a node, dead or alive, to another place.
//!
//! A node is given up or erased only after a fresh survey has shown that nothing readable depends on it.

use super::{Repairer, Scrub};
use crate::array::MemberSet;
use crate::array::{Candidate, LabelledNode, MemberId, SegmentId};
use crate::base::{Error, Result, human};
use crate::node::Node;
use std::sync::Arc;

impl Repairer {
    /// `old` is a location or an index. A living node is copied before it is given up, so that
    /// redundancy is not reduced meanwhile; then it is emptied.
    pub fn replace(&self, old: &str, new: Arc<dyn Node>) -> Result<()> {
        let _admin = self.lock_admin()?;
        let array = &self.array;
        let member = array.view().find_member(old).ok_or_else(|| {
            Error::Refused(format!("{old} is not a node of this volume; `regenfs status` lists them"))
        })?;
        array.view().ensure_replaceable(member)?;
        // The survey also shows whether the node still answers.
        let health = self.fresh_health();
        let is_alive = array.view().readable().contains(member);
        if !(is_alive
            || array.info.is_forced()
            || health.is_all_readable() && self.can_reshape_without(member)?)
        {
            return Err(depends_on(old));
        }

        let candidate = array.reconfigurer.examine(new)?;
        self.ensure_erasable(&candidate, member)?;
        let share = array.view().layouts().iter().map(|layout| layout.share()).fold(0.0, f64::max);
        let bytes = (self.catalog.stored_bytes() as f64 * share) as u64;
        self.ensure_fits(&candidate, if candidate.has_played(member) { 0 } else { bytes })?;
        let new = array.reconfigurer.label(&candidate, member)?;

        let copied =
            if is_alive { self.copy_all(old, member, &candidate, &new, bytes) } else { Ok(Vec::new()) };
        let (damaged, outgoing) =
            match copied.and_then(|ids| Ok((ids, array.reconfigurer.substitute(member, &new)?))) {
                Ok(done) => done,
                Err(error) => return Err(self.withdraw(&candidate, &new, error)),
            };
        self.catalog.checkpoint_and_free()?;
        self.repair_now()?;
        match outgoing {
            Some(node) if self.has_taken_over(member, &damaged) => array.reconfigurer.erase(&node),
            Some(node) => return Err(self.keep(&node)),
            None => {}
        }
        Ok(())
    }

    /// Whether every block can be decoded that is still to be encoded anew, and of which `member` has a
    /// shard. After that its return would come too late, so a look at the names of shards will not do.
    fn can_reshape_without(&self, member: MemberId) -> Result<bool> {
        let (current, mut report) = (self.array.view().current_layout().id, Scrub::default());
        if !self.array.view().is_reshaping() {
            return Ok(true);
        }
        for id in self.ids_from(0) {
            self.ensure_running()?;
            let layout = self.geometry(id).map(|geometry| geometry.layout);
            if layout.is_some_and(|layout| layout.id != current && layout.members.contains(&member)) {
                self.verify(id, &mut report);
            }
        }
        Ok(report.loss.is_empty())
    }

    /// Refuses a candidate that cannot take `bytes` of shards.
    fn ensure_fits(&self, candidate: &Candidate, bytes: u64) -> Result<()> {
        let needed = bytes + (self.array.info.journal_bytes + self.array.info.segment_bytes) as u64;
        match candidate.space {
            Some(space) if space.free < needed => Err(Error::Refused(format!(
                "{} is too small: it has {} free, and needs {}. Nothing was changed; use a larger disk",
                candidate.location(),
                human(space.free),
                human(needed)
            ))),
            _ => Ok(()),
        }
    }

    /// Refuses a candidate whose old shards would be erased while they may be needed.
    pub(super) fn ensure_erasable(&self, candidate: &Candidate, member: MemberId) -> Result<()> {
        if candidate.must_be_erased_for(member) && !self.fresh_health().is_self_contained() {
            return Err(Error::Refused(format!(
                "{} was a node of this volume, and may hold data that the others lack. It was left untouched; \
                 list it at the next mount and run `regenfs repair`, or use an empty directory",
                candidate.location()
            )));
        }
        Ok(())
    }

    /// Returns the segments that could not be copied whole.
    fn copy_all(
        &self,
        old: &str,
        member: MemberId,
        candidate: &Candidate,
        new: &LabelledNode,
        bytes: u64,
    ) -> Result<Vec<SegmentId>> {
        let _running = self.run_task("replace", bytes);
        let (mut damaged, mut from) = (Vec::new(), 0);
        // The second pass takes what was written during the first.
        for _ in 0..2 {
            if self.array.view().ensure_writable().is_ok() {
                self.catalog.checkpoint_and_free()?;
            }
            let next = self.catalog.next_id();
            for id in self.ids_from(from) {
                self.ensure_running()?;
                let started = self.array.runtime.now();
                let bytes = self.copy(old, member, candidate, new, id, &mut damaged)?;
                self.advance_task("replace", bytes);
                self.pace(started, bytes);
            }
            from = next;
        }
        if self.health().catalog_incomplete && !self.array.info.is_forced() {
            return Err(Error::Lost(format!(
                "it is not known what {old} holds, because a part of the index cannot be read. It stays a \
                 node; run `regenfs scrub`, and try again"
            )));
        }
        Ok(damaged)
    }

    /// Copies the member's shard of one segment. Returns its size.
    fn copy(
        &self,
        old: &str,
        member: MemberId,
        candidate: &Candidate,
        new: &LabelledNode,
        id: SegmentId,
        damaged: &mut Vec<SegmentId>,
    ) -> Result<u64> {
        let _pin = self.catalog.pin();
        let Some(geometry) = self.geometry(id).filter(|geometry| geometry.layout.members.contains(&member))
        else {
            return Ok(0);
        };
        let fetched = self.fetch_shards(&geometry, MemberSet::only(member), MemberSet::EMPTY);
        if !fetched.is_complete() {
            if fetched.not_fully_heard().contains(member) && !self.array.info.is_forced() {
                return Err(depends_on(old));
            }
            damaged.push(id);
            // A shard with gaps must not take the place of a better one, or hide that there is none.
            if candidate.has_played(member) || !fetched.has_blocks_from(member) {
                return Ok(0);
            }
        }
        self.array.segments.copy_shard_to(new, member, fetched)?;
        Ok(geometry.shard_bytes())
    }

    /// Whether the new `member` and the others have all that the old node had.
    fn has_taken_over(&self, member: MemberId, damaged: &[SegmentId]) -> bool {
        let mut report = Scrub::default();
        for &id in damaged {
            self.heal_now(id);
            self.verify(id, &mut report);
        }
        let is_whole = || {
            let health = self.fresh_health();
            health.is_self_contained() && !health.lacking.contains_key(&member)
        };
        // A segment that was on its way when the nodes changed may have come too late for the repair.
        report.loss.is_empty()
            && !report.needs_former
            && (is_whole() || self.repair_now().is_ok() && is_whole())
    }

    /// Leaves a replaced node as it is, and says why.
    fn keep(&self, node: &LabelledNode) -> Error {
        let kept = format!(
            "{} was replaced but not emptied, since it may hold data that the others lack. Keep it, and list \
             it when you mount, until `regenfs status` says healthy",
            node.endpoint.location()
        );
        if self.health().tolerates.is_some() {
            Error::Unavailable(kept)
        } else {
            Error::Lost(format!("some data cannot be read. {kept}"))
        }
    }

    /// Undoes a replacement that has failed. The copies stay if they may be the last.
    fn withdraw(&self, candidate: &Candidate, node: &LabelledNode, error: Error) -> Error {
        // A survey does not see that a node's reads fail.
        let needless =
            !error.is_unreadable() && candidate.is_blank() && self.fresh_health().is_self_contained();

        if needless {
            self.array.reconfigurer.erase(node);
            return error;
        }
        self.array.reconfigurer.keep_as_former(node);
        let location = node.endpoint.location();
        let why = format!("{error}\nWhat was copied stays in {location}, which is read if it is needed.");
        match error {
            Error::Away(_) => Error::Away(why),
            Error::Lost(_) => Error::Lost(why),
            Error::Malformed(_) => Error::Malformed(why),
            _ => Error::Refused(why),
        }
    }
}

fn depends_on(old: &str) -> Error {
    Error::Away(format!(
        "some data cannot be read, and {old} may hold what is missing, so it stays a node. Bring it back, or \
         if it is lost for good, mount with -o degraded and replace it then"
    ))
}
