//! Deleting the history that only deleted snapshots needed.
//!
//! The root names those snapshots until that is done, and doing it twice does no harm. So it resumes by itself.

use crate::base::Result;
use crate::base::sync::{self, Mutex, Rank};
use crate::fs::inode::Ino;
use crate::fs::retained;
use crate::index::history::{keys, undo};
use crate::index::{Era, Index, Key, Txn};
use crate::log::space::Need;
use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

/// Transactions in one round of background work.
const STEPS: usize = 256;
/// Files that are remembered as swept.
const REMEMBERED_MAX: usize = 10_000;

pub struct Sweeper {
    index: Arc<Index>,
    /// Held for a whole round.
    pass: Mutex<Option<Pass>>,
}

/// One sweep, for the snapshots that were deleted before it began.
struct Pass {
    deleted: BTreeSet<Era>,
    /// The counts that name the files still to be swept.
    left: Vec<Range<Key>>,
    /// Where it stands within one of those.
    file: Option<(Ino, Key)>,
    /// Files with a long history that are done, and may be named again.
    swept: BTreeSet<Ino>,
}

/// The first key of a file's history.
pub fn start_of(ino: Ino) -> Key {
    Key::at(keys::object_of(ino.0), 0, 0)
}

/// Sweeps some of a file's history. Returns where to go on.
pub fn sweep_file(txn: &mut Txn, ino: Ino, from: &Key) -> Result<Option<Key>> {
    let extents = retained::keys_of(ino).start;
    if *from < extents
        && let Some(rest) = undo::sweep(txn, from)?
    {
        return Ok(Some(rest));
    }
    retained::sweep(txn, ino, from.max(&extents))
}

impl Sweeper {
    pub fn new(index: &Arc<Index>) -> Self {
        Self { index: Arc::clone(index), pass: sync::mutex(Rank::Sweep, None) }
    }

    /// Returns whether there was anything to do.
    pub fn finish(&self) -> Result<bool> {
        let was_any = self.work()?;
        while self.work()? {}
        Ok(was_any)
    }

    /// One round. Returns whether there was anything to do.
    pub fn work(&self) -> Result<bool> {
        if self.index.store.snapshots().unswept.is_empty() || self.index.writer.ensure_can_delete().is_err() {
            return Ok(false);
        }
        let mut slot = self.pass.lock();
        let pass = slot.get_or_insert_with(|| self.begin_pass());
        for _ in 0..STEPS {
            if !self.step(pass)? {
                self.change(|txn| {
                    txn.snapshots_mut().unswept.retain(|era| !pass.deleted.contains(era));
                    Ok(())
                })?;
                *slot = None;
                break;
            }
        }
        Ok(true)
    }

    /// What only a deleted snapshot needed has ended after it, and no later than the next that exists.
    fn begin_pass(&self) -> Pass {
        let snapshots = self.index.store.snapshots();
        let counts_after = |&era: &Era| {
            let next = snapshots.within(&(era..Era::MAX)).first();
            keys::counts(era + 1..next.map_or(Era::MAX, |next| next.era + 1))
        };
        let mut left: Vec<_> = snapshots.unswept.iter().map(counts_after).collect();
        left.dedup_by(|later, earlier| later.end == earlier.end);
        Pass { deleted: snapshots.unswept.clone(), left, file: None, swept: BTreeSet::new() }
    }

    /// Returns false at the end of the pass.
    fn step(&self, pass: &mut Pass) -> Result<bool> {
        if let Some((ino, from)) = pass.file.clone() {
            pass.file = self.change(|txn| sweep_file(txn, ino, &from))?.map(|rest| (ino, rest));
            if pass.file.is_none() && from != start_of(ino) && pass.swept.len() < REMEMBERED_MAX {
                pass.swept.insert(ino);
            }
            return Ok(true);
        }

        let Some(counts) = pass.left.last_mut() else { return Ok(false) };
        match self.index.store.view(|txn| txn.list_known::<()>(counts, 1))?.pop() {
            Some((count, ())) => {
                counts.start = count.borrowed().successor();
                let ino = Ino(keys::counted_file(&count)?);
                pass.file = (!pass.swept.contains(&ino)).then(|| (ino, start_of(ino)));
            }
            None => drop(pass.left.pop()),
        }
        Ok(true)
    }

    /// It frees space, so it does not wait for any.
    fn change<T>(&self, change: impl FnMut(&mut Txn) -> Result<T>) -> Result<T> {
        self.index.writer.change(Need::Shrink, &[], || Ok(false), change)
    }
}
