//! The cleaner: it copies what is live out of the cheapest segments, so that they can be deleted.

use super::key::Key;
use super::store::Store;
use super::table::{FULL, Usage, row_key};
use super::txn::Txn;
use crate::array::{Fetched, Geometry, Purpose, SegmentId};
use crate::base::{Error, Result};
use crate::log::space::Need;
use crate::log::{Address, read_summary};
use std::collections::BTreeMap;
use std::time::Duration;

/// How long a segment that could not be emptied is left alone on a volume in use.
const RETRY_AFTER: Duration = Duration::from_secs(600);
/// Short segments that are merged at once.
const SHORT_MAX: usize = 64;
const READERS_PATIENCE: Duration = Duration::from_secs(10);

/// Bytes of a file, at the address that they are thought to have.
#[derive(Clone, Copy, Debug)]
pub struct Piece {
    pub file: u64,
    pub position: u64,
    pub at: Address,
    pub len: u32,
}

impl Piece {
    pub fn part(&self, skip: u64, len: u64) -> Self {
        Self { file: self.file, position: self.position + skip, at: self.at.plus(skip), len: len as u32 }
    }
}

/// What the cleaner needs of whoever keeps the extents.
pub trait Mover {
    /// The parts of `piece` that its file still has at that address.
    fn live_parts(txn: &Txn, piece: Piece) -> Result<Vec<Piece>>;

    /// Points a live `piece` at its copy, and releases the original.
    fn repoint(txn: &mut Txn, piece: Piece, to: Address) -> Result<()>;

    /// The bytes that an entry of the index refers to, if it is an extent.
    fn piece_of(key: &Key, value: &[u8]) -> Option<Piece>;
}

/// How things stood when a segment could not be emptied.
pub struct Failure {
    at: Duration,
    live: u32,
    epoch: u64,
}

type Stuck = BTreeMap<SegmentId, Failure>;

impl Store {
    /// One round of background work. Returns whether there may be more.
    pub fn clean<M: Mover>(&self) -> Result<bool> {
        if self.array.view().ensure_writable().is_err() {
            return Ok(false);
        }
        let mut stuck = self.cleaning.lock();
        self.retired.delete(Duration::ZERO);
        let (budget, idle) = (self.budget(), self.unused_for() > Duration::from_secs(1));
        // With nothing changed another try would only wake the disks.
        let resting = |(at, version, free): (Duration, u64, u64)| {
            self.array.runtime.since(at) < Duration::from_secs(3)
                || version == self.state.read().version && budget.free < free + budget.segment
        };
        let cleaned_in_vain = *self.cleaned_in_vain.lock();
        if cleaned_in_vain.is_some_and(resting) {
            return Ok(false);
        }
        // The less hurry there is, the more copying a freed byte may cost.
        let share_end = match (budget.is_tight(), idle) {
            (_, true) => FULL - 4,
            (true, false) => FULL - 8,
            (false, false) => FULL / 3,
        };
        let mut victims = self.victims(&mut stuck, share_end)?;
        if gain(&victims) < if idle { budget.segment / 32 } else { budget.segment } {
            victims = self.short(&stuck, if budget.is_tight() { 3 } else { SHORT_MAX / 2 })?;
        }
        let dead_wanted = if idle { 1 } else { 4 };
        let has_dead = self.view(|txn| txn.by_share(0..1, dead_wanted))?.len() == dead_wanted;
        let pages_dead = idle && budget.index_dead > budget.index_live.max(budget.segment / 16);
        if victims.is_empty() && !has_dead && !pages_dead {
            return Ok(false);
        }
        self.empty::<M>(&victims, &mut stuck)?;
        let after = self.budget();
        let gone = |usage: &Usage| matches!(self.view(|txn| txn.usage(usage.segment.id)), Ok(None));
        let progress = has_dead && after.stored != budget.stored
            || victims.iter().any(gone)
            || after.index_dead + (budget.index_dead / 10).min(budget.segment / 2) < budget.index_dead;
        if !progress {
            // Trying again at once would write root after root, to no end.
            *self.cleaned_in_vain.lock() =
                Some((self.array.runtime.now(), self.state.read().version, after.free));
        }
        Ok(progress)
    }

    /// Frees space until a change of `bytes` is admitted. Returns false if there is none to free.
    pub fn reclaim<M: Mover>(&self, need: Need, bytes: u64) -> Result<bool> {
        let mut stuck = self.cleaning.lock();
        let mut fruitless = 0;
        while !self.budget().admits(need, bytes) {
            if self.retired.delete(READERS_PATIENCE) && self.budget().admits(need, bytes) {
                break;
            }
            let before = self.budget();
            let pending = self.committer.lock().checkpointed < self.state.read().version;
            let has_dead = !self.view(|txn| txn.by_share(0..1, 1))?.is_empty();
            let mut victims = if has_dead { Vec::new() } else { self.victims(&mut stuck, FULL)? };
            victims.extend(self.short(&stuck, 3)?);
            let pages_dead = before.wants_tree_rewritten();
            if fruitless == 3 || victims.is_empty() && !pending && !has_dead && !pages_dead {
                return Ok(false);
            }
            self.empty::<M>(&victims, &mut stuck)?;
            let after = self.budget();
            fruitless = if after.free > before.free || after.dead < before.dead { 0 } else { fruitless + 1 };
        }
        Ok(true)
    }

    /// Moves all that can still be read out of these segments, of data or of pages. Unless told to
    /// `insist`, it leaves those alone at which it has failed before.
    pub fn evacuate<M: Mover>(&self, ids: &[SegmentId], insist: bool) -> Result<()> {
        let mut stuck = self.cleaning.lock();
        self.forget_old_failures(&mut stuck);
        let ids: Vec<_> = ids.iter().filter(|id| insist || !stuck.contains_key(id)).collect();
        let victims = self.view(|txn| {
            ids.iter().filter_map(|&&id| txn.get_known(&row_key(id)).transpose()).collect::<Result<Vec<_>>>()
        })?;

        let mut state = self.state.write();
        let has_pages = |id: &SegmentId| state.tree.segments.get(id).is_some_and(|entry| entry.live > 0);
        let of_pages: Vec<_> = ids.into_iter().copied().filter(has_pages).collect();
        state.to_evacuate.extend(&of_pages);
        drop(state);
        if victims.is_empty() && of_pages.is_empty() { Ok(()) } else { self.empty::<M>(&victims, &mut stuck) }
    }

    /// Another try may succeed once files in a segment were deleted, or nodes have come back.
    fn forget_old_failures(&self, stuck: &mut Stuck) {
        let is_in_use = self.unused_for() < Duration::from_secs(1);
        stuck.retain(|&id, failure| {
            let usage = self.view(|txn| txn.usage(id)).ok().flatten();
            usage.is_some_and(|usage| usage.live == failure.live)
                && failure.epoch == self.array.view().epoch()
                && !(is_in_use && self.array.runtime.since(failure.at) > RETRY_AFTER)
        });
    }

    /// The cheapest segments below a live share, as many as are worth one checkpoint.
    fn victims(&self, stuck: &mut Stuck, share_end: u64) -> Result<Vec<Usage>> {
        self.forget_old_failures(stuck);
        let mut victims = self.view(|txn| txn.by_share(1..share_end, 32 + stuck.len().min(1024)))?;
        let mut room = 4 * self.array.info.segment_bytes as i64;
        victims.retain(|usage| {
            let chosen = !stuck.contains_key(&usage.segment.id) && room >= usage.live.into();
            room -= if chosen { usage.live.into() } else { 0 };
            chosen
        });
        // The copies and their checkpoint each end in a row that is partly padding.
        let worthwhile = gain(&victims) >= 2 * self.array.view().current_layout().padded(1);
        Ok(if worthwhile { victims } else { Vec::new() })
    }

    /// Short segments, if there are `least` to merge.
    fn short(&self, stuck: &Stuck, least: usize) -> Result<Vec<Usage>> {
        let mut short = self.view(|txn| txn.short(SHORT_MAX))?;
        short.retain(|usage| !stuck.contains_key(&usage.segment.id));
        Ok(if short.len() < least { Vec::new() } else { short })
    }

    fn empty<M: Mover>(&self, victims: &[Usage], stuck: &mut Stuck) -> Result<()> {
        for (index, usage) in victims.iter().enumerate() {
            if index > 0 && !self.budget().admits(Need::Clean, usage.live.into()) {
                break;
            }
            match self.move_out::<M>(usage.segment.id) {
                Ok(()) => {}
                Err(error) if error.is_unreadable() => {
                    tracing::warn!(
                        segment = usage.segment.id.0,
                        why = error.to_string(),
                        "cannot empty a segment"
                    );
                    let left = self.view(|txn| txn.usage(usage.segment.id)).ok().flatten();
                    let (at, epoch) = (self.array.runtime.now(), self.array.view().epoch());
                    let live = left.map_or(0, |usage| usage.live);
                    stuck.insert(usage.segment.id, Failure { at, live, epoch });
                }
                Err(Error::Errno(libc::ENOSPC)) => break,
                Err(error) => return Err(error),
            }
        }
        self.checkpoint()?;
        self.retired.delete(READERS_PATIENCE);
        Ok(())
    }

    /// What a segment may still hold: by its summary, or if that is lost, by a look at every extent.
    fn written_pieces<M: Mover>(&self, geometry: &Geometry, stored: u32) -> Result<Vec<Piece>> {
        let (id, mut pieces) = (geometry.segment.id, Vec::new());
        match read_summary(&self.array, geometry, stored) {
            Ok(owners) => pieces.extend(owners.into_iter().map(|owner| {
                let at = Address { segment: id, offset: owner.offset };
                Piece { file: owner.file, position: owner.position, at, len: owner.len }
            })),
            Err(error) if error.is_unreadable() && self.array.view().has_all_members() => {
                self.scan_known(&Key::all(), |key, value| {
                    pieces.extend(M::piece_of(key, value).filter(|piece| piece.at.segment == id));
                    Ok(())
                })?;
            }
            Err(error) => return Err(error),
        }
        Ok(pieces)
    }

    fn move_out<M: Mover>(&self, id: SegmentId) -> Result<()> {
        let _pin = self.retired.pin();
        let Some(usage) = self.view(|txn| txn.usage(id))?.filter(|usage| usage.live > 0) else {
            return Ok(());
        };
        self.outbox.flush(&[id])?;
        let geometry = self.array.view().geometry(usage.segment)?;
        let (step, mut pieces) = (self.data_bytes_max() as u64, Vec::new());
        for whole in self.written_pieces::<M>(&geometry, usage.stored)? {
            for skip in (0..whole.len.into()).step_by(step as usize) {
                let part = whole.part(skip, step.min(u64::from(whole.len) - skip));
                match self.view(|txn| M::live_parts(txn, part)) {
                    Ok(live) => pieces.extend(live),
                    // That file's extents are lost, which keeps no other's bytes here.
                    Err(error) if error.is_unreadable() => {}
                    Err(error) => return Err(error),
                }
            }
        }
        pieces.sort_by_key(|piece| piece.at);

        let range = |piece: &Piece| piece.at.offset as usize..piece.at.offset as usize + piece.len as usize;
        let mut bytes = Vec::new();
        for near in
            pieces.chunk_by(|a, b| geometry.stripe_of(range(a).start) == geometry.stripe_of(range(b).start))
        {
            let end = near.iter().map(|piece| range(piece).end).max().unwrap_or(0);
            let fetched: Fetched =
                self.array.segments.fetch_bytes(&geometry, range(&near[0]).start..end, Purpose::Serve)?;
            for piece in near {
                bytes.resize(piece.len as usize, 0);
                if fetched.read(range(piece).start, &mut bytes).is_ok() {
                    self.change(Need::Clean, &bytes, |txn| move_piece::<M>(txn, *piece))?;
                }
            }
        }
        match self.view(|txn| txn.usage(id))? {
            Some(usage) if usage.live > 0 => Err(Error::Lost("some of its data cannot be read".to_owned())),
            _ => Ok(()),
        }
    }
}

fn gain(victims: &[Usage]) -> u64 {
    victims.iter().map(|usage| u64::from(usage.stored.saturating_sub(usage.live))).sum()
}

/// Parts of the piece may have been overwritten since it was read. Their copies are dead at once.
fn move_piece<M: Mover>(txn: &mut Txn, piece: Piece) -> Result<()> {
    let parts = M::live_parts(txn, piece)?;
    if parts.is_empty() {
        return Ok(());
    }
    let copy = txn.append(piece.file, piece.position)?;
    let mut dead = piece.len;
    for part in parts {
        M::repoint(txn, part, copy.plus(part.position - piece.position))?;
        dead = dead.saturating_sub(part.len);
    }
    txn.release(copy.segment, dead.into())
}
