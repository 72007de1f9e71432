//! What the store tells the repair layer about its segments.

use super::key::{Key, VOLUME};
use super::store::Store;
use super::table::{self, MEMO, Usage};
use crate::array::{Segment, SegmentId, ShardName};
use crate::base::Result;
use crate::log::Pin;
use crate::repair::{Catalog, Known, Memo};
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

impl Store {
    /// Whether these shards hold pages, or are about to be deleted.
    pub(super) fn is_of_pages(&self, name: ShardName) -> bool {
        let _committer = self.committer.lock();
        let state = self.state.read();
        state.tree.segments.contains_key(&name.id)
            || state.condemned.contains(&name)
            || self.retired.contains(name)
    }
}

impl Catalog for Store {
    fn pin(&self) -> Pin {
        self.retired.pin()
    }

    fn segments(&self, ids: Range<u64>) -> Known {
        let keys = table::rows(ids.clone());
        // In one view, or a row that comes back meanwhile would be neither listed nor unknown.
        let data = self.view(|txn| {
            let (mut rows, unwritten) = (txn.usages(ids.clone(), usize::MAX)?, self.outbox.ids());
            rows.retain(|usage| usage.is_sealed() && !unwritten.contains(&usage.segment.id));
            let unknown = txn.gaps.within(&keys).map(|(keys, _)| table::ids_in(&keys)).collect();
            Ok(Known { segments: rows.iter().map(|usage| usage.segment).collect(), unknown })
        });
        let data = data.unwrap_or_else(|_| Known { segments: Vec::new(), unknown: vec![ids.clone()] });

        let tree = self.state.read().tree.clone();
        let pages =
            tree.segments.range(SegmentId(ids.start)..SegmentId(ids.end)).map(|(_, entry)| entry.segment);
        Known { segments: pages.chain(data.segments).collect(), ..data }
    }

    fn has_gaps(&self) -> bool {
        !self.gaps().is_empty()
    }

    fn first_id(&self, from: u64) -> Option<u64> {
        let data = self.view(|txn| txn.usages(from..u64::MAX, 1)).ok().and_then(|mut rows| rows.pop());
        let pages = self.state.read().tree.segments.range(SegmentId(from)..).next().map(|(id, _)| *id);
        data.map(|usage| usage.segment.id).into_iter().chain(pages).min().map(|id| id.0)
    }

    fn next_id(&self) -> u64 {
        let head = self.state.read().head.as_ref().map(|head| head.id);
        head.into_iter()
            .chain(self.outbox.ids())
            .map(|id| id.0)
            .fold(self.next_segment.load(Relaxed), u64::min)
    }

    fn unreferenced(&self, mut names: Vec<ShardName>) -> Result<Vec<ShardName>> {
        // No checkpoint is running, and none has left a root on some nodes that needs more than this state.
        let _committer = self.committer.lock();
        if !self.array.view().is_term_current() {
            return Ok(Vec::new());
        }
        let mut failure = Ok(());
        names.retain(|&name| {
            let needed = self.view(|txn| {
                let pages = txn.state.tree.segments.get(&name.id).map(|entry| entry.segment);
                if txn.is_lost(&table::row_key(name.id)) {
                    return Ok(true);
                }
                let segment = txn.usage(name.id)?.map(|usage| usage.segment).or(pages);
                Ok(segment.is_some_and(|segment| segment.name() == name)
                    || txn.state.condemned.contains(&name))
            });
            !needed.unwrap_or_else(|error| {
                failure = Err(error);
                true
            }) && !self.retired.contains(name)
        });
        failure.map(|()| names)
    }

    fn replace(&self, old: Segment, new: Segment) -> Result<()> {
        let _committer = self.committer.lock();
        let mut state = self.state.write();
        if state.tree.segments.get(&old.id).is_some_and(|entry| entry.segment == old) {
            let mut tree = (*state.tree).clone();
            tree.segments.entry(old.id).and_modify(|entry| entry.segment = new);
            state.set_tree(tree);
            state.condemned.push(old.name());
            state.version += 1;
            state.unjournaled = None;
            return Ok(());
        }
        drop(state);
        self.array.view().ensure_writable()?;
        // Mending waits for the committer, so this must not wait for mending. It changes no count.
        self.apply(None, &[], |txn| {
            if let Some(usage) = txn.usage(old.id)?.filter(|usage| usage.segment == old) {
                txn.set_usage(Some(usage), Some(Usage { segment: new, ..usage }));
                txn.condemned.push(old.name());
            }
            Ok(())
        })
    }

    fn checkpoint_and_free(&self) -> Result<()> {
        self.checkpoint()?;
        self.retired.delete(Duration::from_secs(60));
        Ok(())
    }

    fn stored_bytes(&self) -> u64 {
        let budget = self.budget();
        budget.stored.saturating_add(budget.index_live + budget.index_dead)
    }

    fn idle_for(&self) -> Duration {
        self.unused_for()
    }

    fn memo(&self) -> Memo {
        self.view(|txn| txn.get(&Key::at(VOLUME, MEMO, 0))).ok().flatten().unwrap_or_default()
    }

    fn save_memo(&self, memo: &Memo) -> Result<()> {
        self.array.view().ensure_writable()?;
        self.apply(None, &[], |txn| {
            txn.put(Key::at(VOLUME, MEMO, 0), memo);
            Ok(())
        })
    }
}
