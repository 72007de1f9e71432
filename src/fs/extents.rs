//! The map from a file's bytes to addresses in the log. Where it has no extent, there is a hole.

use super::inode::{EXTENT, Ino};
use crate::base::{Error, Result, wire};
use crate::index::{Extent, Key, Mover, Piece, Txn, VOLUME};
use crate::log::Address;
use std::ops::Range;

/// Bounds how far past a range a search for its extents must look.
const EXTENT_MAX: u64 = 8 << 20;

/// An extent, and the bytes of the file that it holds.
#[derive(Clone)]
pub struct Mapped {
    pub range: Range<u64>,
    pub at: Address,
}

impl Mapped {
    pub fn from_entry(end: u64, extent: Extent) -> Result<Self> {
        let start =
            end.checked_sub(extent.len.into()).filter(|_| (1..=EXTENT_MAX).contains(&extent.len.into()));
        Ok(Self { range: start.ok_or_else(|| Error::malformed("an extent"))?..end, at: extent.at })
    }

    pub fn len(&self) -> u64 {
        self.range.end.saturating_sub(self.range.start)
    }

    pub fn extent(&self) -> Extent {
        Extent { at: self.at, len: self.len() as u32 }
    }

    pub fn clipped(&self, to: &Range<u64>) -> Self {
        let range = self.range.start.max(to.start)..self.range.end.min(to.end);
        Self { at: self.at.plus(range.start - self.range.start), range }
    }

    fn save(&self, txn: &mut Txn, ino: Ino) {
        txn.put(Key::at(ino.0, EXTENT, self.range.end), &self.extent());
    }
}

/// The first `count` extents that overlap `range`, whole.
pub fn overlapping(txn: &Txn, ino: Ino, range: &Range<u64>, count: usize) -> Result<Vec<Mapped>> {
    let key = |end: u64| Key::at(ino.0, EXTENT, end);
    let mut found = Vec::new();
    if !range.is_empty() {
        txn.scan(&(key(range.start + 1)..key(range.end.saturating_add(EXTENT_MAX))), |key, extent| {
            let mapped = Mapped::from_entry(key.position, extent)?;
            found.extend((mapped.range.start < range.end).then_some(mapped));
            Ok(key.position < range.end && found.len() < count)
        })?;
    }
    Ok(found)
}

/// Makes a hole of `range`, or of as much of its front as `count` extents cover. Returns the bytes
/// that were freed, and where to go on if it is not done.
pub fn punch(txn: &mut Txn, ino: Ino, range: &Range<u64>, count: usize) -> Result<(u64, Option<u64>)> {
    let (extents, mut freed) = (overlapping(txn, ino, range, count)?, 0);
    for old in &extents {
        txn.delete(Key::at(ino.0, EXTENT, old.range.end));
        for rest in [0..range.start, range.end..u64::MAX].map(|side| old.clipped(&side)) {
            if rest.len() > 0 {
                rest.save(txn, ino);
            }
        }
        let len = old.clipped(range).len();
        txn.release(old.at.segment, len)?;
        freed += len;
    }
    Ok((freed, extents.last().filter(|_| extents.len() == count).map(|last| last.range.end)))
}

/// Maps a hole. An extent that ends just before it, in the file and in the log, grows over it.
pub fn fill(txn: &mut Txn, ino: Ino, mut new: Mapped) -> Result<()> {
    let key = Key::at(ino.0, EXTENT, new.range.start);
    if new.range.start > 0
        && let Some(before) = txn.get_known::<Extent>(&key)?
        && before.at.plus(before.len.into()) == new.at
        && u64::from(before.len) + new.len() <= EXTENT_MAX
    {
        txn.delete(key);
        new = Mapped {
            range: Mapped::from_entry(new.range.start, before)?.range.start..new.range.end,
            at: before.at,
        };
    }
    new.save(txn, ino);
    Ok(())
}

pub struct Extents;

fn range_of(piece: Piece) -> Range<u64> {
    piece.position..piece.position + u64::from(piece.len)
}

impl Mover for Extents {
    fn live_parts(txn: &Txn, piece: Piece) -> Result<Vec<Piece>> {
        let range = range_of(piece);
        let parts = overlapping(txn, Ino(piece.file), &range, usize::MAX)?.into_iter().filter_map(|mapped| {
            let mapped = mapped.clipped(&range);
            Some(piece.part(mapped.range.start - range.start, mapped.len()))
                .filter(|part| part.at == mapped.at)
        });
        Ok(parts.collect())
    }

    fn piece_of(key: &Key, value: &[u8]) -> Option<Piece> {
        (key.kind == EXTENT && key.object != VOLUME).then_some(())?;
        let mapped = Mapped::from_entry(key.position, wire::decode(value, "an extent").ok()?).ok()?;
        Some(Piece {
            file: key.object,
            position: mapped.range.start,
            at: mapped.at,
            len: mapped.len() as u32,
        })
    }

    fn repoint(txn: &mut Txn, piece: Piece, to: Address) -> Result<()> {
        punch(txn, Ino(piece.file), &range_of(piece), usize::MAX)?;
        fill(txn, Ino(piece.file), Mapped { range: range_of(piece), at: to })
    }
}
