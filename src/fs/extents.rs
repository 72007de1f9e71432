//! The map from a file's bytes to addresses in the log. Where it has no extent, there is a hole.

use super::inode::{EXTENT, Ino};
use super::mapped::{EXTENT_MAX, Found, Lifetime, Mapped, Stored};
use super::retained;
use crate::base::wire::{self, Trailing};
use crate::base::{Error, Result};
use crate::index::{Key, Mover, Piece, Txn, VOLUME};
use crate::log::Address;
use std::ops::Range;

fn save(txn: &mut Txn, ino: Ino, mapped: Mapped) {
    txn.put(Key::at(ino.0, EXTENT, mapped.range.end), &(mapped.extent(), Trailing(mapped.lifetime)));
}

/// The first `count` of the file's present extents that overlap `range`, whole.
pub fn overlapping(txn: &Txn, ino: Ino, range: &Range<u64>, count: usize) -> Result<Vec<Mapped>> {
    let key = |end: u64| Key::at(ino.0, EXTENT, end);
    let mut found = Vec::new();
    if !range.is_empty() {
        txn.scan(&(key(range.start + 1)..key(range.end.saturating_add(EXTENT_MAX))), |key, stored| {
            let mapped = Mapped::from_entry(key.position, stored)?;
            found.extend((mapped.range.start < range.end).then_some(mapped));
            Ok(key.position < range.end && found.len() < count)
        })?;
    }
    Ok(found)
}

/// The extents in `range` that the transaction sees, in the present or from a snapshot. It stops early after
/// about `count`.
pub fn search(txn: &Txn, ino: Ino, range: &Range<u64>, count: usize) -> Result<Found> {
    let mut extents = overlapping(txn, ino, range, count)?;
    let end = extents.get(count - 1).map_or(range.end, |last| last.range.end.min(range.end));
    let Some(snapshot) = txn.seen_from() else { return Ok(Found { extents, end }) };

    let is_in_snapshot = |mapped: &Mapped| mapped.lifetime.includes(snapshot.era);
    let mut found = retained::search(txn, ino, &(range.start..end), count, is_in_snapshot)?;
    extents.retain(|mapped| is_in_snapshot(mapped) && mapped.range.start < found.end);
    found.extents.extend(extents);
    found.extents.sort_by_key(|mapped| mapped.range.start);
    Ok(found)
}

/// Takes `range` out of an extent. The caller takes over those bytes.
fn cut(txn: &mut Txn, ino: Ino, old: &Mapped, range: &Range<u64>) {
    txn.delete(Key::at(ino.0, EXTENT, old.range.end));
    for rest in old.outside(range) {
        save(txn, ino, rest);
    }
}

/// Makes a hole of `range`, or of as much of its front as `count` extents cover. Returns the bytes
/// that the file has given up, and where to go on if it is not done.
pub fn punch(txn: &mut Txn, ino: Ino, range: &Range<u64>, count: usize) -> Result<(u64, Option<u64>)> {
    let (extents, mut freed) = (overlapping(txn, ino, range, count)?, 0);
    for old in &extents {
        cut(txn, ino, old, range);
        let punched = old.clipped(range);
        freed += punched.len();
        retained::keep_or_release(txn, ino, punched)?;
    }
    Ok((freed, extents.last().filter(|_| extents.len() == count).map(|last| last.range.end)))
}

/// Maps a hole. An extent that ends just before it, in the file and in the log, grows over it if they are in
/// the same snapshots.
pub fn fill(txn: &mut Txn, ino: Ino, new: Mapped) -> Result<()> {
    fill_or_grow(txn, ino, new).map(drop)
}

/// Returns whether an extent has grown.
fn fill_or_grow(txn: &mut Txn, ino: Ino, new: Mapped) -> Result<bool> {
    let key = Key::at(ino.0, EXTENT, new.range.start);
    if new.range.start > 0
        && let Some(stored) = txn.get_known::<Stored>(&key)?
        && let before = Mapped::from_entry(new.range.start, stored)?
        && before.at.plus(before.len()) == new.at
        && before.len() + new.len() <= EXTENT_MAX
        && before.lifetime == new.lifetime
    {
        txn.delete(key);
        save(txn, ino, Mapped { range: before.range.start..new.range.end, ..before });
        return Ok(true);
    }
    save(txn, ino, new);
    Ok(false)
}

/// As `fill`, with bytes that were just appended to the log. Returns whether an extent has grown.
pub fn fill_with_new(txn: &mut Txn, ino: Ino, range: Range<u64>, at: Address) -> Result<bool> {
    fill_or_grow(txn, ino, Mapped { range, at, lifetime: Lifetime::since(txn.snapshots().era) })
}

pub struct Extents;

fn range_of(piece: Piece) -> Range<u64> {
    piece.position..piece.position + u64::from(piece.len)
}

/// The extents, present or retained, that have bytes of `piece` at its address.
fn holders_of(txn: &Txn, piece: Piece) -> Result<Vec<Mapped>> {
    let (ino, range) = (Ino(piece.file), range_of(piece));
    let is_holder = |mapped: &Mapped| {
        let part = mapped.clipped(&range);
        part.len() > 0 && part.at == piece.at.plus(part.range.start - range.start)
    };
    let mut holders = overlapping(txn, ino, &range, usize::MAX)?;
    holders.retain(is_holder);

    let covered: u64 = holders.iter().map(|mapped| mapped.clipped(&range).len()).sum();
    if covered < piece.len.into() && txn.snapshots().was_ever_used() {
        holders.extend(retained::search(txn, ino, &range, usize::MAX, is_holder)?.extents);
    }
    Ok(holders)
}

impl Mover for Extents {
    fn live_parts(txn: &Txn, piece: Piece) -> Result<Vec<Piece>> {
        let holders = holders_of(txn, piece)?;
        Ok(holders.iter().map(|mapped| mapped.clipped(&range_of(piece)).piece(piece.file)).collect())
    }

    fn piece_of(key: &Key, value: &[u8]) -> Option<Piece> {
        if let Some(ino) = retained::owner_of(key) {
            return Some(retained::decode(key.position, value).ok()?.piece(ino.0));
        }
        (key.kind == EXTENT && (VOLUME + 1..Ino::MARKER.0).contains(&key.object)).then_some(())?;
        Some(Mapped::from_entry(key.position, wire::decode(value, "an extent").ok()?).ok()?.piece(key.object))
    }

    fn repoint(txn: &mut Txn, piece: Piece, to: Address) -> Result<()> {
        let (ino, range) = (Ino(piece.file), range_of(piece));
        let old = holders_of(txn, piece)?.pop().ok_or_else(|| Error::malformed("the extents of a file"))?;
        let moved = Mapped { at: to, ..old.clipped(&range) };
        txn.release(piece.at.segment, moved.len())?;
        if !old.lifetime.has_ended() {
            cut(txn, ino, &old, &range);
            return fill(txn, ino, moved);
        }
        // A sweep may be past the new keys, so each part is judged here.
        retained::remove(txn, ino, &old)?;
        old.outside(&range).chain([moved]).try_for_each(|part| retained::keep_or_release(txn, ino, part))
    }
}
