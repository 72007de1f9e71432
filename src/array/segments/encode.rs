//! From a segment's bytes to its shards.

use crate::array::block::{BLOCK, PAYLOAD, Salt};
use crate::array::geometry::Geometry;
use crate::array::records::VolumeId;
use crate::base::Buffer;

/// A segment, ready to be written.
pub struct Encoded {
    pub geometry: Geometry,
    /// The decoded bytes, in signed blocks.
    pub data: Buffer,
    /// One parity symbol after the other.
    parity: Buffer,
}

impl Encoded {
    /// Adds parity and checksums to the blocks in `data`, a row at a time while it is in cache.
    pub fn new(volume: VolumeId, geometry: Geometry, data: Buffer) -> Self {
        let code = &geometry.code;
        let width = code.data_symbols();
        let mut data = pad_to_whole_rows(&geometry, data);
        let mut parity = Buffer::new(code.parity_symbols() * geometry.rows * BLOCK);
        let salts: Vec<_> =
            (0..code.symbols()).map(|symbol| Salt::new(volume, &geometry.segment, symbol)).collect();

        let mut unsigned: Vec<_> = data.chunks_mut(BLOCK).collect();
        for row in 0..geometry.rows {
            let data_blocks =
                (0..width).map(|symbol| std::mem::take(&mut unsigned[geometry.block_at(symbol, row)]));
            let parity_blocks = parity.chunks_mut(geometry.rows * BLOCK).map(|symbol| block_mut(symbol, row));
            let mut blocks: Vec<_> = data_blocks.chain(parity_blocks).collect();

            let mut payloads: Vec<_> = blocks.iter_mut().map(|block| &mut block[..PAYLOAD]).collect();
            let (inputs, outputs) = payloads.split_at_mut(width);
            code.encode(inputs, outputs);

            for (block, salt) in blocks.iter_mut().zip(&salts) {
                salt.sign(row, block);
            }
        }
        Self { geometry, data, parity }
    }

    /// Makes these decoded blocks fail their checksum. So does the parity of their rows, from which
    /// they would otherwise be decoded as zeros.
    pub fn mark_lost(&mut self, blocks: &[usize]) {
        let Self { geometry, data, parity } = self;
        for &block in blocks {
            block_mut(data, block).fill(0);
            for run in geometry.runs(block * PAYLOAD..block * PAYLOAD + 1) {
                for symbol in parity.chunks_mut(geometry.rows * BLOCK) {
                    block_mut(symbol, run.rows().start).fill(0);
                }
            }
        }
    }

    /// The shard of a node of the code, in the pieces in which it lies in memory.
    pub(super) fn shard(&self, node: usize) -> Vec<&[u8]> {
        let Self { geometry, data, parity } = self;
        let (code, symbol_bytes) = (&geometry.code, geometry.rows * BLOCK);
        let mut parts = Vec::new();
        for &symbol in code.symbols_of(node) {
            if let Some(index) = symbol.checked_sub(code.data_symbols()) {
                parts.push(&parity[index * symbol_bytes..][..symbol_bytes]);
                continue;
            }
            for rows in (0..geometry.stripes_in_plane()).map(|stripe| geometry.stripe_rows(stripe)) {
                parts.push(&data[geometry.block_at(symbol, rows.start) * BLOCK..][..rows.len() * BLOCK]);
            }
        }
        parts
    }
}

fn block_mut(blocks: &mut [u8], index: usize) -> &mut [u8] {
    &mut blocks[index * BLOCK..][..BLOCK]
}

fn pad_to_whole_rows(geometry: &Geometry, mut data: Buffer) -> Buffer {
    let len = geometry.segment.len as usize;
    let used = len / PAYLOAD * BLOCK + len % PAYLOAD;
    let padded = geometry.rows * geometry.code.data_symbols() * BLOCK;
    if data.len() < padded {
        let mut larger = Buffer::new(padded);
        larger[..used].copy_from_slice(&data[..used]);
        data = larger;
    }
    data[used..padded].fill(0);
    data
}
