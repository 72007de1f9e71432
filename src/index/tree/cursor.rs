//! Walking the tree in the order of its keys.

use super::key::KeyRef;
use super::page::{Page, PageRef};
use crate::base::Result;
use std::sync::Arc;

/// Gives the page at an address.
pub type Pages<'a> = &'a dyn Fn(PageRef) -> Result<Arc<Page>>;

fn descend(pages: Pages, parent: &Page, index: usize) -> Result<Arc<Page>> {
    let child = pages(parent.child(index)?)?;
    parent.ensure_parent_of(index, &child)?;
    Ok(child)
}

/// A position in the tree: a page and an index at each level, from the top down.
pub struct Cursor<'a> {
    pages: Pages<'a>,
    path: Vec<(Arc<Page>, usize)>,
}

impl<'a> Cursor<'a> {
    /// Starts at the first key that is not below `key`.
    pub fn seek(pages: Pages<'a>, top: Option<PageRef>, key: KeyRef) -> Result<Self> {
        let mut path = Vec::with_capacity(4);
        let mut next = top.map(pages).transpose()?;
        while let Some(page) = next.take() {
            let index = if page.level == 0 {
                page.search(key).unwrap_or_else(|after| after)
            } else {
                let index = page.route(key);
                next = Some(descend(pages, &page, index)?);
                index
            };
            path.push((page, index));
        }
        Ok(Self { pages, path })
    }

    /// The entry here, unless the cursor stands at the end of a leaf.
    pub fn entry(&self) -> Option<(KeyRef<'_>, &[u8])> {
        let (page, index) = self.path.last()?;
        (*index < page.len()).then(|| (page.key(*index), page.value(*index)))
    }

    pub fn advance(&mut self) {
        if let Some((_, index)) = self.path.last_mut() {
            *index += 1;
        }
    }

    /// Moves from the end of a leaf to the next. Loads no page that starts at or after `end`.
    pub fn skip_to_entry(&mut self, end: KeyRef) -> Result<()> {
        while let Some((page, index)) = self.path.last() {
            if *index >= page.len() {
                self.path.pop();
                self.advance();
            } else if page.key(*index) >= end {
                self.path.clear();
            } else if page.level == 0 {
                break;
            } else {
                self.path.push((descend(self.pages, page, *index)?, 0));
            }
        }
        Ok(())
    }
}
