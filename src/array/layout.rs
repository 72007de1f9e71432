//! Where each byte of a segment lies: in which stripe, symbol and row, and on which member.

use super::block::{BLOCK, PAYLOAD};
use super::member_set::{MEMBERS_MAX, MemberId, MemberSet, is_half_of};
use super::placement::Placement;
use super::records::{LayoutRecord, SEGMENT_BYTES_MAX};
use crate::base::{Error, Result};
use crate::code::{Code, Slot};
use bincode::de::Decoder;
use bincode::enc::Encoder;
use bincode::error::{DecodeError, EncodeError};
use bincode::{Decode, Encode};
use std::ops::Range;
use std::sync::Arc;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Encode, Decode)]
pub struct SegmentId(pub u64);

/// All that is needed to read a segment.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Segment {
    pub id: SegmentId,
    /// Random, and new whenever a segment is encoded. No two sets of shards share id and stamp.
    pub stamp: u64,
    pub layout: u32,
    /// Its decoded bytes.
    pub len: u32,
    /// Empty if it lies on its layout's `home`.
    pub placement: Placement,
}

/// Added to the layout's id on disk if a placement follows.
const PLACED: u64 = 1 << 32;

impl Encode for Segment {
    fn encode<E: Encoder>(&self, encoder: &mut E) -> Result<(), EncodeError> {
        let layout = u64::from(self.layout);
        if self.placement.is_empty() {
            return (self.id, self.stamp, layout, self.len).encode(encoder);
        }
        (self.id, self.stamp, layout + PLACED, self.len, self.placement).encode(encoder)
    }
}

impl<Context> Decode<Context> for Segment {
    fn decode<D: Decoder<Context = Context>>(decoder: &mut D) -> Result<Self, DecodeError> {
        let (id, stamp, layout, len): (_, _, u64, _) = Decode::decode(decoder)?;
        let placement = match layout / PLACED {
            0 => Placement::default(),
            1 => Placement::decode(decoder)?,
            _ => return Err(DecodeError::Other("the layout of a segment")),
        };
        Ok(Self { id, stamp, layout: (layout % PLACED) as u32, len, placement })
    }
}

bincode::impl_borrow_decode!(Segment);

/// What the shards of one segment are called on every node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ShardName {
    pub id: SegmentId,
    pub stamp: u64,
}

/// The shards of one name on some members.
#[derive(Clone, Copy, Debug)]
pub struct Shards {
    pub name: ShardName,
    pub members: MemberSet,
}

impl Segment {
    pub fn name(&self) -> ShardName {
        ShardName { id: self.id, stamp: self.stamp }
    }

    pub fn shards(&self) -> Shards {
        let members = if self.placement.is_empty() { MemberSet::ALL } else { self.placement.member_set() };
        Shards { name: self.name(), members }
    }

    /// Its shards that are of no use once it has become `new`, by another encoding or by a move.
    pub fn shards_left_by(&self, new: &Self) -> Shards {
        let kept = if self.name() == new.name() { new.shards().members } else { MemberSet::EMPTY };
        Shards { name: self.name(), members: self.shards().members - kept }
    }
}

/// Fails unless a layout of `code` can have so many members.
pub fn ensure_node_count(code: &Code, given: usize) -> Result<()> {
    if given > MEMBERS_MAX.into() {
        return Err(Error::Usage(format!("a pool has at most {MEMBERS_MAX} nodes, not {given}")));
    }
    Ok(code.ensure_nodes(given)?)
}

/// A code, and the members that its segments lie on.
#[derive(Clone)]
pub struct Layout {
    pub id: u32,
    pub code: Arc<Code>,
    /// Where the segments lie that name no placement. It never changes.
    pub home: Placement,
    /// In a pool, the members from which each new segment gets a placement of its own.
    pub pool: Option<MemberSet>,
    /// Rows in a full stripe.
    unit: usize,
}

impl Layout {
    /// With more `members` than the code has nodes, it is a pool.
    pub fn new(id: u32, code: Arc<Code>, members: &[MemberId], segment_bytes: usize) -> Self {
        // Stripes of 1.5 MiB make large requests, and still fit the processor's cache.
        let stripe_blocks = (segment_bytes / BLOCK / 2).min(384);
        Self {
            id,
            unit: (stripe_blocks / code.data_symbols()).max(1),
            home: members.iter().copied().take(code.nodes()).collect(),
            pool: (members.len() > code.nodes()).then(|| members.iter().copied().collect()),
            code,
        }
    }

    pub fn from_record(record: &LayoutRecord, pool: Option<MemberSet>) -> Result<Self> {
        let code = Arc::new(Code::from_definition(record.code.clone())?);
        Ok(Self { id: record.id, code, home: record.members, pool, unit: record.unit.into() })
    }

    pub fn record(&self) -> LayoutRecord {
        LayoutRecord {
            id: self.id,
            code: self.code.definition().clone(),
            members: self.home,
            unit: self.unit as u16,
        }
    }

    pub fn member_set(&self) -> MemberSet {
        self.pool.unwrap_or_else(|| self.home.member_set())
    }

    /// In the order in which users see them.
    pub fn members(&self) -> Vec<MemberId> {
        self.pool.map_or_else(|| self.home.to_vec(), |pool| pool.iter().collect())
    }

    /// How many of its nodes a segment can lose that is written to these members, or `None` if they
    /// could not decode it.
    pub fn margin(&self, members: MemberSet) -> Option<usize> {
        match self.pool {
            Some(pool) => self.margin_without(self.code.nodes().saturating_sub((members & pool).len())),
            None => self.code.margin(self.home.nodes_of(members)),
        }
    }

    /// As `margin`, for any segment that has all its shards, wherever it was placed.
    pub fn least_margin(&self, members: MemberSet) -> Option<usize> {
        self.pool.map_or_else(|| self.margin(members), |pool| self.margin_without((pool - members).len()))
    }

    fn margin_without(&self, lost: usize) -> Option<usize> {
        self.code.tolerates().checked_sub(lost)
    }

    /// Whether any placement would let these members decode.
    pub fn might_decode(&self, members: MemberSet) -> bool {
        match self.pool {
            Some(pool) => (members & pool).len() * self.code.symbols_per_node() >= self.code.data_symbols(),
            None => self.margin(members).is_some(),
        }
    }

    /// Whether writes to these members alone may be acknowledged.
    pub fn is_quorum(&self, members: MemberSet) -> bool {
        is_half_of(members, self.member_set()) && self.margin(members).is_some()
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
    /// The segment's own, or else its layout's home.
    pub placement: Placement,
    /// Blocks per symbol, over all stripes.
    pub rows: usize,
}

impl Geometry {
    pub(super) fn new(segment: Segment, layout: Arc<Layout>) -> Result<Self> {
        if !(1..=SEGMENT_BYTES_MAX).contains(&segment.len.into()) {
            return Err(Error::malformed("the length of a segment"));
        }
        if ![0, layout.code.nodes()].contains(&segment.placement.len()) {
            return Err(Error::malformed("the placement of a segment"));
        }
        Ok(Self::of_sound(segment, layout))
    }

    pub(super) fn of_sound(segment: Segment, layout: Arc<Layout>) -> Self {
        let placement = if segment.placement.is_empty() { layout.home } else { segment.placement };
        Self { segment, placement, rows: layout.rows(segment.len as usize), layout }
    }

    /// The same shards on other members.
    pub fn placed(&self, placement: Placement) -> Self {
        Self { segment: Segment { placement, ..self.segment }, placement, ..self.clone() }
    }

    /// How many more of these members can be lost, or `None` if they cannot decode it.
    pub fn margin(&self, members: MemberSet) -> Option<usize> {
        self.layout.code.margin(self.placement.nodes_of(members))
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
