//! The block: 4 KiB of a symbol, ending in its own checksum.
//!
//! With the checksum inside, one read of any range of a shard can be verified.

use super::layout::Segment;
use super::records::VolumeId;
use crate::base::{Buffer, wire};

pub const BLOCK: usize = 4096;
pub const PAYLOAD: usize = BLOCK - 8;

/// Ties blocks to their place, so that stale, misplaced and foreign ones fail too.
#[derive(Clone, Copy)]
pub struct Salt(u64);

impl Salt {
    pub fn new(volume: VolumeId, segment: &Segment, symbol: usize) -> Self {
        Self(wire::salt([volume.0, segment.id.0, segment.stamp, symbol as u64]))
    }

    fn checksum(self, row: usize, block: &[u8]) -> [u8; 8] {
        wire::checksum(self.0.wrapping_add(row as u64), &block[..PAYLOAD]).to_le_bytes()
    }

    pub fn sign(self, row: usize, block: &mut [u8]) {
        let sum = self.checksum(row, block);
        block[PAYLOAD..].copy_from_slice(&sum);
    }

    pub fn verify(self, row: usize, block: &[u8]) -> bool {
        block[PAYLOAD..] == self.checksum(row, block)
    }
}

/// Blocks for a segment of up to `len` bytes, with room to fill up its last row under most codes.
pub fn segment_buffer(len: usize) -> Buffer {
    let blocks = len.div_ceil(PAYLOAD);
    Buffer::new((blocks + (blocks / 24).max(32)) * BLOCK)
}

/// The pieces of `len` bytes from `offset` on, in blocks that hold `held` each: where a piece lies in the blocks,
/// where in the bytes, and its length.
#[inline]
fn pieces(held: usize, offset: usize, len: usize) -> impl Iterator<Item = (usize, usize, usize)> {
    let (mut block, mut within, mut done) = (offset / held, offset % held, 0);
    std::iter::from_fn(move || {
        let piece = (block * BLOCK + within, done, (held - within).min(len - done));
        (block, within, done) = (block + 1, 0, done + piece.2);
        (piece.2 > 0).then_some(piece)
    })
}

/// Stores `bytes` in consecutive blocks, from the payload offset `offset` on.
pub fn copy_in(blocks: &mut [u8], offset: usize, bytes: &[u8]) {
    copy_in_by(PAYLOAD, blocks, offset, bytes);
}

/// As `copy_in`, using only the first `held` bytes of each block.
pub fn copy_in_by(held: usize, blocks: &mut [u8], offset: usize, bytes: &[u8]) {
    for (at, from, len) in pieces(held, offset, bytes.len()) {
        blocks[at..at + len].copy_from_slice(&bytes[from..from + len]);
    }
}

/// The inverse of [`copy_in`].
pub fn copy_out(blocks: &[u8], offset: usize, bytes: &mut [u8]) {
    copy_out_by(PAYLOAD, blocks, offset, bytes);
}

/// The inverse of [`copy_in_by`].
pub fn copy_out_by(held: usize, blocks: &[u8], offset: usize, bytes: &mut [u8]) {
    for (at, to, len) in pieces(held, offset, bytes.len()) {
        bytes[to..to + len].copy_from_slice(&blocks[at..at + len]);
    }
}
