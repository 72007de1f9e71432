//! The keys that have changed since the last checkpoint.

use crate::index::tree::key::{Key, Value};
use crate::index::tree::page::{PAGE_BYTES, PageRef};
use std::collections::{BTreeMap, HashSet};

#[derive(Clone, Default)]
pub struct Changes {
    /// New values, and `None` for deleted keys.
    map: BTreeMap<Key, Option<Value>>,
    /// Their names and values.
    bytes: usize,
    /// The leaves that their transactions read, which are roughly those that a merge will rewrite.
    leaves: HashSet<PageRef>,
}

impl Changes {
    pub fn map(&self) -> &BTreeMap<Key, Option<Value>> {
        &self.map
    }

    pub fn insert(&mut self, key: Key, value: Option<Value>) {
        let name_len = key.name.len();
        let size = |value: &Option<Value>| name_len + value.as_ref().map_or(0, |value| value.len());
        self.bytes += size(&value);
        if let Some(old) = self.map.insert(key, value) {
            self.bytes -= size(&old);
        }
    }

    pub fn note_leaves(&mut self, leaves: Vec<PageRef>) {
        self.leaves.extend(leaves);
    }

    /// Lays `newer` changes over these.
    pub fn absorb(&mut self, newer: Self) {
        for (key, value) in newer.map {
            self.insert(key, value);
        }
        self.leaves.extend(newer.leaves);
    }

    /// What calls for a checkpoint: their memory, or if they lie scattered, their leaves. Those are
    /// scaled so that a merge rewrites about as many as the cache holds.
    pub fn weight(&self) -> usize {
        let memory = self.bytes + 128 * self.map.len();
        memory.max(self.leaves.len() * PAGE_BYTES / 3)
    }

    /// The most that merging them into a tree of `tree_bytes` writes.
    pub fn merge_cost(&self, tree_bytes: u64) -> u64 {
        // At worst each key costs a leaf and its parent, and all keys together the whole tree.
        let rewritten = tree_bytes.min((2 * PAGE_BYTES * self.map.len()) as u64);
        rewritten + (self.bytes + 24 * self.map.len()) as u64
    }
}
