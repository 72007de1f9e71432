//! Reading the tree of the last checkpoint, through a cache of pages.

use super::key::{Key, KeyRef};
use super::page::{PAGE_BYTES_MAX, Page, PageRef};
use crate::array::{Array, Segment, SegmentId};
use crate::base::pool::Pool;
use crate::base::sync::Mutex;
use crate::base::{Buffer, Error, Result, Runtime};
use crate::log::Address;
use bincode::{Decode, Encode};
use lru::LruCache;
use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

/// A segment of pages. The root lists these, as the tree cannot describe its own whereabouts.
#[derive(Clone, Copy, Debug, Encode, Decode)]
pub struct PageSegment {
    pub segment: Segment,
    pub live: u32,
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

    /// The bytes of its pages, and the other bytes of their segments. Segments without a page are
    /// kept only for a gap, and do not count.
    pub fn bytes(&self) -> (u64, u64) {
        let in_use = self.segments.values().filter(|entry| entry.live > 0);
        let sum = |bytes: fn(&PageSegment) -> u32| in_use.clone().map(|entry| u64::from(bytes(entry))).sum();
        (sum(|entry| entry.live), sum(|entry| entry.segment.len.saturating_sub(entry.live)))
    }
}

pub struct PageCache {
    /// With the bytes that they take up.
    pages: Mutex<(LruCache<PageRef, Arc<Page>>, usize)>,
    bytes_max: usize,
    pool: Pool,
}

impl PageCache {
    pub fn new(runtime: &Runtime, bytes_max: usize) -> Self {
        Self {
            pages: Mutex::new((LruCache::unbounded(), 0)),
            bytes_max,
            pool: Pool::new(runtime, "pages", 8),
        }
    }

    pub fn get(&self, at: PageRef) -> Option<Arc<Page>> {
        self.pages.lock().0.get(&at).cloned()
    }

    /// A page that is not `wanted` is the first to go.
    pub fn insert(&self, at: PageRef, page: Arc<Page>, wanted: bool) {
        let (pages, bytes) = &mut *self.pages.lock();
        *bytes += page.memory_bytes();
        *bytes -= pages.put(at, page).map_or(0, |old| old.memory_bytes());
        if !wanted {
            pages.demote(&at);
        }
        while *bytes > self.bytes_max
            && let Some((_, old)) = pages.pop_lru()
        {
            *bytes -= old.memory_bytes();
        }
    }

    pub fn remove(&self, at: PageRef) {
        let (pages, bytes) = &mut *self.pages.lock();
        *bytes -= pages.pop(&at).map_or(0, |old| old.memory_bytes());
    }

    /// Fetches pages side by side, and those that lie close together in one read. Whatever fails is
    /// left to `load`.
    pub fn preload(&self, array: &Arc<Array>, tree: &Tree, mut wanted: Vec<PageRef>) {
        const WINDOW: u32 = 1 << 20;
        const GAP: u32 = 32 << 10;
        wanted.retain(|&at| self.get(at).is_none() && !tree.is_stand_in(at));
        if wanted.len() < 2 {
            return;
        }
        wanted.sort_by_key(|page| page.at);

        let close = |a: &PageRef, b: &PageRef| {
            a.at.segment == b.at.segment
                && a.at.offset / WINDOW == b.at.offset / WINDOW
                && b.at.offset - a.at.offset < GAP
        };
        let runs =
            wanted.chunk_by(close).filter_map(|run| Some((tree.segment_of(run[0]).ok()?, run.to_vec())));
        let array = Arc::clone(array);
        let read = self.pool.map(runs.collect(), move |(segment, run)| read_run(&array, segment, &run));
        for (at, page) in read.unwrap_or_default().into_iter().filter_map(Result::ok).flatten() {
            self.insert(at, Arc::new(page), true);
        }
    }

    pub fn load(&self, array: &Array, tree: &Tree, at: PageRef) -> Result<Arc<Page>> {
        tree.resident(at).map_or_else(|| self.load_stored(array, tree, at), Ok)
    }

    /// As `load`, for the page itself and never its stand-in.
    pub fn load_stored(&self, array: &Array, tree: &Tree, at: PageRef) -> Result<Arc<Page>> {
        if let Some(page) = self.get(at) {
            return Ok(page);
        }
        let segment = tree.segment_of(at)?;
        let mut bytes = vec![0; at.len.into()];
        array.segments.read(&array.view().geometry(segment)?, at.at.offset as usize, &mut bytes)?;
        let page = Arc::new(Page::parse(at.at, &bytes)?);
        self.insert(at, Arc::clone(&page), true);
        Ok(page)
    }
}

/// Reads pages of one segment, which are in order, together with what lies between them.
fn read_run(array: &Array, segment: Segment, run: &[PageRef]) -> Result<Vec<(PageRef, Page)>> {
    let start = run[0].at.offset as usize;
    let range = |page: &PageRef| {
        let from = page.at.offset as usize - start;
        from..from + usize::from(page.len)
    };
    let mut bytes = Buffer::new(run.iter().map(|page| range(page).end).max().unwrap_or(0));
    array.segments.read(&array.view().geometry(segment)?, start, &mut bytes)?;
    run.iter().map(|page| Ok((*page, Page::parse(page.at, &bytes[range(page)])?))).collect()
}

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
