//! Checking that the tree and the table of segments account for exactly what is in use.

use super::page::{Page, PageRef};
use super::store::Store;
use super::table::updates;
use super::tree::{Tree, descend};
use crate::array::SegmentId;
use crate::base::Result;
use std::collections::BTreeMap;

impl Store {
    /// `referenced` holds the bytes that files refer to in each segment. Returns what is wrong.
    /// Nothing may change the store meanwhile.
    pub fn verify(&self, mut referenced: BTreeMap<SegmentId, u64>) -> Result<Vec<String>> {
        let mut problems = Vec::new();
        let (tree, counters) = {
            let state = self.state.read();
            (state.tree.clone(), state.counters)
        };
        let mut reached = BTreeMap::new();
        if let Some(top) = tree.top {
            self.count_pages(
                &tree,
                top,
                &*self.pages.load(&self.array, tree.segment_of(top)?, top)?,
                &mut reached,
            )?;
        }
        for (id, entry) in &tree.segments {
            let found = reached.get(id).copied().unwrap_or(0);
            if found != u64::from(entry.live) {
                problems.push(format!("segment {} holds {found} bytes of pages, not {}", id.0, entry.live));
            }
        }

        let (mut from, mut stored, mut live) = (0, 0, 0);
        loop {
            let rows = self.view(|txn| txn.usages(from..u64::MAX, 1024))?;
            let Some(last) = rows.last() else { break };
            from = last.segment.id.0 + 1;
            for usage in rows {
                let (id, found) = (usage.segment.id.0, referenced.remove(&usage.segment.id).unwrap_or(0));
                if found != u64::from(usage.live) {
                    problems.push(format!("segment {id} holds {found} bytes of files, not {}", usage.live));
                }
                for (key, _) in updates(None, Some(usage), self.array.segment_bytes) {
                    if self.view(|txn| txn.get::<()>(&key))?.is_none() {
                        problems.push(format!("the cleaner would not find segment {id}"));
                    }
                }
                (stored, live) = (stored + u64::from(usage.stored), live + u64::from(usage.live));
            }
        }
        problems.extend(
            referenced.keys().map(|id| format!("files refer to segment {}, which is not in the table", id.0)),
        );
        if (stored, live) != (counters.stored, counters.live) {
            problems.push("the totals of stored and live bytes are wrong".to_owned());
        }
        Ok(problems)
    }

    fn count_pages(
        &self,
        tree: &Tree,
        at: PageRef,
        page: &Page,
        reached: &mut BTreeMap<SegmentId, u64>,
    ) -> Result<()> {
        *reached.entry(at.at.segment).or_default() += u64::from(at.len);
        let pages = |at| self.pages.load(&self.array, tree.segment_of(at)?, at);
        for index in (0..page.len()).filter(|_| page.level > 0) {
            self.count_pages(tree, page.child(index)?, &*descend(&pages, page, index)?, reached)?;
        }
        Ok(())
    }
}
