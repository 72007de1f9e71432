//! A transaction: it reads one state of the index, and its changes take effect together or not at all.

use super::gaps::Gaps;
use super::key::{Key, KeyRef};
use super::state::{Condition, Counters, State, Value};
use super::tree::{Cursor, Pages};
use crate::array::ShardName;
use crate::base::{Result, wire};
use crate::log::Address;
use bincode::{Decode, Encode};
use std::borrow::Cow;
use std::collections::BTreeMap;
use std::ops::Range;

const WHAT: &str = "an entry of the index";

/// Its closure may be run several times, so it must have no effects but through this.
pub struct Txn<'a> {
    pub(super) state: &'a State,
    pub(super) pages: Pages<'a>,
    pub(super) segment_bytes: usize,
    /// Where the transaction's data would go, and its length.
    pub(super) room: Option<(Address, u32)>,
    /// The file and position for which it was placed there.
    pub(super) appended: Option<(u64, u64)>,
    pub(super) writes: BTreeMap<Key, Option<Value>>,
    pub(super) condemned: Vec<ShardName>,
    pub(super) gaps: Cow<'a, Gaps>,
    pub condition: Condition,
    pub counters: Counters,
}

/// What a transaction has done. The fields are those of [`Txn`].
pub(super) struct Effects {
    pub writes: BTreeMap<Key, Option<Value>>,
    pub appended: Option<(u64, u64)>,
    pub condemned: Vec<ShardName>,
    /// `None` if they are as they were.
    pub gaps: Option<Gaps>,
    pub condition: Condition,
    pub counters: Counters,
}

impl Txn<'_> {
    pub(super) fn into_effects(self) -> Effects {
        let Self { writes, appended, condemned, gaps, condition, counters, .. } = self;
        let gaps = if let Cow::Owned(changed) = gaps { Some(changed) } else { None };
        Effects { writes, appended, condemned, gaps, condition, counters }
    }

    /// Newest first.
    fn layers(&self) -> impl Iterator<Item = &BTreeMap<Key, Option<Value>>> {
        let merging = self.state.merging.iter().map(|changes| &changes.map);
        [&self.writes, &self.state.changes.map].into_iter().chain(merging)
    }

    /// Whether `key` lies in a gap, so that nothing is known about it.
    pub fn is_lost(&self, key: &Key) -> bool {
        self.gaps.contains(key) && !self.writes.contains_key(key)
    }

    /// Gives up whatever the gaps hide within `keys`.
    pub fn close_gaps(&mut self, keys: &Range<Key>) {
        if self.gaps.overlaps(keys) {
            self.gaps.to_mut().remove(keys);
            self.condition = self.condition.max(Condition::Untidy);
        }
    }

    /// Fails if the key is lost.
    pub fn get<T: Decode<()>>(&self, key: &Key) -> Result<Option<T>> {
        if self.is_lost(key) { Err(Gaps::error()) } else { self.get_known(key) }
    }

    /// As `get`, with `None` for a key that is lost.
    pub fn get_known<T: Decode<()>>(&self, key: &Key) -> Result<Option<T>> {
        if let Some(value) = self.layers().find_map(|layer| layer.get(key)) {
            return value.as_ref().map(|value| wire::decode(value, WHAT)).transpose();
        }
        let cursor = Cursor::seek(self.pages, self.state.tree.top, key.borrowed())?;
        let entry = cursor.entry().filter(|(found, _)| *found == key.borrowed());
        entry.map(|(_, value)| wire::decode(value, WHAT)).transpose()
    }

    /// Name and value together must stay under 5,000 bytes.
    pub fn put(&mut self, key: Key, value: &impl Encode) {
        self.writes.insert(key, Some(wire::encode(value).into()));
    }

    pub fn delete(&mut self, key: Key) {
        self.writes.insert(key, None);
    }

    /// Visits the entries in the range in order, for as long as `visit` returns true. Fails if it
    /// comes to a gap.
    pub fn scan<T: Decode<()>>(
        &self,
        keys: &Range<Key>,
        mut visit: impl FnMut(KeyRef, T) -> Result<bool>,
    ) -> Result<()> {
        let visit = |key: KeyRef, value: &[u8]| visit(key, wire::decode(value, WHAT)?);
        let Some((gap, _)) = self.gaps.within(keys).next() else {
            return self.scan_known(keys, visit).map(drop);
        };
        if self.scan_known(&(keys.start.clone()..gap.start), visit)? { Err(Gaps::error()) } else { Ok(()) }
    }

    /// As `scan`, passing over gaps, and with values as they are stored. Returns whether it got to the end.
    pub fn scan_known(
        &self,
        keys: &Range<Key>,
        mut visit: impl FnMut(KeyRef, &[u8]) -> Result<bool>,
    ) -> Result<bool> {
        if keys.start >= keys.end {
            return Ok(true);
        }
        let mut layers: Vec<_> =
            self.layers().map(|layer| layer.range(&keys.start..&keys.end).peekable()).collect();
        let mut cursor = Cursor::seek(self.pages, self.state.tree.top, keys.start.borrowed())?;
        loop {
            cursor.skip_to_entry(keys.end.borrowed())?;
            // Of equal keys, this takes the first, which is the newest.
            let changed =
                layers.iter_mut().filter_map(|layer| layer.peek().copied()).min_by_key(|(key, _)| *key);
            let changed = changed.map(|(key, value)| (key.borrowed(), value.as_deref()));
            let stored = cursor.entry().map(|(key, value)| (key, Some(value)));
            let Some((key, value)) = changed.into_iter().chain(stored).min_by_key(|(key, _)| *key) else {
                return Ok(true);
            };
            if let Some(value) = value
                && !visit(key, value)?
            {
                return Ok(false);
            }
            for layer in &mut layers {
                layer.next_if(|(other, _)| other.borrowed() == key);
            }
            if stored.is_some_and(|(other, _)| other == key) {
                cursor.advance();
            }
        }
    }

    /// The first `count` entries in the range.
    pub fn list<T: Decode<()>>(&self, keys: &Range<Key>, count: usize) -> Result<Vec<(Key, T)>> {
        let mut entries = Vec::new();
        self.scan(keys, |key, value| {
            entries.push((key.owned(), value));
            Ok(entries.len() < count)
        })?;
        Ok(entries)
    }

    /// As `list`, passing over gaps.
    pub fn list_known<T: Decode<()>>(&self, keys: &Range<Key>, count: usize) -> Result<Vec<(Key, T)>> {
        let mut entries = Vec::new();
        self.scan_known(keys, |key, value| {
            entries.push((key.owned(), wire::decode(value, WHAT)?));
            Ok(entries.len() < count)
        })?;
        Ok(entries)
    }
}
