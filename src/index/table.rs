//! The table of data segments, kept in the index: where each is, and how much of it is live.

use super::key::{Key, VOLUME};
use super::state::Value;
use super::txn::Txn;
use crate::array::{Segment, SegmentId};
use crate::base::{Error, Result, wire};
use crate::log::Address;
use crate::log::space::short_bytes;
use bincode::{Decode, Encode};
use std::ops::Range;

/// Kinds of key under [`VOLUME`]. Those from this number on are the filesystem's.
pub const KINDS: u8 = 16;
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
    /// The bytes before its summary.
    pub stored: u32,
    pub live: u32,
}

impl Usage {
    pub fn is_sealed(&self) -> bool {
        self.segment.len > 0
    }

    pub fn marks(self, segment_bytes: usize) -> Vec<Key> {
        let (id, mut keys) = (self.segment.id.0, Vec::new());
        let share = (u64::from(self.live) * FULL).div_ceil(self.stored.max(1).into());
        if self.is_sealed() && share < FULL {
            keys.push(Key::at(VOLUME, BY_SHARE, share << ID_BITS | id));
        }
        if self.is_sealed() && u64::from(self.segment.len) < short_bytes(segment_bytes as u64) {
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

/// The segment that a mark is about.
pub fn marked_id(mark: &Key) -> SegmentId {
    SegmentId(mark.position % ID_LIMIT)
}

/// The changes to the index that take a segment's row from `old` to `new`.
pub fn updates(old: Option<Usage>, new: Option<Usage>, segment_bytes: usize) -> Vec<(Key, Option<Value>)> {
    let marks = |usage: Option<Usage>| usage.map(|usage| usage.marks(segment_bytes)).unwrap_or_default();
    let (before, after) = (marks(old), marks(new));
    let gone = before.iter().filter(|key| !after.contains(key)).map(|key| (key.clone(), None));
    let added =
        after.iter().filter(|key| !before.contains(key)).map(|key| (key.clone(), Some(Value::default())));
    let row = old.or(new).map(|usage| (row_key(usage.segment.id), new.map(|new| wire::encode(&new).into())));
    gone.chain(added).chain(row).collect()
}

impl Txn<'_> {
    pub(super) fn usage(&self, id: SegmentId) -> Result<Option<Usage>> {
        let usage: Option<Usage> = self.get(&row_key(id))?;
        if usage.is_some_and(|usage| usage.segment.id != id) {
            return Err(Error::malformed("the table of segments"));
        }
        Ok(usage)
    }

    pub(super) fn required_usage(&self, id: SegmentId) -> Result<Usage> {
        self.usage(id)?.ok_or_else(|| Error::malformed("the table of segments"))
    }

    pub(super) fn set_usage(&mut self, old: Option<Usage>, new: Option<Usage>) {
        let amounts =
            |usage: Option<Usage>| usage.map_or((0, 0), |u| (i64::from(u.stored), i64::from(u.live)));
        let (before, after) = (amounts(old), amounts(new));
        self.counters.stored = self.counters.stored.saturating_add_signed(after.0 - before.0);
        self.counters.live = self.counters.live.saturating_add_signed(after.1 - before.1);
        self.writes.extend(updates(old, new, self.segment_bytes));
    }

    /// Places the transaction's data in the log, as bytes of `file` at `position`. They count as live.
    pub fn append(&mut self, file: u64, position: u64) -> Result<Address> {
        let (at, len) = self.room.take().ok_or(Error::Errno(libc::EINVAL))?;
        let old = self.usage(at.segment)?;
        let segment = Segment { id: at.segment, ..Segment::default() };
        let live = old.map_or(0, |old| old.live).saturating_add(len);
        self.set_usage(old, Some(Usage { segment, stored: at.offset + len, live }));
        self.appended = Some((file, position));
        Ok(at)
    }

    /// Notes that `len` bytes in a segment are no longer referred to.
    pub fn release(&mut self, segment: SegmentId, len: u64) -> Result<()> {
        // If the row is lost, it is counted anew when it is back.
        let Some(old) = self.get_known::<Usage>(&row_key(segment))? else { return Ok(()) };
        // A count that is too low would get live data deleted.
        let live =
            u64::from(old.live).checked_sub(len).ok_or_else(|| Error::malformed("the table of segments"))?;
        self.set_usage(Some(old), Some(Usage { live: live as u32, ..old }));
        Ok(())
    }

    /// Up to `count` of the rows with ids in the range that are not lost.
    pub(super) fn usages(&self, ids: Range<u64>, count: usize) -> Result<Vec<Usage>> {
        let rows = self.list_known::<Usage>(&rows(ids), count)?;
        if rows.iter().any(|(key, usage)| key.position != usage.segment.id.0) {
            return Err(Error::malformed("the table of segments"));
        }
        Ok(rows.into_iter().map(|(_, usage)| usage).collect())
    }

    /// Up to `count` sealed segments with live shares in the range, cheapest first.
    pub(super) fn by_share(&self, shares: Range<u64>, count: usize) -> Result<Vec<Usage>> {
        let key = |share: u64| Key::at(VOLUME, BY_SHARE, share << ID_BITS);
        self.marked(&(key(shares.start)..key(shares.end)), count)
    }

    pub(super) fn short(&self, count: usize) -> Result<Vec<Usage>> {
        self.marked(&Key::onward(VOLUME, SHORT, 0), count)
    }

    fn marked(&self, keys: &Range<Key>, count: usize) -> Result<Vec<Usage>> {
        let mut usages = Vec::new();
        for (mark, ()) in self.list_known(keys, count)? {
            if !self.is_lost(&row_key(marked_id(&mark))) {
                usages.push(self.required_usage(marked_id(&mark))?);
            }
        }
        Ok(usages)
    }
}
