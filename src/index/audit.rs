//! Walking the whole tree to find the pages that cannot be read, and making a tree without them.

use super::gaps::Source;
use super::key::Key;
use super::lost_parents;
use super::page::{Page, PageRef};
use super::tree::{PageCache, Tree};
use crate::array::ensure_answering;
use crate::array::{Array, SegmentId};
use crate::base::{Error, Result};
use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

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

/// A tree in which every page can be read, and the keys that it has no word of.
pub struct Patched {
    pub tree: Tree,
    pub gaps: Vec<(Range<Key>, Source)>,
}

pub struct Auditor<'a> {
    pub array: &'a Arc<Array>,
    pub cache: &'a PageCache,
}

impl Auditor<'_> {
    pub fn audit(&self, tree: &Tree) -> Result<Audit> {
        let mut audit = Audit::default();
        if let Some(top) = tree.top {
            let page = self.cache.load(self.array, tree, top);
            self.visit(tree, Hole { page: top, level: None, keys: Key::all() }, page, &mut audit)?;
        }
        Ok(audit)
    }

    /// `place` is the hole that the page would leave.
    fn visit(&self, tree: &Tree, place: Hole, page: Result<Arc<Page>>, audit: &mut Audit) -> Result<()> {
        *audit.reached.entry(place.page.at.segment).or_default() += u64::from(place.page.len);
        let children = page.and_then(|page| Ok((page.children()?, page)));
        let (children, page) = match children {
            Ok(found) => found,
            Err(error) if error.is_unreadable() => {
                audit.holes.push(place);
                return Ok(());
            }
            Err(error) => return Err(error),
        };

        self.cache.preload(self.array, tree, children.clone());
        for (index, at) in children.into_iter().enumerate() {
            let end =
                if index + 1 < page.len() { page.key(index + 1).owned() } else { place.keys.end.clone() };
            let hole = Hole { page: at, level: Some(page.level - 1), keys: page.key(index).owned()..end };
            let child = self.cache.load(self.array, tree, at);
            let child = child.and_then(|child| page.ensure_parent_of(index, &child).map(|()| child));
            self.visit(tree, hole, child, audit)?;
        }
        Ok(())
    }

    /// Puts a stand-in in the place of each page that cannot be read. `None` if there is no such page.
    pub fn patch(&self, tree: &Tree) -> Result<Option<Patched>> {
        ensure_answering(&self.array.membership)?;
        let audit = self.audit(tree)?;
        if audit.holes.is_empty() {
            return Ok(None);
        }
        // An outage of all nodes says nothing about single pages.
        ensure_answering(&self.array.membership)?;

        let mut patched = Patched { tree: tree.clone(), gaps: Vec::new() };
        let found = lost_parents::find_leaves(self.array, tree, &audit)?;
        for (hole, leaves) in audit.holes.iter().zip(&found.leaves) {
            tracing::warn!(segment = hole.page.at.segment.0, hole.level, "an index page cannot be read");
            let children = leaves.iter().map(|leaf| (leaf.first.clone(), leaf.page)).collect();
            patched.tree.stand_in(hole.page, children);
            if found.is_complete && !leaves.is_empty() {
                continue;
            }
            // A leaf that is missing may have lain between any two that were found.
            let mut from = hole.keys.start.clone();
            for leaf in leaves {
                patched.gaps.push((from..leaf.first.clone(), hole.source()));
                from = leaf.last.borrowed().successor();
            }
            patched.gaps.push((from..hole.keys.end.clone(), hole.source()));
        }

        // What lay under a lost parent and was not found is no longer in use.
        let reached = self.audit(&patched.tree)?;
        if !reached.holes.is_empty() {
            return Err(Error::Away("the nodes keep failing while the index is read".to_owned()));
        }
        for (id, entry) in &mut patched.tree.segments {
            entry.live = reached.reached.get(id).copied().unwrap_or(0) as u32;
        }
        Ok(Some(patched))
    }
}
