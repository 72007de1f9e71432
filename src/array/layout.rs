//! Where each byte of a segment lies: in which stripe, symbol and row, and on which member.

use super::block::{BLOCK, PAYLOAD};
use super::member_set::{MemberId, MemberSet};
use super::records::{LayoutRecord, SEGMENT_BYTES_MAX};
use crate::base::{Error, Result};
use crate::code::{Code, NodeSet, Slot};
use bincode::{Decode, Encode};
use std::ops::Range;
use std::sync::Arc;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Encode, Decode)]
pub struct SegmentId(pub u64);

/// All that is needed to read a segment.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct Segment {
    pub id: SegmentId,
    /// Random, and new whenever a segment is encoded. No two sets of shards share id and stamp.
    pub stamp: u64,
    pub layout: u32,
    /// Its decoded bytes.
    pub len: u32,
}

/// What the shards of one segment are called on every node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ShardName {
    pub id: SegmentId,
    pub stamp: u64,
}

impl Segment {
    pub fn name(&self) -> ShardName {
        ShardName { id: self.id, stamp: self.stamp }
    }
}

/// A code, and the members that play its nodes.
pub struct Layout {
    pub id: u32,
    pub code: Code,
    pub members: Vec<MemberId>,
    /// Rows in a full stripe.
    unit: usize,
}

impl Layout {
    pub fn new(id: u32, code: Code, members: Vec<MemberId>, segment_bytes: usize) -> Self {
        // Stripes of 1.5 MiB make large requests, and still fit the processor's cache.
        let stripe_blocks = (segment_bytes / BLOCK / 2).min(384);
        Self { id, unit: (stripe_blocks / code.data_symbols()).max(1), code, members }
    }

    pub fn from_record(record: &LayoutRecord) -> Result<Self> {
        let code = Code::from_definition(record.code.clone())?;
        Ok(Self { id: record.id, code, members: record.members.clone(), unit: record.unit.into() })
    }

    pub fn record(&self) -> LayoutRecord {
        let (code, members) = (self.code.definition().clone(), self.members.clone());
        LayoutRecord { id: self.id, code, members, unit: self.unit as u16 }
    }

    pub fn member_set(&self) -> MemberSet {
        self.members.iter().copied().collect()
    }

    /// The code's nodes that are played by these members.
    pub fn nodes_of(&self, members: MemberSet) -> NodeSet {
        (0..self.members.len()).filter(|&node| members.contains(self.members[node])).collect()
    }

    /// The inverse of `nodes_of`.
    pub fn members_of(&self, nodes: NodeSet) -> MemberSet {
        nodes.iter().map(|node| self.members[node]).collect()
    }

    /// The code's node that `member` plays. It must be one of the layout's.
    pub fn node_of(&self, member: MemberId) -> usize {
        self.members.iter().take_while(|&&other| other != member).count()
    }

    /// How many more of these members can be lost, or `None` if they cannot decode.
    pub fn margin(&self, members: MemberSet) -> Option<usize> {
        self.code.margin(self.nodes_of(members))
    }

    /// Whether writes to these members alone may be acknowledged.
    pub fn is_quorum(&self, members: MemberSet) -> bool {
        let count = (members & self.member_set()).len();
        2 * count >= self.members.len() && self.margin(members).is_some()
    }

    /// The rows of blocks that `len` decoded bytes fill.
    pub fn rows(&self, len: usize) -> usize {
        len.div_ceil(self.code.data_symbols() * PAYLOAD)
    }

    /// What `len` decoded bytes take once they are divided into whole rows of blocks.
    pub fn padded(&self, len: u64) -> u64 {
        let data = self.code.data_symbols();
        len.next_multiple_of((data * PAYLOAD) as u64)
    }

    /// What each node stores of so many decoded bytes, leaving padding aside.
    pub fn shard_bytes(&self, decoded: u64) -> u64 {
        (decoded as f64 * self.share()) as u64
    }

    /// As `shard_bytes`, for one decoded byte.
    pub fn share(&self) -> f64 {
        (self.code.symbols_per_node() * BLOCK) as f64 / (self.code.data_symbols() * PAYLOAD) as f64
    }
}

/// One segment under its layout. All stripes are full but the last, which has shorter symbols.
#[derive(Clone)]
pub struct Geometry {
    pub segment: Segment,
    pub layout: Arc<Layout>,
    /// Blocks per symbol, over all stripes.
    pub rows: usize,
}

impl Geometry {
    pub(super) fn new(segment: Segment, layout: Arc<Layout>) -> Result<Self> {
        if !(1..=SEGMENT_BYTES_MAX).contains(&segment.len.into()) {
            return Err(Error::malformed("the length of a segment"));
        }
        Ok(Self { segment, rows: layout.rows(segment.len as usize), layout })
    }

    pub fn shard_bytes(&self) -> u64 {
        (self.rows * self.layout.code.symbols_per_node() * BLOCK) as u64
    }

    /// Where a row of a slot lies in its node's shard.
    pub fn shard_offset(&self, slot: Slot, row: usize) -> u64 {
        ((slot.position * self.rows + row) * BLOCK) as u64
    }

    pub fn stripes(&self) -> usize {
        self.rows.div_ceil(self.layout.unit)
    }

    /// The stripe that holds the decoded byte at `offset`.
    pub fn stripe_of(&self, offset: usize) -> usize {
        offset / (self.layout.unit * self.layout.code.data_symbols() * PAYLOAD)
    }

    pub fn stripe_rows(&self, stripe: usize) -> Range<usize> {
        stripe * self.layout.unit..((stripe + 1) * self.layout.unit).min(self.rows)
    }

    /// The decoded bytes that a stripe holds.
    pub fn stripe_bytes(&self, stripe: usize) -> Range<usize> {
        let (rows, row_bytes) = (self.stripe_rows(stripe), self.layout.code.data_symbols() * PAYLOAD);
        rows.start * row_bytes..(rows.end * row_bytes).min(self.segment.len as usize)
    }

    /// Divides a range of decoded bytes by stripe, and gives each part with the number of its stripe.
    pub fn stripe_parts(&self, range: Range<usize>) -> impl Iterator<Item = (usize, Range<usize>)> {
        let stripes = self.stripe_of(range.start)..self.stripes();
        let part = move |stripe| {
            let bytes = self.stripe_bytes(stripe);
            (stripe, bytes.start.max(range.start)..bytes.end.min(range.end))
        };
        stripes.map(part).take_while(|(_, part)| !part.is_empty())
    }

    /// The position, among the segment's decoded blocks, of a data symbol's block.
    pub fn block_at(&self, symbol: usize, row: usize) -> usize {
        let rows = self.stripe_rows(row / self.layout.unit);
        rows.start * self.layout.code.data_symbols() + symbol * rows.len() + row - rows.start
    }

    /// Divides a range of decoded bytes into the stretches that are contiguous in one symbol.
    pub fn runs(&self, range: Range<usize>) -> impl Iterator<Item = Run> {
        let mut at = range.start;
        std::iter::from_fn(move || {
            if at >= range.end {
                return None;
            }
            let rows = self.stripe_rows(self.stripe_of(at));
            let within = at - rows.start * self.layout.code.data_symbols() * PAYLOAD;
            let symbol_bytes = rows.len() * PAYLOAD;
            let (symbol, offset) = (within / symbol_bytes, within % symbol_bytes);
            let len = (symbol_bytes - offset).min(range.end - at);
            let run = Run { symbol, offset: rows.start * PAYLOAD + offset, len, from: at - range.start };
            at += len;
            Some(run)
        })
    }
}

pub struct Run {
    pub symbol: usize,
    /// In the payload of the symbol, over all stripes.
    pub offset: usize,
    pub len: usize,
    /// In the range that was divided.
    pub from: usize,
}

impl Run {
    pub fn rows(&self) -> Range<usize> {
        self.offset / PAYLOAD..(self.offset + self.len).div_ceil(PAYLOAD)
    }
}
