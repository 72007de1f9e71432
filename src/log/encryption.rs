//! Encrypting a data segment. Each block ends in a tag of its own, so a small read stays small.

use crate::array::{BLOCK, PAYLOAD, SegmentId};
use crate::base::Result;
use crate::crypto::{Place, Session, TAG_BYTES};
use std::ops::Range;

/// What a block holds before it is encrypted.
pub const HELD: usize = PAYLOAD - TAG_BYTES;

/// The bytes of the segment that hold these of its contents.
pub fn stored_range(contents: &Range<usize>) -> Range<usize> {
    contents.start / HELD * PAYLOAD..contents.end.div_ceil(HELD) * PAYLOAD
}

/// What the first `stored` bytes of a segment hold.
pub fn held_by(stored: usize) -> usize {
    stored / PAYLOAD * HELD
}

/// What a segment's blocks are bound to. Whether it is compressed is part of that, since a row of the table that is
/// made anew must not take that from bytes which a file could hold.
#[derive(Clone, Copy)]
pub struct Identity {
    pub id: SegmentId,
    pub is_packed: bool,
}

impl Identity {
    fn place(self, number: usize) -> Place {
        Place::Block { segment: self.id.0, number: number as u32 }
    }
}

/// `blocks` have room for their tags, and for their checksums after those.
pub fn encrypt(session: &Session, segment: Identity, blocks: &mut [u8], stored: usize) {
    for (number, block) in blocks.chunks_mut(BLOCK).take(stored / PAYLOAD).enumerate() {
        session.seal(segment.place(number), &[segment.is_packed.into()], &mut block[..PAYLOAD]);
    }
}

/// Fills `into` with the contents from `offset` on. `stored` is their `stored_range`, and is overwritten.
pub fn decrypt(
    session: &Session,
    segment: Identity,
    offset: usize,
    stored: &mut [u8],
    mut into: &mut [u8],
) -> Result<()> {
    let mut skip = offset % HELD;
    for (number, block) in (offset / HELD..).zip(stored.chunks_mut(PAYLOAD)) {
        let held = &session.open(segment.place(number), &[segment.is_packed.into()], block)?
            [std::mem::take(&mut skip)..];
        let part;
        (part, into) = into.split_at_mut(held.len().min(into.len()));
        part.copy_from_slice(&held[..part.len()]);
    }
    Ok(())
}
