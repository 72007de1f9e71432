//! A transaction: it reads one state of the index, and its changes take effect together or not at all.

use super::state::{Condition, Counters, State};
use crate::array::Shards;
use crate::base::{Result, wire};
use crate::index::tree::cursor::{Cursor, Pages};
use crate::index::tree::gaps::Gaps;
use crate::index::tree::key::{Key, KeyRef, Value};
use crate::log::{Address, Head};
use bincode::{Decode, Encode};
use std::borrow::Cow;
use std::collections::BTreeMap;
use std::ops::Range;

const WHAT: &str = "an entry of the index";

/// Its closure may be run several times, so it must have no effects but through this.
pub struct Txn<'a> {
    pub(super) state: &'a State,
    pages: Pages<'a>,
    pub(super) segment_bytes: usize,
    /// Where the transaction's data would go, and its length.
    pub(super) room: Option<(Address, u32)>,
    /// The file and position for which it was placed there.
    pub(super) appended: Option<(u64, u64)>,
    pub(super) writes: BTreeMap<Key, Option<Value>>,
    pub(super) condemned: Vec<Shards>,
    gaps: Cow<'a, Gaps>,
    pub condition: Condition,
    pub counters: Counters,
}

/// What a transaction has done. The fields are those of [`Txn`].
pub(super) struct Effects {
    writes: BTreeMap<Key, Option<Value>>,
    appended: Option<(u64, u64)>,
    condemned: Vec<Shards>,
    /// `None` if they are as they were.
    gaps: Option<Gaps>,
    condition: Condition,
    counters: Counters,
}

impl Effects {
    fn changes_gaps(&self, state: &State) -> bool {
        self.gaps.is_some() || self.condition != state.condition
    }

    /// The counters as it leaves them.
    pub fn counters(&self) -> Counters {
        self.counters
    }

    pub fn would_change(&self, state: &State) -> bool {
        !self.writes.is_empty() || self.changes_gaps(state) || self.counters != state.counters
    }

    /// `state` is the one that the transaction ran on, and `data` what it was given.
    pub fn apply_to(self, state: &mut State, data: &[u8]) {
        if let (Some((file, position)), Some(head)) = (self.appended, &mut state.head) {
            head.append_for(file, position, data);
        }
        if self.changes_gaps(state) {
            let gaps = self.gaps.unwrap_or_else(|| Gaps::clone(&state.gaps));
            state.set_gaps(gaps, self.condition);
        }
        for (key, value) in self.writes {
            state.set(key, value);
        }
        state.condemned.extend(self.condemned);
        state.set_counters(self.counters);
        state.version += 1;
    }
}

impl<'a> Txn<'a> {
    /// The open segment must have room for `data_len` bytes.
    pub(super) fn new(state: &'a State, pages: Pages<'a>, segment_bytes: usize, data_len: usize) -> Self {
        Self {
            state,
            pages,
            segment_bytes,
            room: state.head.as_ref().filter(|_| data_len > 0).map(|head| (head.end(), data_len as u32)),
            appended: None,
            writes: BTreeMap::new(),
            condemned: Vec::new(),
            gaps: Cow::Borrowed(&state.gaps),
            condition: state.condition,
            counters: state.counters,
        }
    }

    pub(super) fn into_effects(self) -> Effects {
        let Self { writes, appended, condemned, gaps, condition, counters, .. } = self;
        let gaps = if let Cow::Owned(changed) = gaps { Some(changed) } else { None };
        Effects { writes, appended, condemned, gaps, condition, counters }
    }

    /// Newest first.
    fn layers(&self) -> impl Iterator<Item = &BTreeMap<Key, Option<Value>>> {
        let merging = self.state.merging.iter().map(|changes| changes.map());
        [&self.writes, self.state.changes.map()].into_iter().chain(merging)
    }

    pub(in crate::index) fn open_segment(&self) -> Option<&Head> {
        self.state.head.as_ref()
    }

    /// Counts the times that pages were found lost.
    pub(in crate::index) fn isolations(&self) -> u64 {
        self.state.isolations
    }

    pub(in crate::index) fn gaps(&self) -> &Gaps {
        &self.gaps
    }

    pub(in crate::index) fn gaps_mut(&mut self) -> &mut Gaps {
        self.gaps.to_mut()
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

    pub(in crate::index) fn put_encoded(&mut self, key: Key, value: &[u8]) {
        self.writes.insert(key, Some(value.into()));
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
