//! The copy-on-write B+tree. A tree never changes: a merge makes the next one.

pub mod audit;
pub mod cache;
pub mod cursor;
pub mod gaps;
pub mod holes;
pub mod key;
mod lost_parents;
pub mod merge;
pub mod page;
pub mod sealed_page;

use crate::array::{Segment, SegmentId};
use crate::base::{Error, Result};
use crate::log::Address;
use bincode::{Decode, Encode};
use key::Key;
use page::{PAGE_BYTES_MAX, Page, PageRef};
use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

/// A segment of pages. The root lists these, as the tree cannot describe its own whereabouts.
#[derive(Clone, Copy, Debug, Encode, Decode)]
pub struct PageSegment {
    pub segment: Segment,
    pub live: u32,
}

/// The bytes of a tree's pages, and the other bytes of their segments.
#[derive(Clone, Copy, Default)]
pub struct TreeBytes {
    pub live: u64,
    pub dead: u64,
}

/// The made-up segment of the stand-ins that take the place of no page.
const NOWHERE: SegmentId = SegmentId(u64::MAX);

#[derive(Clone, Default)]
pub struct Tree {
    pub top: Option<PageRef>,
    pub segments: BTreeMap<SegmentId, PageSegment>,
    /// The page at `top`. The root has a copy, since its loss would hide all others.
    pub top_page: Option<Arc<Page>>,
    /// They take the place of pages that cannot be read, until the next merge.
    stand_ins: HashMap<PageRef, Arc<Page>>,
}

impl Tree {
    pub fn new(top: Option<PageRef>, segments: BTreeMap<SegmentId, PageSegment>) -> Self {
        Self { top, segments, ..Self::default() }
    }

    /// A page that is never read from the nodes.
    pub fn resident(&self, at: PageRef) -> Option<Arc<Page>> {
        self.stand_ins.get(&at).or(self.top_page.as_ref().filter(|_| self.top == Some(at))).cloned()
    }

    pub fn has_stand_ins(&self) -> bool {
        !self.stand_ins.is_empty()
    }

    pub fn is_stand_in(&self, at: PageRef) -> bool {
        self.stand_ins.contains_key(&at)
    }

    /// The segments with pages that cannot be read.
    pub fn stand_in_segments(&self) -> impl Iterator<Item = SegmentId> {
        self.stand_ins.keys().map(|page| page.at.segment).filter(|&id| id != NOWHERE)
    }

    /// Makes `lost` lead to `leaves`, each of which comes with its first key.
    pub fn stand_in(&mut self, lost: PageRef, leaves: Vec<(Key, PageRef)>) {
        /// Few enough for a page, whatever their keys.
        const CHILDREN_MAX: usize = 12;
        let (mut children, mut level) = (leaves, 1);
        while children.len() > CHILDREN_MAX {
            let mut parents = Vec::new();
            for group in children.chunks(CHILDREN_MAX) {
                let at =
                    PageRef { at: Address { segment: NOWHERE, offset: self.stand_ins.len() as u32 }, len: 0 };
                self.stand_ins.insert(at, Arc::new(Page::stand_in(level, group)));
                parents.push((group[0].0.clone(), at));
            }
            (children, level) = (parents, level + 1);
        }
        self.stand_ins.insert(lost, Arc::new(Page::stand_in(level, &children)));
    }

    pub fn segment_of(&self, page: PageRef) -> Result<Segment> {
        let found = self.segments.get(&page.at.segment).filter(|_| usize::from(page.len) <= PAGE_BYTES_MAX);
        found.map(|entry| entry.segment).ok_or_else(|| Error::malformed("the address of an index page"))
    }

    /// Segments without a page are kept only for a gap, and do not count.
    pub fn bytes(&self) -> TreeBytes {
        let in_use = self.segments.values().filter(|entry| entry.live > 0);
        let sum = |bytes: fn(&PageSegment) -> u32| in_use.clone().map(|entry| u64::from(bytes(entry))).sum();
        TreeBytes {
            live: sum(|entry| entry.live),
            dead: sum(|entry| entry.segment.len.saturating_sub(entry.live)),
        }
    }
}
