//! Changing the code and the nodes of a volume in use, by encoding each segment anew.
//!
//! A segment's old shards go only after its new ones are on all new nodes and a root says so.
//! Whatever is still in an old layout is the work left, so a reshape resumes by itself.

use super::{Health, Repairer};
use crate::array::MemberSet;
use crate::array::{Candidate, Geometry, Layout, MemberId, Purpose};
use crate::base::{Error, Result, human};
use crate::code::Code;
use crate::node::Node;

use std::sync::Arc;
use std::time::Duration;

/// Segments that exist in both layouts at once.
const BATCH: usize = 4;

impl Repairer {
    /// Returns when all data is in `code` on `nodes`, and the other nodes have been emptied.
    pub fn reshape(&self, code: Code, nodes: Vec<Arc<dyn Node>>) -> Result<()> {
        self.begin_reshape(code, nodes)?;
        let mut stalled = 0;
        while self.array.view().is_reshaping() {
            self.ensure_running()?;
            self.array.view().ensure_writable()?;
            stalled = if self.step(true) { 0 } else { stalled + 1 };
            if stalled == 100 {
                return Err(self.why_stalled());
            }
            self.array.runtime.sleep(Duration::from_millis(100) * stalled.min(1));
        }
        // The repair thread may still be publishing the root without the old nodes, or have failed to.
        let _work = self.work.lock();
        self.catalog.checkpoint_and_free()
    }

    fn why_stalled(&self) -> Error {
        if self.health().tolerates.is_some() {
            let why = "the reshape cannot go on while a node is away or fails, or a disk is full. It resumes by \
                       itself once that is put right; see `regenfs status`";
            return Error::Unavailable(why.to_owned());
        }
        let why = "the reshape waits, because some data cannot be read and a missing or failing node may hold it. \
                   Bring that back, delete the files that `regenfs scrub` lists, or mount with -o degraded";
        Error::Away(why.to_owned())
    }

    fn begin_reshape(&self, code: Code, nodes: Vec<Arc<dyn Node>>) -> Result<()> {
        let _admin = self.lock_admin()?;
        let array = &self.array;
        array.view().ensure_writable()?;
        code.ensure_nodes(nodes.len())?;
        let (mut members, mut candidates, mut free_ids) =
            (Vec::new(), Vec::new(), array.view().free_ids().collect::<Vec<_>>().into_iter());
        for node in nodes {
            let location = node.location().to_owned();
            members.push(match array.view().find_member(&location) {
                Some(member) if array.view().writable().contains(member) => member,
                Some(_) => {
                    return Err(Error::Refused(format!(
                        "{location} is not well; leave it out, or repair it first"
                    )));
                }
                None => {
                    let full = || {
                        Error::Refused("too many nodes at once; let the running reshape finish".to_owned())
                    };
                    let id = free_ids.next().ok_or_else(full)?;
                    let candidate = array.reconfigurer.examine(node)?;
                    self.ensure_erasable(&candidate, id)?;
                    candidates.push((id, candidate));
                    id
                }
            });
        }
        let current = array.view().current_layout().clone();
        let same_nodes = members.iter().copied().collect::<MemberSet>() == current.member_set();
        if same_nodes && current.code.definition().spec() == code.definition().spec() {
            return Ok(());
        }
        if array.view().layouts().len() >= 4 {
            return Err(Error::Refused("several reshapes are unfinished; let them finish first".to_owned()));
        }
        let next = Layout::new(0, code, members, array.info.segment_bytes);
        self.ensure_space(&current, &next, &candidates)?;
        let mut labelled = Vec::new();
        for (id, candidate) in &candidates {
            match array.reconfigurer.label(candidate, *id) {
                Ok(node) => labelled.push((*id, node)),
                Err(error) => {
                    for ((_, node), _) in labelled.iter().zip(&candidates).filter(|(_, (_, c))| c.is_blank())
                    {
                        array.reconfigurer.erase(node);
                    }
                    return Err(error);
                }
            }
        }
        array.runtime.emit(
            "reshape_started",
            None,
            format!("changing from {} to {}", current.code, next.code),
        );
        array.capacity.set_to_reshape(self.catalog.stored_bytes());
        array.reconfigurer.add_layout(next.code, next.members, &labelled);
        self.catalog.checkpoint_and_free()
    }

    /// Each filesystem must hold its new shards, less its old ones, plus the room to work in.
    fn ensure_space(&self, old: &Layout, new: &Layout, candidates: &[(MemberId, Candidate)]) -> Result<()> {
        let (stored, working) = (self.catalog.stored_bytes(), 12 * self.array.info.segment_bytes as u64);
        let candidates = candidates.iter().filter_map(|(id, candidate)| Some((*id, candidate.space?)));
        let spaces = crate::array::member_spaces(&self.array.view()).into_iter().chain(candidates);
        for group in crate::array::SharedSpace::group(spaces) {
            let needed = group.growth([old].into_iter(), new, stored) + group.shard_bytes(new, working);
            let free = group.free(MemberSet::ALL);
            if free < needed {
                return Err(Error::Refused(format!(
                    "there is too little space for {}: one node's disk has {} free, and needs {}. Nothing was \
                     changed; delete files, or use more or larger disks",
                    new.code,
                    human(free),
                    human(needed)
                )));
            }
        }
        Ok(())
    }

    /// Returns whether it got anywhere. The caller holds the work lock.
    pub(super) fn reshape_step(&self, health: &Health) -> bool {
        let current = self.array.view().current_layout().clone();
        if !self.array.view().is_reshaping() || !current.member_set().is_subset(self.array.view().writable())
        {
            return false;
        }
        self.set_task("reshape", health.to_reshape);
        if health.is_up_to_date {
            self.array.capacity.set_to_reshape(health.to_reshape);
        }
        let Some(folder) = health.to_reshape_in else {
            return health.to_reshape == 0 && self.finish_reshape().is_ok();
        };
        let mut done = 0;
        let findings = self.survey(folder).findings;
        for finding in findings.iter().filter(|finding| finding.geometry.layout.id != current.id) {
            // The few shards that are left of it may be of use with a node that is not here.
            if finding.holders.margin(&finding.geometry.layout).is_none() && !self.array.info.is_forced() {
                continue;
            }
            let started = self.array.runtime.now();
            match self.recode(&finding.geometry) {
                Ok(()) => done += 1,
                Err(error) if error.is_unreadable() => continue,
                Err(_) => break,
            }
            let len = finding.geometry.segment.len.into();
            self.advance_task("reshape", len);
            self.pace(started, len);
            if done == BATCH || self.ensure_running().is_err() {
                break;
            }
        }
        let advanced = done > 0 && self.catalog.checkpoint_and_free().is_ok();
        let left =
            self.survey(folder).findings.iter().any(|finding| finding.geometry.layout.id != current.id);
        if left && !advanced {
            self.rest(folder);
        }
        advanced || !left
    }

    fn recode(&self, old: &Geometry) -> Result<()> {
        let (_pin, len) = (self.catalog.pin(), old.segment.len as usize);
        if self.segment(old.segment.id) != Some(old.segment) {
            return Ok(());
        }
        // What other programs leave must be enough to delete files.
        if self.array.capacity.room_for_reshape() < (len + 3 * self.array.info.segment_bytes) as u64 {
            return Err(Error::NO_SPACE);
        }
        let fetched =
            self.array.segments.fetch_bytes(old, 0..len, Purpose::Repair { without: MemberSet::EMPTY })?;
        if !fetched.is_complete() && !fetched.not_fully_heard().is_empty() && !self.array.info.is_forced() {
            self.note_loss(old.segment.id, true);
            return Err(fetched.shortfall());
        }
        let (blocks, lost) = fetched.into_blocks();
        let new = self.array.segments.new_geometry(old.segment.id, len);
        let mut encoded = self.array.segments.encode(new.clone(), blocks);
        encoded.mark_lost(&lost);
        if self.array.segments.write(&Arc::new(encoded))? != new.layout.member_set() {
            return Err(Error::Unavailable("a new node has failed".to_owned()));
        }
        self.catalog.replace(old.segment, new.segment)?;
        if !lost.is_empty() {
            self.note_loss(old.segment.id, true);
        }
        Ok(())
    }

    fn finish_reshape(&self) -> Result<()> {
        let _admin = self.lock_admin()?;
        // After this, nothing in an old layout is still on its way or known only to an older root.
        self.catalog.checkpoint_and_free()?;
        let health = self.fresh_health();
        if health.to_reshape > 0 || health.unsurveyed > 0 {
            return Ok(());
        }
        if health.catalog_incomplete {
            return Err(Error::Lost("it is not known whether the old nodes are still needed".to_owned()));
        }
        self.catalog.checkpoint_and_free()?;
        let former = self.array.reconfigurer.drop_old_layouts();
        self.end_task("reshape");
        self.catalog.checkpoint_and_free()?;
        for node in &former {
            self.array.reconfigurer.erase(node);
        }
        self.array.runtime.emit(
            "reshape_finished",
            None,
            format!("all data is now in {}", self.array.view().current_layout().code),
        );
        Ok(())
    }
}
