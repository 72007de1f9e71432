//! Making the table of segments anew where it is lost: from the shards, and from the files' extents.

use super::Mending;
use crate::array::{Array, FOLDER_SEGMENTS, Geometry, Purpose, SegmentId, ShardSet, Wait};
use crate::base::{Result, wire};
use crate::index::store::state::Condition;
use crate::index::tree::key::{Key, VOLUME};
use crate::index::usage::{self, MEMO, Usage, row_key};
use crate::log::find_summary;
use std::collections::{BTreeMap, BTreeSet};

/// Gives a row to each segment whose own lies in a gap, if its shards say beyond doubt what it is.
pub(super) fn restore_rows(mending: &Mending) -> Result<()> {
    let (array, gaps) = (&mending.index.array, mending.store().gaps());
    if !gaps.overlaps(&usage::rows(0..u64::MAX)) {
        return Ok(());
    }
    for folder in array.folders.list_all() {
        let start = folder.saturating_mul(FOLDER_SEGMENTS);
        if !gaps.overlaps(&usage::rows(start..start.saturating_add(FOLDER_SEGMENTS))) {
            continue;
        }
        let listings = array.folders.list(folder, Wait::Patiently).unwrap_or_default();
        for (id, sets) in ShardSet::find_all(&array.view(), &listings) {
            let is_of_pages =
                |set: &ShardSet| mending.index.catalog.is_of_pages_or_dead(set.name).unwrap_or(true);
            if !gaps.contains(&row_key(id)) || sets.iter().any(is_of_pages) {
                continue;
            }
            let Some(usage) = choose(array, &sets) else { continue };
            mending.change(|txn| {
                txn.set_usage(None, Some(usage));
                txn.close_gaps(&usage::rows(id.0..id.0.saturating_add(1)));
                txn.condition = Condition::Unmended;
                Ok(())
            })?;
        }
    }
    Ok(())
}

/// Several sets will do only if they hold the same bytes, as in the middle of a reshape.
fn choose(array: &Array, sets: &[ShardSet]) -> Option<Usage> {
    let rows: Vec<_> = sets.iter().map(|&set| identify(array, set)).collect::<Option<_>>()?;
    if let [only] = rows[..] {
        return Some(only);
    }
    let digest = |usage: &Usage| {
        let (geometry, stored) = (array.view().geometry(usage.segment).ok()?, 0..usage.stored as usize);
        let fetched = array.segments.fetch_bytes(&geometry, stored.clone(), Purpose::Serve).ok()?;
        fetched.is_complete().then(|| wire::checksum(0, &fetched.read_with_gaps(stored)))
    };
    let digests: BTreeSet<_> = rows.iter().map(digest).collect::<Option<_>>()?;
    rows.into_iter().max_by_key(|usage| usage.segment.layout).filter(|_| digests.len() == 1)
}

/// All of it counts as live until the extents have been counted.
fn identify(array: &Array, set: ShardSet) -> Option<Usage> {
    let row = |geometry: &Geometry, stored, len| Usage {
        segment: crate::array::Segment { len, ..geometry.segment },
        stored,
        live: stored,
    };
    let geometries = set.possible_geometries(&array.segments, &array.view());
    let summed_up = geometries.iter().filter_map(|geometry| {
        find_summary(array, geometry).map(|summary| row(geometry, summary.start, summary.end))
    });
    match (&summed_up.collect::<Vec<_>>()[..], &geometries[..]) {
        ([usage], _) => Some(*usage),
        // Its summary is lost too, but there is only one way to read it.
        ([], [only]) if !array.view().is_reshaping() => Some(row(only, only.segment.len, only.segment.len)),
        _ => None,
    }
}

/// Makes the table agree with `referenced`, the bytes that files are known to have in each segment.
/// Unless that is `complete`, no count is lowered. Returns those of the segments that have no row.
pub fn recount(
    mending: &Mending,
    mut referenced: BTreeMap<SegmentId, u64>,
    complete: bool,
) -> Result<Vec<SegmentId>> {
    let store = mending.store();
    let (mut stored, mut live) = (0_u64, 0_u64);
    store.scan_known(&usage::rows(0..u64::MAX), |key, _| {
        let id = SegmentId(key.position);
        let found = u32::try_from(referenced.remove(&id).unwrap_or(0)).unwrap_or(u32::MAX);
        let usage = mending.change(|txn| {
            let old = txn.required_usage(id)?;
            let new = Usage { live: if complete { found } else { found.max(old.live) }, ..old };
            if new != old {
                txn.set_usage(Some(old), Some(new));
            }
            for mark in txn.marks_of(new) {
                if txn.get_known::<()>(&mark)?.is_none() {
                    txn.put(mark, &());
                }
            }
            Ok(new)
        })?;
        (stored, live) = (stored + u64::from(usage.stored), live + u64::from(usage.live));
        Ok(())
    })?;
    mending.change(|txn| {
        (txn.counters.stored, txn.counters.live) = (stored, live);
        Ok(())
    })?;
    drop_stale_marks(mending)?;
    Ok(referenced.into_keys().collect())
}

/// The marks follow from the rows, and the memo only saves work. So nothing is lost with them.
fn drop_stale_marks(mending: &Mending) -> Result<()> {
    let marks = usage::rows(0..u64::MAX).end..Key::at(VOLUME, MEMO, 0);
    mending.store().scan_known(&marks, |key, _| {
        let row = row_key(usage::marked_id(key));
        mending.change(|txn| {
            let usage = txn.get_known::<Usage>(&row)?;
            if !usage.is_some_and(|usage| txn.marks_of(usage).contains(key)) {
                txn.delete(key.clone());
            }
            Ok(())
        })
    })?;
    mending.close_gaps(&(marks.start..Key::at(VOLUME, usage::KINDS, 0)))
}
