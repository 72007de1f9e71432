//! The rows of the table of data segments, and the keys that they are found by.

use super::tree::key::{Key, VOLUME, Value};
use crate::array::{Segment, SegmentId};
use crate::base::wire::{self, Trailing};
use crate::log::Contents;
use crate::log::space::short_bytes;
use bincode::{Decode, Encode};
use std::ops::Range;

/// Kinds of key under [`VOLUME`].
const ROW: u8 = 0;
/// Sealed segments by their live share, so that the cleaner finds the cheapest without a scan.
const BY_SHARE: u8 = 1;
/// Sealed segments that are worth merging because they are short.
const SHORT: u8 = 2;
pub const MEMO: u8 = 3;

/// A live share is counted in 64ths, rounded up.
pub const FULL: u64 = 64;
const ID_BITS: u32 = 56;
pub const ID_LIMIT: u64 = 1 << ID_BITS;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Usage {
    /// Its length is 0 while it is open.
    pub segment: Segment,
    /// Its data, before any compression.
    pub stored: u32,
    pub live: u32,
    /// What that was compressed to, or 0.
    pub packed: Trailing<u32>,
}

impl Usage {
    pub fn is_sealed(&self) -> bool {
        self.segment.len > 0
    }

    pub fn contents(self) -> Contents {
        Contents { id: self.segment.id, stored: self.stored, packed: *self.packed }
    }

    /// What compression saves on so many of its bytes, if it saves the same on all.
    pub fn saved_on(self, bytes: u32) -> u64 {
        let saved = u64::from(self.stored).saturating_sub(self.contents().end() as u64);
        saved * u64::from(bytes.min(self.stored)) / u64::from(self.stored.max(1))
    }

    /// The keys beside its row, by which the cleaner finds it.
    pub fn marks(self, segment_bytes: usize) -> Vec<Key> {
        let (id, mut keys) = (self.segment.id.0, Vec::new());
        let share = (u64::from(self.live) * FULL).div_ceil(self.stored.max(1).into());
        if self.is_sealed() && share < FULL {
            keys.push(Key::at(VOLUME, BY_SHARE, (share << ID_BITS) | id));
        }
        if self.is_sealed()
            && u64::from(self.segment.len.max(self.stored)) < short_bytes(segment_bytes as u64)
        {
            keys.push(Key::at(VOLUME, SHORT, id));
        }
        keys
    }
}

pub fn row_key(id: SegmentId) -> Key {
    Key::at(VOLUME, ROW, id.0)
}

/// The keys of the rows with these ids.
pub fn rows(ids: Range<u64>) -> Range<Key> {
    Key::at(VOLUME, ROW, ids.start)..Key::at(VOLUME, ROW, ids.end)
}

/// The ids whose rows lie in `keys`, which is a part of some `rows`.
pub fn ids_in(keys: &Range<Key>) -> Range<u64> {
    let first_from = |key: &Key| key.position.saturating_add((!key.name.is_empty()).into());
    first_from(&keys.start)..first_from(&keys.end)
}

/// The marks of the segments with these live shares.
pub fn share_marks(shares: Range<u64>) -> Range<Key> {
    Key::at(VOLUME, BY_SHARE, shares.start << ID_BITS)..Key::at(VOLUME, BY_SHARE, shares.end << ID_BITS)
}

pub fn short_marks() -> Range<Key> {
    Key::onward(VOLUME, SHORT, 0)
}

/// The segment that a mark is about.
pub fn marked_id(mark: &Key) -> SegmentId {
    SegmentId(mark.position % ID_LIMIT)
}

/// The changes to the index that take a segment's row from `old` to `new`.
pub fn updates(old: Option<Usage>, new: Option<Usage>, segment_bytes: usize) -> Vec<(Key, Option<Value>)> {
    let marks = |usage: Option<Usage>| usage.map(|usage| usage.marks(segment_bytes)).unwrap_or_default();
    let (before, after) = (marks(old), marks(new));

    let mut changes = Vec::new();
    changes.extend(before.iter().filter(|key| !after.contains(key)).map(|key| (key.clone(), None)));
    for added in after.iter().filter(|key| !before.contains(key)) {
        changes.push((added.clone(), Some(Value::default())));
    }
    if let Some(usage) = old.or(new) {
        changes.push((row_key(usage.segment.id), new.map(|new| wire::encode(&new).into())));
    }
    changes
}
