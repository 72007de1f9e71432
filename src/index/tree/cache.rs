//! Loading pages, and keeping those that were last used.

use super::Tree;
use super::page::{Page, PageRef};
use crate::array::{Array, Segment};
use crate::base::pool::Pool;
use crate::base::sync::Mutex;
use crate::base::{Buffer, Result};
use crate::crypto::Protection;
use lru::LruCache;
use std::sync::Arc;

pub struct PageCache {
    array: Arc<Array>,
    pub protection: Arc<Protection>,
    cached: Mutex<Cached>,
    bytes_max: usize,
    pool: Pool,
}

struct Cached {
    pages: LruCache<PageRef, Arc<Page>>,
    /// The memory that they take up.
    bytes: usize,
}

impl Cached {
    fn note_removed(&mut self, page: Option<Arc<Page>>) {
        self.bytes -= page.map_or(0, |page| page.memory_bytes());
    }
}

impl PageCache {
    pub fn new(array: &Arc<Array>, protection: &Arc<Protection>, bytes_max: usize) -> Self {
        Self {
            array: Arc::clone(array),
            protection: Arc::clone(protection),
            cached: Mutex::new(Cached { pages: LruCache::unbounded(), bytes: 0 }),
            bytes_max,
            pool: Pool::new(&array.runtime, "pages", 8),
        }
    }

    pub fn get(&self, at: PageRef) -> Option<Arc<Page>> {
        self.cached.lock().pages.get(&at).cloned()
    }

    /// A page that is not `wanted` is the first to go.
    pub fn insert(&self, at: PageRef, page: Arc<Page>, wanted: bool) {
        let mut cached = self.cached.lock();
        cached.bytes += page.memory_bytes();
        let replaced = cached.pages.put(at, page);
        cached.note_removed(replaced);
        if !wanted {
            cached.pages.demote(&at);
        }

        while cached.bytes > self.bytes_max
            && let Some((_, oldest)) = cached.pages.pop_lru()
        {
            cached.note_removed(Some(oldest));
        }
    }

    pub fn remove(&self, at: PageRef) {
        let mut cached = self.cached.lock();
        let removed = cached.pages.pop(&at);
        cached.note_removed(removed);
    }

    /// Fetches pages side by side, and those that lie close together in one read. Whatever fails is
    /// left to `load`.
    pub fn preload(&self, tree: &Tree, mut wanted: Vec<PageRef>) {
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
        let (array, protection) = (Arc::clone(&self.array), Arc::clone(&self.protection));
        let read =
            self.pool.map(runs.collect(), move |(segment, run)| read_run(&array, &protection, segment, &run));
        for (at, page) in read.unwrap_or_default().into_iter().filter_map(Result::ok).flatten() {
            self.insert(at, Arc::new(page), true);
        }
    }

    pub fn load(&self, tree: &Tree, at: PageRef) -> Result<Arc<Page>> {
        tree.resident(at).map_or_else(|| self.load_stored(tree, at), Ok)
    }

    /// As `load`, for the page itself and never its stand-in.
    pub fn load_stored(&self, tree: &Tree, at: PageRef) -> Result<Arc<Page>> {
        if let Some(page) = self.get(at) {
            return Ok(page);
        }
        let segment = tree.segment_of(at)?;
        let mut bytes = vec![0; at.len.into()];
        self.array.segments.read(&self.array.view().geometry(segment)?, at.at.offset as usize, &mut bytes)?;
        let page = Arc::new(Page::parse(&self.protection, at.at, &bytes)?);
        self.insert(at, Arc::clone(&page), true);
        Ok(page)
    }
}

/// Reads pages of one segment, which are in order, together with what lies between them.
fn read_run(
    array: &Array,
    protection: &Protection,
    segment: Segment,
    run: &[PageRef],
) -> Result<Vec<(PageRef, Page)>> {
    let start = run[0].at.offset as usize;
    let range = |page: &PageRef| {
        let from = page.at.offset as usize - start;
        from..from + usize::from(page.len)
    };
    let mut bytes = Buffer::new(run.iter().map(|page| range(page).end).max().unwrap_or(0));
    array.segments.read(&array.view().geometry(segment)?, start, &mut bytes)?;
    run.iter().map(|page| Ok((*page, Page::parse(protection, page.at, &bytes[range(page)])?))).collect()
}
