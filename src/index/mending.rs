//! Putting the index right after pages were lost, or have come back.

use super::audit::Auditor;
use super::gaps::{Gaps, Source};
use super::key::{Key, VOLUME};
use super::state::{Condition, Value};
use super::store::Store;
use super::table::row_key;
use super::table_repair;
use super::txn::Txn;
use crate::array::SegmentId;
use crate::base::sync::RwLockWriteGuard;
use crate::base::{Error, Result};
use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

/// The sole right to change the store: other changes wait while it exists, and reads go on. It works
/// on a read-only volume too, where its changes stay in memory.
pub struct Mending<'a> {
    store: &'a Store,
    /// A checkpoint may find further pages lost. What was concluded before that no longer holds.
    isolations: u64,
    _sole: RwLockWriteGuard<'a, ()>,
}

impl<'a> Mending<'a> {
    pub fn begin(store: &'a Store) -> Self {
        let sole = store.changing.write();
        Self { store, isolations: store.state.read().isolations, _sole: sole }
    }

    pub fn store(&self) -> &'a Store {
        self.store
    }

    pub fn change<T>(&self, mut change: impl FnMut(&mut Txn) -> Result<T>) -> Result<T> {
        let store = self.store;
        if store.array.view().ensure_writable().is_ok() {
            store.bound_memory()?;
        }
        store.apply(None, &[], |txn| {
            if txn.state.isolations == self.isolations { change(txn) } else { Err(Gaps::error()) }
        })
    }

    /// Declares that nothing is hidden in `keys`.
    pub fn close_gaps(&self, keys: &Range<Key>) -> Result<()> {
        if !self.store.gaps().overlaps(keys) {
            return Ok(());
        }
        self.change(|txn| {
            txn.close_gaps(keys);
            Ok(())
        })
    }

    /// Listeners the pages that cannot be read into gaps.
    pub fn isolate(&mut self) -> Result<()> {
        let _committer = self.store.committer.lock();
        isolate(self.store)?;
        self.isolations = self.store.state.read().isolations;
        Ok(())
    }

    /// Takes back what can be read again of the gaps, or be made anew.
    pub fn refill(&self) -> Result<()> {
        let gaps = self.store.gaps();
        let mut open: Vec<_> = gaps.within(&Key::all()).collect();
        let mut unreadable = Vec::new();
        while let Some((keys, source)) = open.pop() {
            if !unreadable.contains(&source) {
                match self.refill_from(&keys, source) {
                    Ok(narrower) => open.extend(narrower),
                    Err(error) if error.is_unreadable() => unreadable.push(source),
                    Err(error) => return Err(error),
                }
            }
        }
        table_repair::restore_rows(self)
    }

    /// Fills a gap from a leaf. For a parent, it returns the gaps of its children instead.
    fn refill_from(&self, keys: &Range<Key>, source: Source) -> Result<Vec<(Range<Key>, Source)>> {
        let (store, _pin) = (self.store, self.store.retired.pin());
        let tree = Arc::clone(&store.state.read().tree);
        let page = store.pages.load_stored(&store.array, &tree, source.page)?;
        let mut narrower = Vec::new();
        for (index, child) in page.children()?.into_iter().enumerate() {
            if child.at >= source.page.at {
                return Err(Error::malformed("an index page"));
            }
            let end = if index + 1 < page.len() { page.key(index + 1).owned() } else { keys.end.clone() };
            let own = page.key(index).owned().max(keys.start.clone())..end.min(keys.end.clone());
            let source = Source { page: child, is_parent: page.level > 1 };
            narrower.extend((!own.is_empty()).then_some((own, source)));
        }

        self.change(|txn| {
            let entries = (0..page.len()).filter(|_| page.level == 0);
            for (key, value) in entries.map(|index| (page.key(index).owned(), page.value(index))) {
                if keys.contains(&key) && txn.gaps.contains(&key) {
                    txn.writes.insert(key, Some(Value::from(value)));
                }
            }
            // The sealing of a segment may have written into the gap meanwhile.
            let still_open: Vec<_> = narrower
                .iter()
                .flat_map(|(keys, source)| txn.gaps.within(keys).map(|(keys, _)| (keys, *source)))
                .collect();
            txn.close_gaps(keys);
            for (keys, source) in still_open {
                txn.gaps.to_mut().add(keys, source);
            }
            txn.condition = Condition::Unmended;
            Ok(())
        })?;
        Ok(narrower)
    }

    /// Makes the table agree with `referenced`, the bytes that files are known to have in each segment.
    /// Unless that is `complete`, no count is lowered. Returns those of the segments that have no row.
    pub fn recount(&self, referenced: BTreeMap<SegmentId, u64>, complete: bool) -> Result<Vec<SegmentId>> {
        table_repair::recount(self, referenced, complete)
    }

    /// Notes that everything outside the gaps is consistent again.
    pub fn finish(self) -> Result<()> {
        self.change(|txn| {
            txn.condition = Condition::Consistent;
            Ok(())
        })?;
        let store = self.store;
        drop(self);
        if store.array.view().ensure_writable().is_ok() { store.checkpoint() } else { Ok(()) }
    }
}

/// Listeners the pages that cannot be read into gaps, and returns whether there were any. The caller
/// holds the committer's lock, so the tree stays as it is.
pub(super) fn isolate(store: &Store) -> Result<bool> {
    store.page_failed.store(false, Relaxed);
    let tree = Arc::clone(&store.state.read().tree);
    let Some(patched) = Auditor { array: &store.array, cache: &store.pages }.patch(&tree)? else {
        return Ok(false);
    };

    let mut state = store.state.write();
    let mut gaps = Gaps::clone(&state.gaps);
    for (keys, source) in patched.gaps {
        gaps.add(keys, source);
    }
    for key in state.changes.map.keys() {
        gaps.remove_key(key.borrowed());
    }
    // No page can hold the files and segments that are still to come.
    gaps.remove(&(Key::at(state.counters.last_object.saturating_add(1), 0, 0)..Key::all().end));
    let first_new = row_key(SegmentId(store.next_segment.load(Relaxed)));
    gaps.remove(&Key::onward(VOLUME, first_new.kind, first_new.position));
    if let Some(head) = &state.head {
        gaps.remove_key(row_key(head.id).borrowed());
    }

    let damaged: Vec<_> = patched.tree.stand_in_segments().collect();
    state.to_evacuate.extend(damaged);
    state.set_tree(patched.tree);
    state.set_gaps(gaps, Condition::Unmended);
    state.isolations += 1;
    state.version += 1;
    Ok(true)
}
