//! The table of segments within a transaction: where each is, and how much of it is live.

use super::state::Condition;
use super::txn::Txn;
use crate::array::{Segment, SegmentId, ShardName, Shards};
use crate::base::wire::Trailing;
use crate::base::{Error, Result};
use crate::index::tree::key::Key;
use crate::index::usage::{Usage, marked_id, row_key, rows, share_marks, short_marks, updates};
use crate::log::Address;
use std::ops::Range;

impl Txn<'_> {
    pub(in crate::index) fn usage(&self, id: SegmentId) -> Result<Option<Usage>> {
        let usage: Option<Usage> = self.get(&row_key(id))?;
        if usage.is_some_and(|usage| usage.segment.id != id) {
            return Err(Error::malformed("the table of segments"));
        }
        Ok(usage)
    }

    pub(in crate::index) fn required_usage(&self, id: SegmentId) -> Result<Usage> {
        self.usage(id)?.ok_or_else(|| Error::malformed("the table of segments"))
    }

    pub(in crate::index) fn set_usage(&mut self, old: Option<Usage>, new: Option<Usage>) {
        self.counters.account(old, new);
        self.writes.extend(updates(old, new, self.segment_bytes));
    }

    /// The keys that a row must have beside it.
    pub(in crate::index) fn marks_of(&self, usage: Usage) -> Vec<Key> {
        usage.marks(self.segment_bytes)
    }

    pub(in crate::index) fn page_segment(&self, id: SegmentId) -> Option<Segment> {
        self.state.tree.segments.get(&id).map(|entry| entry.segment)
    }

    /// Has shards that the table no longer names deleted, once a root says so.
    pub(in crate::index) fn condemn(&mut self, shards: Shards) {
        self.condemned.push(shards);
    }

    pub(in crate::index) fn is_condemned(&self, name: ShardName) -> bool {
        self.state.condemned.iter().any(|shards| shards.name == name)
    }

    /// Places the transaction's data in the log, as bytes of `file` at `position`. They count as live.
    pub fn append(&mut self, file: u64, position: u64) -> Result<Address> {
        let head = self.state.heads.for_file(file).filter(|_| self.data_len > 0 && self.appended.is_none());
        let (at, len) = (head.ok_or(Error::Errno(libc::EINVAL))?.end(), self.data_len);
        let old = self.usage(at.segment)?;
        let segment = Segment { id: at.segment, ..Segment::default() };
        let live = old.map_or(0, |old| old.live).saturating_add(len);
        self.set_usage(old, Some(Usage { segment, stored: at.offset + len, live, packed: Trailing(0) }));
        self.appended = Some((file, position));
        Ok(at)
    }

    /// Notes that `len` bytes in a segment are no longer referred to.
    pub fn release(&mut self, segment: SegmentId, len: u64) -> Result<()> {
        let Some(old) = self.get_known::<Usage>(&row_key(segment))? else {
            // A lost row is counted anew when it is back. Its gap can close once no file needs it.
            if self.is_lost(&row_key(segment)) {
                self.condition = self.condition.max(Condition::Untidy);
            }
            return Ok(());
        };
        // A count that is too low would get live data deleted.
        let live =
            u64::from(old.live).checked_sub(len).ok_or_else(|| Error::malformed("the table of segments"))?;
        self.set_usage(Some(old), Some(Usage { live: live as u32, ..old }));
        Ok(())
    }

    /// What compression saves on so many bytes of a segment, as far as its row is known.
    pub fn saved_on(&self, segment: SegmentId, bytes: u32) -> Result<u64> {
        Ok(self.get_known::<Usage>(&row_key(segment))?.map_or(0, |usage| usage.saved_on(bytes)))
    }

    /// Up to `count` of the rows with ids in the range that are not lost.
    pub(in crate::index) fn usages(&self, ids: Range<u64>, count: usize) -> Result<Vec<Usage>> {
        let rows = self.list_known::<Usage>(&rows(ids), count)?;
        if rows.iter().any(|(key, usage)| key.position != usage.segment.id.0) {
            return Err(Error::malformed("the table of segments"));
        }
        Ok(rows.into_iter().map(|(_, usage)| usage).collect())
    }

    /// Up to `count` sealed segments with live shares in the range, cheapest first.
    pub(in crate::index) fn by_share(&self, shares: Range<u64>, count: usize) -> Result<Vec<Usage>> {
        self.marked(&share_marks(shares), count)
    }

    pub(in crate::index) fn dead_segments(&self, count: usize) -> Result<Vec<Usage>> {
        self.by_share(0..1, count)
    }

    pub(in crate::index) fn short(&self, count: usize) -> Result<Vec<Usage>> {
        self.marked(&short_marks(), count)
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
