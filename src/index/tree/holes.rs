//! What a walk of the whole tree finds.

use super::gaps::Source;
use super::key::Key;
use super::page::PageRef;
use crate::array::SegmentId;
use std::collections::BTreeMap;
use std::ops::Range;

/// A page of the tree that cannot be read.
pub struct Hole {
    pub page: PageRef,
    /// Not known for the top.
    pub level: Option<u8>,
    pub keys: Range<Key>,
}

impl Hole {
    pub fn source(&self) -> Source {
        Source { page: self.page, is_parent: self.level != Some(0) }
    }
}

#[derive(Default)]
pub struct Audit {
    /// The bytes that the tree refers to in each segment, holes included.
    pub reached: BTreeMap<SegmentId, u64>,
    pub holes: Vec<Hole>,
}
