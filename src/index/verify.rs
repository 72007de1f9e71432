//! Checking that the tree and the table of segments account for exactly what is in use.

use super::parts::Index;
use super::store::state::Counters;
use super::tree::audit::Auditor;
use super::tree::gaps::Gaps;
use super::tree::holes::Audit;
use super::usage::updates;
use crate::array::SegmentId;
use crate::base::Result;
use std::collections::BTreeMap;

/// `referenced` holds the bytes that files refer to in each segment. Returns what is wrong.
/// Nothing may change the store meanwhile.
pub fn verify(index: &Index, mut referenced: BTreeMap<SegmentId, u64>) -> Result<Vec<String>> {
    let mut problems = Vec::new();
    let (tree, mut counters) = (index.store.tree(), index.store.counters());
    let Audit { reached, holes } = Auditor { array: &index.array, cache: &index.pages }.audit(&tree)?;
    if !holes.is_empty() {
        return Err(Gaps::error());
    }
    for (id, entry) in &tree.segments {
        let found = reached.get(id).copied().unwrap_or(0);
        if found != u64::from(entry.live) {
            problems.push(format!("segment {} holds {found} bytes of pages, not {}", id.0, entry.live));
        }
    }

    let (mut from, mut totals) = (0, Counters::default());
    loop {
        let rows = index.store.view(|txn| txn.usages(from..u64::MAX, 1024))?;
        let Some(last) = rows.last() else { break };
        from = last.segment.id.0 + 1;
        for usage in rows {
            let (id, found) = (usage.segment.id.0, referenced.remove(&usage.segment.id).unwrap_or(0));
            if found != u64::from(usage.live) {
                problems.push(format!("segment {id} holds {found} bytes of files, not {}", usage.live));
            }
            for (key, _) in updates(None, Some(usage), index.array.info.segment_bytes) {
                if index.store.view(|txn| txn.get::<()>(&key))?.is_none() {
                    problems.push(format!("the cleaner would not find segment {id}"));
                }
            }
            totals.account(None, Some(usage));
        }
    }
    problems.extend(
        referenced.keys().map(|id| format!("files refer to segment {}, which is not in the table", id.0)),
    );
    if totals.totals_mut() != counters.totals_mut() {
        problems.push("the totals of stored and live bytes are wrong".to_owned());
    }
    Ok(problems)
}

/// The address, length and first key of each page, parents first, with the keys of those that are leaves.
#[cfg(test)]
pub fn all_pages(index: &Index) -> Vec<(crate::log::Address, usize, super::Key, Vec<super::Key>)> {
    let tree = index.store.tree();
    let (mut queue, mut pages) = (std::collections::VecDeque::from_iter(tree.top), Vec::new());
    while let Some(at) = queue.pop_front() {
        let page = index.pages.load(&tree, at).unwrap();
        queue.extend(page.children().unwrap());
        let keys = (0..page.len()).filter(|_| page.level == 0).map(|index| page.key(index).owned());
        pages.push((at.at, at.len.into(), page.key(0).owned(), keys.collect()));
    }
    pages
}
