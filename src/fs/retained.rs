//! Extents that their file has given up, and that snapshots still have.
//!
//! Each byte in the log belongs to one extent, of a file or retained. So the live counts of segments stay
//! exact, and the cleaner moves both alike.

use super::inode::Ino;
use super::mapped::{EXTENT_MAX, Found, Lifetime, Mapped};
use crate::base::wire::{self, Trailing};
use crate::base::{Error, Result};
use crate::index::history::{keys, tally::Tally, undo};
use crate::index::{Extent, Key, Spans, Txn};
use std::ops::Range;

/// Retained extents overlap, so a search must look past its range by the longest that there may be. They are
/// sorted by size into kinds with these limits, which keeps that short where they are many.
const LEN_LIMITS: [u64; 4] = [16 << 10, 128 << 10, 1 << 20, EXTENT_MAX];

fn kinds() -> impl Iterator<Item = (u8, u64)> {
    (keys::UNDO_KINDS..).zip(LEN_LIMITS)
}

fn key(ino: Ino, mapped: &Mapped) -> Key {
    let class = LEN_LIMITS.partition_point(|&limit| limit < mapped.len()) as u8;
    Key::named(keys::object_of(ino.0), keys::UNDO_KINDS + class, mapped.range.end, &wire::encode(&mapped.at))
}

/// The keys of all that a file has.
pub fn keys_of(ino: Ino) -> Range<Key> {
    let all = Key::of_object(keys::object_of(ino.0));
    Key { kind: keys::UNDO_KINDS, ..all.start }..all.end
}

/// The file whose retained extent this key is, if it is one.
pub fn owner_of(key: &Key) -> Option<Ino> {
    keys::file_of(key.object).filter(|_| key.kind >= keys::UNDO_KINDS).map(Ino)
}

pub fn decode(end: u64, value: &[u8]) -> Result<Mapped> {
    let (extent, spans): (Extent, Spans) = wire::decode(value, "a retained extent")?;
    Mapped::from_entry(end, (extent, Trailing(Lifetime::ended(spans))))
}

pub fn tally_of(ino: Ino, mapped: &Mapped) -> Tally {
    Tally::of_extent(ino.0, &mapped.lifetime.earlier, mapped.len())
}

/// Takes bytes that no key refers to any more. They are retained if a snapshot has them, and else released.
pub fn keep_or_release(txn: &mut Txn, ino: Ino, mut mapped: Mapped) -> Result<()> {
    let Lifetime { since, earlier: spans } = &mut mapped.lifetime;
    if *since < txn.snapshots().era {
        spans.push(*since..txn.snapshots().era);
    }
    spans.prune(txn.snapshots());
    if spans.is_empty() {
        return txn.release(mapped.at.segment, mapped.len());
    }
    txn.put(key(ino, &mapped), &(mapped.extent(), &mapped.lifetime.earlier));
    txn.counters.history.retained = txn.counters.history.retained.saturating_add(mapped.len());
    tally_of(ino, &mapped).add(txn)
}

/// Deletes its key. The caller takes over its bytes.
pub fn remove(txn: &mut Txn, ino: Ino, mapped: &Mapped) -> Result<()> {
    let key = key(ino, mapped);
    if txn.get_known::<()>(&key)?.is_none() {
        return Err(Error::malformed("a retained extent"));
    }
    txn.delete(key);
    txn.counters.history.retained = txn.counters.history.retained.saturating_sub(mapped.len());
    tally_of(ino, mapped).subtract(txn)
}

/// Those that overlap `range` and are wanted, whole. It stops early after about `count` of each kind. Seen from
/// a snapshot it fails if any may be lost, and otherwise it passes over gaps.
pub fn search(
    txn: &Txn,
    ino: Ino,
    range: &Range<u64>,
    count: usize,
    is_wanted: impl Fn(&Mapped) -> bool,
) -> Result<Found> {
    let mut found = Found { extents: Vec::new(), end: range.end };
    for (kind, len_max) in kinds().filter(|_| !range.is_empty()) {
        let key = |end: u64| Key::at(keys::object_of(ino.0), kind, end);
        let (keys, mut seen) = (key(range.start + 1)..key(found.end.saturating_add(len_max)), 0);
        txn.seen_from().map_or(Ok(()), |snapshot| undo::ensure_known(txn, snapshot, &keys))?;

        txn.scan_known(&keys, |key, value| {
            // Neither this one nor any after it begins earlier.
            let least_start = key.position.saturating_sub(len_max);
            if seen >= count && least_start > range.start {
                found.end = found.end.min(least_start);
                return Ok(false);
            }
            seen += 1;
            found.extents.extend(Some(decode(key.position, value)?).filter(&is_wanted));
            Ok(true)
        })?;
    }
    found.extents.retain(|mapped| mapped.range.start < found.end);
    found.extents.sort_by_key(|mapped| mapped.range.start);
    Ok(found)
}

/// Releases those among a file's next retained extents that no snapshot has. Returns where to go on.
pub fn sweep(txn: &mut Txn, ino: Ino, from: &Key) -> Result<Option<Key>> {
    const BATCH: usize = 256;
    let (mut unneeded, mut seen, mut rest) = (Vec::new(), 0, None);
    txn.scan_known(&(from.clone()..keys_of(ino).end), |key, value| {
        if seen == BATCH {
            rest = Some(key.owned());
            return Ok(false);
        }
        seen += 1;
        let mapped = decode(key.position, value)?;
        if mapped.lifetime.earlier.snapshots(txn.snapshots()).next().is_none() {
            unneeded.push(mapped);
        }
        Ok(true)
    })?;

    for mapped in unneeded {
        remove(txn, ino, &mapped)?;
        txn.release(mapped.at.segment, mapped.len())?;
    }
    Ok(rest)
}
