//! What deleting one snapshot alone would free.

use crate::base::{Result, wire};
use crate::fs::inode::Ino;
use crate::fs::retained;
use crate::index::history::keys;
use crate::index::{Era, Snapshots, Spans, Store};
use std::collections::BTreeMap;

const WHAT: &str = "the sizes of snapshots";

fn only_holder(spans: &Spans, snapshots: &Snapshots) -> Option<Era> {
    let mut holders = spans.snapshots(snapshots);
    holders.next().filter(|_| holders.next().is_none()).map(|only| only.era)
}

/// By snapshot, after compression.
pub fn unique_bytes(store: &Store, snapshots: &Snapshots) -> Result<BTreeMap<Era, u64>> {
    let mut unique = BTreeMap::<Era, u64>::new();
    store.scan_known(&keys::held(), |key, bytes| {
        if let Some(era) = only_holder(&wire::decode(&key.name, WHAT)?, snapshots) {
            let total = unique.entry(era).or_default();
            *total = total.saturating_add(wire::decode(bytes, WHAT)?);
        }
        Ok(())
    })?;
    if store.counters().compression.saved == 0 {
        return Ok(unique);
    }

    // No table can hold that, since it changes as segments are sealed and cleaned.
    store.scan_known(&keys::history_from(Ino::ROOT.0), |key, value| {
        let Some(_) = retained::owner_of(key) else { return Ok(()) };
        let mapped = retained::decode(key.position, value)?;
        if let Some(total) =
            only_holder(&mapped.lifetime.earlier, snapshots).and_then(|era| unique.get_mut(&era))
        {
            *total =
                total.saturating_sub(store.view(|txn| txn.saved_on(mapped.at.segment, mapped.len() as u32))?);
        }
        Ok(())
    })?;
    Ok(unique)
}
