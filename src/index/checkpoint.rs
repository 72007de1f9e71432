//! Checkpoints: merging the changes into the tree, publishing a root, and retiring what it frees.

use super::commit::Committer;
use super::key::Key;
use super::mending;
use super::merge::{Merge, Visits};
use super::page::Page;
use super::payload::Payload;
use super::state::{Changes, State};
use super::store::Store;
use super::tree::{PageSegment, Tree};
use crate::array::{Segment, SegmentId};
use crate::base::{Error, Result};
use crate::log::Address;
use crate::log::space::short_bytes;
use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

/// Short segments of pages are merged when there are more than this.
const SHORT_MAX: usize = 16;
/// The simulator's trees are tiny, and are to take both ways.
const VISITS_MAX: usize = if cfg!(test) { 4 } else { 200_000 };

impl Store {
    /// Makes every transaction so far durable, and empties the journal.
    pub fn checkpoint(&self) -> Result<()> {
        self.checkpoint_if(|_| true)
    }

    pub(super) fn checkpoint_if(&self, wanted: impl Fn(&State) -> bool) -> Result<()> {
        self.persevere(|| {
            let mut committer = self.committer.lock();
            if wanted(&self.state.read()) { self.checkpoint_locked(&mut committer, false) } else { Ok(()) }
        })
    }

    /// Makes everything durable for the last time, and lets go of the nodes even if that fails.
    pub fn close(&self) -> Result<()> {
        self.state.write().closing = true;
        let result = if self.array.info.is_read_only() {
            Ok(())
        } else {
            self.persevere(|| {
                let mut committer = self.committer.lock();
                let result = self.checkpoint_locked(&mut committer, true);
                committer.closed |= result.is_ok();
                // Without a last root the journal is replayed, which loses nothing that it has.
                if committer.durable >= self.state.read().version { Ok(()) } else { result }
            })
        };
        self.retired.delete(Duration::from_secs(1));
        self.array.detach();
        result
    }

    pub(super) fn checkpoint_locked(&self, committer: &mut Committer, closing: bool) -> Result<()> {
        let mut result = self.merge_and_publish(committer, closing);
        // A change may fall into a page that cannot be read.
        if result.as_ref().is_err_and(Error::is_unreadable) && mending::isolate(self).unwrap_or(false) {
            result = self.merge_and_publish(committer, closing);
        }
        self.commit_failed.store(result.is_err(), Relaxed);
        result
    }

    fn merge_and_publish(&self, committer: &mut Committer, closing: bool) -> Result<()> {
        self.array.view().ensure_writable()?;
        if committer.closed {
            return Err(Error::Unavailable("the volume is closed".to_owned()));
        }
        self.shed_dead(committer);

        let mut state = self.state.write();
        state.seal(&self.array, &self.outbox);
        let changes = Arc::new(std::mem::take(&mut state.changes));
        state.merging = Some(Arc::clone(&changes));
        state.unjournaled = Some(Vec::new());
        let (old, counters, version) = (Arc::clone(&state.tree), state.counters, state.version);
        let (mut condemned, sealed) = (std::mem::take(&mut state.condemned), self.outbox.ids());
        let (gaps, condition, damaged) =
            (Arc::clone(&state.gaps), state.condition, state.to_evacuate.clone());
        drop(state);

        let published = self.outbox.flush(&sealed).and_then(|()| {
            let (mut victims, mut visits) = self.page_victims(&old);
            if !damaged.is_empty() || old.has_stand_ins() {
                victims.extend(&damaged);
                visits = None;
            }
            let (mut tree, replaced) = Merge::run(
                self,
                &old,
                &changes.map,
                &victims,
                visits.as_deref().map_or(Visits::All, Visits::At),
            )?;
            let is_unused = |entry: &PageSegment| entry.live == 0 && !gaps.holds(entry.segment.id);
            let unused = tree.segments.values().filter(|entry| is_unused(entry));
            let emptied: Vec<_> = unused.map(|entry| entry.segment.name()).collect();
            tree.segments.retain(|_, entry| !is_unused(entry));
            tree.top_page = tree.top.and_then(|top| self.pages.load(&self.array, &tree, top).ok());
            let next_segment = self.next_segment.load(Relaxed);
            let payload = Payload { counters, next_segment, tree, gaps, condition };
            committer.log.publish(&payload.encode(), payload.features(), closing)?;
            Ok((payload.tree, emptied, replaced))
        });

        let mut state = self.state.write();
        state.merging = None;
        match published {
            Ok((tree, emptied, replaced)) => {
                state.set_tree(tree);
                state.to_evacuate.retain(|id| !damaged.contains(id));
                drop(state);
                // Readers of the old tree may have loaded them again.
                for page in replaced {
                    self.pages.remove(page);
                }
                (committer.durable, committer.checkpointed) = (version, version);
                condemned.extend(emptied);
                self.retired.add(condemned);
                self.array.runtime.bells.clean.ring();
                Ok(())
            }
            Err(error) => {
                let newer = std::mem::replace(&mut state.changes, Arc::<Changes>::unwrap_or_clone(changes));
                for (key, value) in newer.map {
                    state.changes.insert(key, value);
                }
                state.changes.leaves.extend(newer.leaves);
                state.condemned.append(&mut condemned);
                state.unjournaled = None;
                Err(error)
            }
        }
    }

    /// Gives up the segments without live data. Those that were not written yet never are, so a file
    /// that has overfilled the disks can be deleted.
    pub(super) fn shed_dead(&self, _held: &mut Committer) {
        self.state.write().seal(&self.array, &self.outbox);
        // Space that stays taken is no reason to refuse a commit.
        if let Err(error) = self.condemn_dead() {
            tracing::warn!(%error, "cannot free dead segments");
        }
        self.outbox.discard(&self.state.read().condemned);
    }

    /// Takes the segments without live data out of the table.
    fn condemn_dead(&self) -> Result<()> {
        const BATCH: usize = 256;
        // The table may be being counted, by a thread that waits for this checkpoint.
        let Some(_changing) = self.changing.try_read() else { return Ok(()) };
        for _ in 0..64 {
            let count = self.apply(None, &[], |txn| {
                let dead = txn.by_share(0..1, BATCH)?;
                for usage in dead.iter().filter(|usage| usage.live == 0) {
                    txn.set_usage(Some(*usage), None);
                    txn.condemned.push(usage.segment.name());
                }
                Ok(dead.len())
            })?;
            if count < BATCH {
                break;
            }
        }
        Ok(())
    }

    /// Chooses segments of pages to empty, and finds a key that leads to each of their pages,
    /// unless those are too many to hold.
    fn page_victims(&self, tree: &Tree) -> (BTreeSet<SegmentId>, Option<Vec<Key>>) {
        let budget = self.budget();
        let is_short = |entry: &PageSegment| u64::from(entry.segment.len) < short_bytes(budget.segment);
        let in_use = tree.segments.values().filter(|entry| entry.live > 0);
        let many_short = in_use.clone().filter(|entry| is_short(entry)).count()
            > if budget.is_tight() { 0 } else { SHORT_MAX };
        let share = |entry: &PageSegment| 100 * u64::from(entry.live) / u64::from(entry.segment.len.max(1));
        let (share_max, allowance) = if budget.wants_tree_rewritten() {
            (100, self.array.capacity.room() / 16 * 15)
        } else if self.array.view().is_term_current() || budget.is_tight() {
            // Commits wait, so this is capped: at a little more than one merge leaves dead.
            let due = (budget.index_dead / 8).min(4 * self.weight_max as u64);
            (50, budget.segment.max(due).min(budget.free / 2))
        } else {
            // A mount, or a change of nodes, is not held up by what can be done later.
            return (BTreeSet::new(), Some(Vec::new()));
        };
        let mut candidates: Vec<_> = in_use.collect();
        candidates.retain(|entry| share(entry) < share_max || many_short && is_short(entry));
        candidates.sort_by_key(|entry| share(entry));

        let (mut victims, mut visits) = (BTreeSet::new(), Some(Vec::new()));
        let (mut to_write, mut to_read) = (allowance, 4 * allowance);
        for entry in candidates {
            let Some(write) = to_write.checked_sub(entry.live.into()) else { continue };
            let Some(read) = to_read.checked_sub(entry.segment.len.into()) else { continue };
            (to_write, to_read) = (write, read);
            let keys = self.first_keys(entry.segment).ok();
            // What cannot be read may be a dead page. Or it is on a node that is away, and can wait.
            if keys.is_some() || self.array.view().has_all_members() {
                victims.insert(entry.segment.id);
                visits = visits.zip(keys).filter(|(all, keys)| all.len() + keys.len() <= VISITS_MAX).map(
                    |(mut all, keys)| {
                        all.extend(keys);
                        all
                    },
                );
            }
        }
        if let Some(all) = &mut visits {
            all.sort_unstable();
        }
        (victims, visits)
    }

    fn first_keys(&self, segment: Segment) -> Result<Vec<Key>> {
        let geometry = self.array.view().geometry(segment)?;
        let mut bytes = crate::base::Buffer::new(segment.len as usize);
        for (_, range) in geometry.stripe_parts(0..bytes.len()) {
            self.array.segments.read(&geometry, range.start, &mut bytes[range])?;
        }
        let (mut keys, mut offset) = (Vec::new(), 0);
        while offset < bytes.len() {
            let page = Page::parse(Address { segment: segment.id, offset: offset as u32 }, &bytes[offset..])?;
            keys.push(page.key(0).owned());
            offset += page.stored_bytes();
        }
        Ok(keys)
    }
}
