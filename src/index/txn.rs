//! A transaction: it reads one state of the index, and its changes take effect together or not at all.

use super::key::{Key, KeyRef};
use super::state::{Counters, State, Value};
use super::tree::{Cursor, Pages};
use crate::array::ShardName;
use crate::base::{Result, wire};
use crate::log::Address;
use bincode::{Decode, Encode};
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
    pub counters: Counters,
}

impl Txn<'_> {
    /// Newest first.
    fn layers(&self) -> impl Iterator<Item = &BTreeMap<Key, Option<Value>>> {
        let merging = self.state.merging.iter().map(|changes| &changes.map);
        [&self.writes, &self.state.changes.map].into_iter().chain(merging)
    }

    pub fn get<T: Decode<()>>(&self, key: &Key) -> Result<Option<T>> {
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

    /// Visits the entries in the range in order, for as long as `visit` returns true.
    pub fn scan<T: Decode<()>>(
        &self,
        keys: &Range<Key>,
        mut visit: impl FnMut(KeyRef, T) -> Result<bool>,
    ) -> Result<()> {
        if keys.start >= keys.end {
            return Ok(());
        }
        let mut layers: Vec<_> =
            self.layers().map(|layer| layer.range(&keys.start..&keys.end).peekable()).collect();
        let mut cursor = Cursor::seek(self.pages, self.state.tree.top, keys.start.borrowed())?;
        loop {
            cursor.settle(keys.end.borrowed())?;
            // Of equal keys, this takes the first, which is the newest.
            let changed =
                layers.iter_mut().filter_map(|layer| layer.peek().copied()).min_by_key(|(key, _)| *key);
            let changed = changed.map(|(key, value)| (key.borrowed(), value.as_deref()));
            let stored = cursor.entry().map(|(key, value)| (key, Some(value)));
            let Some((key, value)) = changed.into_iter().chain(stored).min_by_key(|(key, _)| *key) else {
                return Ok(());
            };
            if let Some(value) = value
                && !visit(key, wire::decode(value, WHAT)?)?
            {
                return Ok(());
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
}
