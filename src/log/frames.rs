//! The table of a compressed segment.
//!
//! Its data is cut into frames, each compressed by itself. Addresses count the bytes before that, so files, snapshots
//! and the cleaner need not know. The table stands before the frames and again after them, so that one lost block
//! does not cost them all.

use super::compression::Method;
use crate::array::SegmentId;
use crate::base::wire::{self, FRAME_HEADER, Magic};
use crate::base::{Error, Result};
use std::ops::Range;

const MAGIC: Magic = *b"RGNZ";
pub const FRAME_BYTES: usize = 64 << 10;
const ENTRY_BYTES: usize = 3;

pub struct Frame {
    pub method: Method,
    /// Where its bytes lie before compression, and after.
    pub plain: Range<usize>,
    pub packed: Range<usize>,
}

pub struct FrameTable {
    /// The data before compression.
    pub stored: usize,
    /// For each frame, its method and where it ends.
    entries: Vec<(Method, u32)>,
}

impl FrameTable {
    /// What one copy takes up in a segment with so much data.
    pub fn len_for(stored: usize) -> usize {
        FRAME_HEADER + 4 + ENTRY_BYTES * stored.div_ceil(FRAME_BYTES)
    }

    /// `frames` are the method and the length of each.
    pub fn encode(id: SegmentId, stored: usize, frames: impl Iterator<Item = (Method, usize)>) -> Vec<u8> {
        let mut body = (stored as u32).to_le_bytes().to_vec();
        for (method, len) in frames {
            body.push(method as u8);
            body.extend(((len - 1) as u16).to_le_bytes());
        }
        wire::frame(MAGIC, id.0, &body)
    }

    /// Parses the copy at the front of `bytes`.
    pub fn parse(id: SegmentId, bytes: &[u8]) -> Result<Self> {
        let malformed = || Error::malformed("the table of a compressed segment");
        let body = wire::unframe(MAGIC, id.0, bytes).map_err(|_| malformed())?;
        let (stored, entries) = body.split_first_chunk().ok_or_else(malformed)?;
        let stored = u32::from_le_bytes(*stored) as usize;
        if FRAME_HEADER + body.len() != Self::len_for(stored) || stored > 1 << 30 {
            return Err(malformed());
        }

        let (mut table, mut end) = (Self { stored, entries: Vec::new() }, Self::len_for(stored));
        for (index, entry) in entries.chunks_exact(ENTRY_BYTES).enumerate() {
            let (method, len) =
                (Method::from_byte(entry[0]), usize::from(u16::from_le_bytes([entry[1], entry[2]])) + 1);
            let is_sound = |method: &Method| *method != Method::Raw || len == table.plain_range(index).len();
            end += len;
            table.entries.push((method.filter(is_sound).ok_or_else(malformed)?, end as u32));
        }
        Ok(table)
    }

    /// Both copies and the frames between them.
    pub fn packed_len(&self) -> usize {
        self.packed_start(self.entries.len()) + Self::len_for(self.stored)
    }

    fn plain_range(&self, index: usize) -> Range<usize> {
        index * FRAME_BYTES..self.stored.min((index + 1) * FRAME_BYTES)
    }

    fn packed_start(&self, index: usize) -> usize {
        index.checked_sub(1).map_or(Self::len_for(self.stored), |before| self.entries[before].1 as usize)
    }

    /// The frames that hold `plain`, which must lie within the data. Of a raw one, only that part.
    pub fn frames(&self, plain: &Range<usize>) -> impl Iterator<Item = Frame> {
        (plain.start / FRAME_BYTES..plain.end.div_ceil(FRAME_BYTES)).map(|index| {
            let ((method, end), start, whole) =
                (self.entries[index], self.packed_start(index), self.plain_range(index));
            if method != Method::Raw {
                return Frame { method, plain: whole, packed: start..end as usize };
            }
            let part = plain.start.max(whole.start)..plain.end.min(whole.end);
            let start = start + part.start - whole.start;
            Frame { method, packed: start..start + part.len(), plain: part }
        })
    }
}
