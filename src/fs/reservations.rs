//! The holes of a file for whose first write `fallocate` has set space aside.
//!
//! They overlap neither each other nor an extent. One that lies in a lost page is simply forgotten.

use super::extents;
use super::inode::{Ino, Inode, RESERVED};
use crate::base::{Error, Result, wire};
use crate::index::{Key, Txn};
use std::ops::Range;

/// The range that an entry of the index stands for.
pub fn decode(end: u64, value: &[u8]) -> Result<Range<u64>> {
    const WHAT: &str = "a reservation";
    let len: u64 = wire::decode(value, WHAT)?;
    let start = end.checked_sub(len).filter(|_| len > 0 && i64::try_from(end).is_ok());
    Ok(start.ok_or_else(|| Error::malformed(WHAT))?..end)
}

pub fn len(range: &Range<u64>) -> u64 {
    range.end.saturating_sub(range.start)
}

fn save(txn: &mut Txn, ino: Ino, range: &Range<u64>) {
    if !range.is_empty() {
        txn.put(Key::at(ino.0, RESERVED, range.end), &len(range));
    }
}

/// The first `count` that overlap `range`, whole.
fn overlapping(txn: &Txn, ino: Ino, range: &Range<u64>, count: usize) -> Result<Vec<Range<u64>>> {
    let mut found = Vec::new();
    if !range.is_empty() {
        txn.scan_known(&Key::onward(ino.0, RESERVED, range.start + 1), |key, value| {
            let reserved = decode(key.position, value)?;
            found.extend((reserved.start < range.end).then_some(reserved));
            Ok(key.position < range.end && found.len() < count)
        })?;
    }
    Ok(found)
}

/// The parts of `range` that neither hold data nor are reserved, as far as `count` of each reach.
/// Also returns where to go on, if that is not to its end.
pub fn gaps(txn: &Txn, ino: Ino, range: &Range<u64>, count: usize) -> Result<(Vec<Range<u64>>, Option<u64>)> {
    let written: Vec<_> =
        extents::overlapping(txn, ino, range, count)?.into_iter().map(|mapped| mapped.range).collect();
    let reserved = overlapping(txn, ino, range, count)?;
    let known_until = |list: &[Range<u64>]| list.get(count - 1).map_or(range.end, |last| last.end);
    let end = range.end.min(known_until(&written)).min(known_until(&reserved));

    let mut taken = [written, reserved].concat();
    taken.sort_by_key(|taken| taken.start);
    let (mut gaps, mut from) = (Vec::new(), range.start);
    for taken in taken {
        gaps.push(from..taken.start.min(end));
        from = from.max(taken.end);
    }
    gaps.push(from..end);
    gaps.retain(|gap| !gap.is_empty());
    Ok((gaps, (end < range.end).then_some(end)))
}

/// Reserves one of the [`gaps`]. The caller saves the inode.
pub fn add(txn: &mut Txn, ino: Ino, inode: &mut Inode, gap: &Range<u64>) -> Result<()> {
    // Programs that reserve in small steps leave one entry, and not one for each.
    let before = Key::at(ino.0, RESERVED, gap.start);
    let joined_len: u64 = txn.get_known(&before)?.unwrap_or(0);
    if joined_len > 0 {
        txn.delete(before);
    }
    save(txn, ino, &(gap.start.saturating_sub(joined_len)..gap.end));

    inode.extra.reserved = inode.extra.reserved.saturating_add(len(gap));
    txn.counters.extra.reserved = txn.counters.extra.reserved.saturating_add(len(gap));
    txn.counters.extra.uses_reservations = true;
    Ok(())
}

/// Gives up what is reserved in `range`, or in as much of its front as `count` reservations cover.
/// Returns where to go on if it is not done. The caller saves the inode.
pub fn release(
    txn: &mut Txn,
    ino: Ino,
    inode: &mut Inode,
    range: &Range<u64>,
    count: usize,
) -> Result<Option<u64>> {
    if inode.extra.reserved == 0 {
        return Ok(None);
    }
    let found = overlapping(txn, ino, range, count)?;
    for old in &found {
        txn.delete(Key::at(ino.0, RESERVED, old.end));
        save(txn, ino, &(old.start..range.start));
        save(txn, ino, &(range.end..old.end));

        let released = len(&(old.start.max(range.start)..old.end.min(range.end)));
        inode.extra.reserved = inode.extra.reserved.saturating_sub(released);
        txn.counters.extra.reserved = txn.counters.extra.reserved.saturating_sub(released);
    }
    Ok(found.get(count - 1).map(|last| last.end))
}
