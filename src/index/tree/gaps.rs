//! Ranges of keys about which nothing is known, because the page that held them cannot be read.
//!
//! No key of the tree or of the changes lies in a gap: writing or deleting a key takes it out. So if
//! the page can be read again, whatever it holds within the gap is still true.

use super::key::{Key, KeyRef};
use super::page::PageRef;
use crate::array::SegmentId;
use crate::base::{Error, Result};
use bincode::{Decode, Encode};
use std::collections::BTreeMap;
use std::ops::{Bound, Range};

/// The page, no longer part of the tree, that holds the keys of a gap.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Source {
    pub page: PageRef,
    /// Whether it may have children. Those lie in its own segment or in older ones.
    pub is_parent: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct Gaps {
    /// By first key: the end, which is not included. They do not overlap, and none is empty.
    ranges: BTreeMap<Key, (Key, Source)>,
}

impl Gaps {
    /// The error of a transaction that needs what a gap hides.
    pub fn error() -> Error {
        Error::Lost("this part of the index is lost; `regenfs scrub` lists the damaged files".to_owned())
    }

    pub fn ensure_well_formed(&self) -> Result<()> {
        let mut last_end = None;
        for (start, (end, _)) in &self.ranges {
            if start >= end || last_end.replace(end).is_some_and(|last_end| last_end > start) {
                return Err(Error::malformed("the root"));
            }
        }
        Ok(())
    }

    pub fn is_empty(&self) -> bool {
        self.ranges.is_empty()
    }

    pub fn contains(&self, key: &Key) -> bool {
        self.ranges.range(..=key).next_back().is_some_and(|(_, (end, _))| key < end)
    }

    /// The parts of the gaps that lie within `keys`, in order.
    pub fn within<'a>(&'a self, keys: &'a Range<Key>) -> impl Iterator<Item = (Range<Key>, Source)> + 'a {
        let reaching_in = self.ranges.range(..=&keys.start).next_back();
        let later = self.ranges.range((Bound::Excluded(&keys.start), Bound::Unbounded));
        let clipped = reaching_in.into_iter().chain(later.take_while(|(start, _)| **start < keys.end)).map(
            |(start, (end, source))| (start.max(&keys.start).clone()..end.min(&keys.end).clone(), *source),
        );
        clipped.filter(|(range, _)| !range.is_empty())
    }

    pub fn overlaps(&self, keys: &Range<Key>) -> bool {
        self.within(keys).next().is_some()
    }

    /// Adds the parts of `keys` that lie in no gap yet. A page never holds keys of an older gap.
    pub fn add(&mut self, keys: Range<Key>, source: Source) {
        let taken: Vec<_> = self.within(&keys).map(|(range, _)| range).collect();
        let mut from = keys.start;
        for range in taken {
            self.insert(from..range.start, source);
            from = range.end;
        }
        self.insert(from..keys.end, source);
    }

    /// Declares that nothing is hidden in `keys`.
    pub fn remove(&mut self, keys: &Range<Key>) {
        let hit: Vec<_> = self.within(keys).map(|(range, _)| range.start).collect();
        for inside in hit {
            let start = self.ranges.range(..=&inside).next_back().map(|(start, _)| start.clone());
            if let Some((start, (end, source))) = start.and_then(|start| self.ranges.remove_entry(&start)) {
                self.insert(start..keys.start.clone(), source);
                self.insert(keys.end.clone()..end, source);
            }
        }
    }

    pub fn remove_key(&mut self, key: KeyRef) {
        self.remove(&(key.owned()..key.successor()));
    }

    fn insert(&mut self, keys: Range<Key>, source: Source) {
        if !keys.is_empty() {
            self.ranges.insert(keys.start, (keys.end, source));
        }
    }

    /// Whether the segment must be kept, in case a page in it can be read again.
    pub fn holds(&self, id: SegmentId) -> bool {
        self.ranges.values().any(|(_, Source { page, is_parent })| {
            id == page.at.segment || *is_parent && id < page.at.segment
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::log::Address;

    #[test]
    fn gaps_match_a_plain_list_of_keys() {
        let (mut rng, key) = (fastrand::Rng::with_seed(1), |at: usize| Key::at(1, 0, at as u64));
        let (mut gaps, mut model) = (Gaps::default(), [None; 40]);
        for len in 0..2000 {
            let (from, to) = (rng.usize(..40), rng.usize(..40));
            let source = Source { page: PageRef { at: Address::default(), len }, is_parent: false };
            if rng.bool() {
                gaps.add(key(from)..key(to), source);
                (from..to).for_each(|at| model[at] = model[at].or(Some(source)));
            } else {
                gaps.remove(&(key(from)..key(to)));
                (from..to).for_each(|at| model[at] = None);
            }
            gaps.ensure_well_formed().unwrap();
            for (at, expected) in model.iter().enumerate() {
                assert_eq!(gaps.within(&(key(at)..key(at + 1))).next().map(|(_, source)| source), *expected);
                assert_eq!(gaps.contains(&key(at)), expected.is_some());
            }
        }
    }
}
