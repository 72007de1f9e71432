//! Putting the index right after pages were lost, or have come back.

pub mod refill;
pub mod table;

use super::parts::Index;
use super::store::state::Condition;
use super::store::txn::Txn;
use super::store::{SoleWriter, Store};
use super::tree::gaps::Gaps;
use super::tree::key::Key;
use crate::base::{Result, Runtime};
use std::ops::Range;

/// The sole right to change the store: other changes wait while it exists, and reads go on. It works
/// on a read-only volume too, where its changes stay in memory.
pub struct Mending<'a> {
    index: &'a Index,
    sole_writer: SoleWriter<'a>,
    /// A checkpoint may find further pages lost. What was concluded before that no longer holds.
    isolations: u64,
}

impl<'a> Mending<'a> {
    pub fn begin(index: &'a Index) -> Self {
        let sole_writer = index.store.become_sole_writer();
        Self { index, sole_writer, isolations: index.store.isolations() }
    }

    pub fn store(&self) -> &'a Store {
        &self.index.store
    }

    pub fn runtime(&self) -> &'a Runtime {
        &self.index.runtime
    }

    fn can_commit(&self) -> bool {
        self.index.array.view().ensure_writable().is_ok()
    }

    pub fn change<T>(&self, mut change: impl FnMut(&mut Txn) -> Result<T>) -> Result<T> {
        if self.can_commit() {
            self.index.committer.bound_memory()?;
        }
        self.store().change_alone(&self.sole_writer, |txn| {
            if txn.isolations() == self.isolations { change(txn) } else { Err(Gaps::error()) }
        })
    }

    /// Declares that nothing is hidden in `keys`.
    pub fn close_gaps(&self, keys: &Range<Key>) -> Result<()> {
        if !self.store().gaps().overlaps(keys) {
            return Ok(());
        }
        self.change(|txn| {
            txn.close_gaps(keys);
            Ok(())
        })
    }

    /// Turns the pages that cannot be read into gaps.
    pub fn isolate(&mut self) -> Result<()> {
        let paused = self.index.committer.pause();
        paused.isolate_lost_pages()?;
        self.isolations = self.store().isolations();
        Ok(())
    }

    /// Notes that everything outside the gaps is consistent again.
    pub fn finish(self) -> Result<()> {
        self.change(|txn| {
            txn.condition = Condition::Consistent;
            Ok(())
        })?;
        let (index, can_commit) = (self.index, self.can_commit());
        drop(self);
        if can_commit { index.committer.checkpoint() } else { Ok(()) }
    }
}
