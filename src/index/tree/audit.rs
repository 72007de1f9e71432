//! Walking the whole tree to find the pages that cannot be read, and making a tree without them.

use super::cache::PageCache;
use super::gaps::Source;
use super::holes::{Audit, Hole};
use super::key::Key;
use super::page::Page;
use super::{Tree, lost_parents};
use crate::array::{Array, ensure_answering};
use crate::base::{Error, Result};
use std::ops::Range;
use std::sync::Arc;

/// A tree in which every page can be read, and the keys that it has no word of.
pub struct Patched {
    pub tree: Tree,
    pub gaps: Vec<(Range<Key>, Source)>,
}

pub struct Auditor<'a> {
    pub array: &'a Array,
    pub cache: &'a PageCache,
}

impl Auditor<'_> {
    pub fn audit(&self, tree: &Tree) -> Result<Audit> {
        let mut audit = Audit::default();
        if let Some(top) = tree.top {
            let page = self.cache.load(tree, top);
            self.visit(tree, Hole { page: top, level: None, keys: Key::all() }, page, &mut audit)?;
        }
        Ok(audit)
    }

    /// `if_lost` is the hole that the page would leave.
    fn visit(&self, tree: &Tree, if_lost: Hole, page: Result<Arc<Page>>, audit: &mut Audit) -> Result<()> {
        *audit.reached.entry(if_lost.page.at.segment).or_default() += u64::from(if_lost.page.len);
        let children = page.and_then(|page| Ok((page.children()?, page)));
        let (children, page) = match children {
            Ok(found) => found,
            Err(error) if error.is_unreadable() => {
                audit.holes.push(if_lost);
                return Ok(());
            }
            Err(error) => return Err(error),
        };

        self.cache.preload(tree, children.clone());
        for (index, at) in children.into_iter().enumerate() {
            let end =
                if index + 1 < page.len() { page.key(index + 1).owned() } else { if_lost.keys.end.clone() };
            let hole = Hole { page: at, level: Some(page.level - 1), keys: page.key(index).owned()..end };
            let child = self.cache.load(tree, at);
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
        let found = lost_parents::find_leaves(self.array, &self.cache.protection, tree, &audit)?;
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
