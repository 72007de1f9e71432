//! The index and the log as one transactional store: running transactions, and reading data.

use super::commit::Committer;
use super::gaps::Gaps;
use super::key::Key;
use super::page::{PAGE_BYTES, Page, PageRef};
use super::state::{Changes, Condition, State, Value};
use super::tree::{PageCache, Tree};
use super::txn::{Effects, Txn};
use crate::array::{Array, Geometry, SegmentId};

use crate::base::sync::{self, Mutex, Rank, RwLock};
use crate::base::{Buffer, Error, Result};
use crate::log::space::{Budget, Need};
use crate::log::{Address, Head, Outbox, Reader, Retired, Span};
use bincode::{Decode, Encode};
use std::borrow::Cow;
use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, HashMap};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

/// How long a change waits for enough nodes to return before it fails.
const OUTAGE_GRACE: Duration = Duration::from_secs(3);

/// Bytes in the log.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Extent {
    pub at: Address,
    pub len: u32,
}

pub struct Store {
    pub array: Arc<Array>,
    pub outbox: Outbox,

    pub(super) state: RwLock<State>,
    /// Held for the whole of a commit or checkpoint.
    pub(super) committer: Mutex<Committer>,
    /// Shared by ordinary changes, and held alone while the index is mended.
    pub(super) changing: RwLock<()>,
    pub(super) pages: PageCache,
    /// Set when a page of the tree could not be read, until all pages have been tried.
    pub(super) page_failed: AtomicBool,
    /// Set while the last attempt to commit has failed.
    pub(super) commit_failed: AtomicBool,
    pub(super) retired: Retired,
    pub(super) next_segment: AtomicU64,
    /// Changes start a checkpoint at this weight, and wait for it at twice this weight.
    pub(super) weight_max: usize,
    /// Held by the cleaner. Lists segments that it could not empty.
    pub(super) cleaning: Mutex<BTreeMap<SegmentId, super::cleaner::Failure>>,
    /// When the cleaner last got nowhere, and the version of the state and the free space then.
    pub(super) cleaned_in_vain: Mutex<Option<(Duration, u64, u64)>>,
    reader: Reader,
    last_use_ms: AtomicU64,
    last_writable_ms: AtomicU64,
    #[cfg(test)]
    most_pages_held: AtomicU64,
}

/// Pages that a transaction has asked for. Holding them here keeps it from ever going round in circles.
type Loaded = HashMap<PageRef, Arc<Page>>;

enum Attempt<T> {
    Done(T),
    Wants(Arc<Tree>, PageRef),
}

impl Store {
    /// An empty store. Nothing is durable until its first checkpoint.
    pub fn new(array: Arc<Array>, log: crate::array::CommitLog, cache_bytes: usize) -> Self {
        Self {
            outbox: Outbox::new(&array),

            state: sync::rw_lock(Rank::State, State::default()),
            committer: sync::mutex(Rank::Committer, Committer::new(log)),
            changing: sync::rw_lock(Rank::Changes, ()),
            page_failed: AtomicBool::new(false),
            commit_failed: AtomicBool::new(false),
            pages: PageCache::new(&array.runtime, cache_bytes / 2),
            retired: Retired::new(&array),
            next_segment: AtomicU64::new(1),
            weight_max: cache_bytes / 8,
            cleaning: sync::mutex(Rank::Cleaner, BTreeMap::new()),
            cleaned_in_vain: Mutex::default(),
            reader: Reader::new(Arc::clone(&array), cache_bytes * 3 / 8),
            last_use_ms: AtomicU64::new(0),
            last_writable_ms: AtomicU64::new(0),
            #[cfg(test)]
            most_pages_held: AtomicU64::new(0),
            array,
        }
    }

    /// The most data that one transaction can carry.
    pub fn data_bytes_max(&self) -> usize {
        (self.array.info.segment_bytes / 2).min(1 << 20)
    }

    pub(super) fn new_head(&self) -> Head {
        Head::new(SegmentId(self.next_segment.fetch_add(1, Relaxed)), self.array.info.segment_bytes)
    }

    fn now_ms(&self) -> u64 {
        self.array.runtime.now().as_millis() as u64
    }

    /// Tells background work that someone is using the volume.
    pub fn mark_used(&self) {
        self.last_use_ms.store(self.now_ms(), Relaxed);
    }

    pub fn unused_for(&self) -> Duration {
        Duration::from_millis(self.now_ms().saturating_sub(self.last_use_ms.load(Relaxed)))
    }

    /// Runs a transaction that only reads.
    pub fn view<T>(&self, mut read: impl FnMut(&Txn) -> Result<T>) -> Result<T> {
        self.with_pages(|loaded| self.attempt(&self.state.read(), loaded, 0, drop, |txn| read(&txn)))
    }

    /// Visits the entries in the range that are not lost. It takes a few at a time, so it is no one
    /// transaction, and `visit` may change the store.
    pub fn scan_known(
        &self,
        keys: &Range<Key>,
        mut visit: impl FnMut(&Key, &[u8]) -> Result<()>,
    ) -> Result<()> {
        self.scan_known_while(keys, |key, value| visit(key, value).map(|()| true)).map(drop)
    }

    /// As `scan_known`, for as long as `visit` returns true. Returns whether it got to the end.
    pub fn scan_known_while(
        &self,
        keys: &Range<Key>,
        mut visit: impl FnMut(&Key, &[u8]) -> Result<bool>,
    ) -> Result<bool> {
        const BATCH_BYTES: usize = 8 * PAGE_BYTES;
        let mut rest = keys.clone();
        loop {
            let (batch, is_last) = self.view(|txn| {
                let (mut batch, mut bytes) = (Vec::new(), 0);
                let is_last = txn.scan_known(&rest, |key, value| {
                    batch.push((key.owned(), Value::from(value)));
                    bytes += size_of::<Key>() + key.name.len() + value.len();
                    Ok(bytes < BATCH_BYTES)
                })?;
                Ok((batch, is_last))
            })?;
            for (key, value) in &batch {
                if !visit(key, value)? {
                    return Ok(false);
                }
            }
            match batch.last() {
                Some((last, _)) if !is_last => rest.start = last.borrowed().successor(),
                _ => return Ok(true),
            }
        }
    }

    /// Whether the table has a row for this segment.
    pub fn knows_segment(&self, id: SegmentId) -> Result<bool> {
        self.view(|txn| Ok(txn.get_known::<()>(&super::table::row_key(id))?.is_some()))
    }

    pub fn gaps(&self) -> Arc<Gaps> {
        Arc::clone(&self.state.read().gaps)
    }

    pub fn condition(&self) -> Condition {
        self.state.read().condition
    }

    /// Whether a page of the tree has failed to load since all were last tried.
    pub fn has_page_failed(&self) -> bool {
        self.page_failed.load(Relaxed)
    }

    /// Runs a transaction that may [`Txn::append`] `data`. Fails with `ENOSPC` if the space for
    /// `need` is not free right now.
    pub fn change<T>(&self, need: Need, data: &[u8], change: impl FnMut(&mut Txn) -> Result<T>) -> Result<T> {
        self.await_writable()?;
        // Nothing more is accepted while what was accepted before cannot be made durable.
        if need != Need::Shrink && self.commit_failed.load(Relaxed) {
            self.commit()?;
        }
        if !data.is_empty() {
            self.outbox.make_room()?;
        }
        self.bound_memory()?;
        let _changing = self.changing.read();
        self.apply(Some(need), data, change)
    }

    /// As `change`, where space and memory are the caller's concern.
    pub fn change_regardless<T>(&self, change: impl FnMut(&mut Txn) -> Result<T>) -> Result<T> {
        match self.array.view().ensure_writable() {
            Ok(()) | Err(Error::Errno(libc::ENOSPC)) => {}
            Err(error) => return Err(error),
        }
        let _changing = self.changing.read();
        self.apply(None, &[], change)
    }

    /// Starts a checkpoint if the changes are many, and waits for it if they are too many.
    pub(super) fn bound_memory(&self) -> Result<()> {
        let weight = self.state.read().changes.weight();
        if weight > 2 * self.weight_max {
            self.checkpoint_if(|state| state.changes.weight() > self.weight_max)?;
        } else if weight > self.weight_max {
            self.array.runtime.bells.commit.ring();
        }
        Ok(())
    }

    pub(super) fn await_writable(&self) -> Result<()> {
        loop {
            match self.note_writable() {
                Err(Error::Unavailable(_))
                    if self.now_ms()
                        < self.last_writable_ms.load(Relaxed) + OUTAGE_GRACE.as_millis() as u64 =>
                {
                    self.array.runtime.sleep(Duration::from_millis(20));
                }
                result => return result,
            }
        }
    }

    pub(super) fn note_writable(&self) -> Result<()> {
        self.array.view().ensure_writable().inspect(|()| self.last_writable_ms.store(self.now_ms(), Relaxed))
    }

    pub(super) fn apply<T>(
        &self,
        need: Option<Need>,
        data: &[u8],
        mut change: impl FnMut(&mut Txn) -> Result<T>,
    ) -> Result<T> {
        self.with_pages(|loaded| {
            let mut state = self.state.write();
            if !data.is_empty() && state.head.as_ref().is_none_or(|head| !head.fits(data.len())) {
                state.seal(&self.array, &self.outbox);
                state.head = Some(self.new_head());
            }
            let run = |mut txn: Txn| Ok((change(&mut txn)?, txn.into_effects()));
            let leaves = RefCell::new(Vec::new());
            let (value, effects) =
                match self.attempt(&state, loaded, data.len(), |at| leaves.borrow_mut().push(at), run)? {
                    Attempt::Done(outcome) => outcome,
                    Attempt::Wants(tree, page) => return Ok(Attempt::Wants(tree, page)),
                };
            let Effects { writes, counters, appended, condemned, gaps, condition } = effects;
            let changes_gaps = gaps.is_some() || condition != state.condition;
            if writes.is_empty() && !changes_gaps && counters == state.counters {
                return Ok(Attempt::Done(value));
            }
            if state.closing && condemned.is_empty() {
                return Err(Error::Errno(libc::ENOTCONN));
            }
            if need.is_some_and(|need| !self.budget_of(&state).admits(need, data.len() as u64)) {
                return Err(Error::NO_SPACE);
            }
            if let (Some((file, position)), Some(head)) = (appended, &mut state.head) {
                head.append_for(file, position, data);
            }
            if changes_gaps {
                let gaps = gaps.unwrap_or_else(|| Gaps::clone(&state.gaps));
                state.set_gaps(gaps, condition);
            }
            for (key, value) in writes {
                state.set(key, value);
            }
            state.changes.leaves.extend(leaves.into_inner());
            state.condemned.extend(condemned);
            state.counters = counters;
            state.version += 1;
            Ok(Attempt::Done(value))
        })
    }

    /// The most pages that one transaction has had to load.
    #[cfg(test)]
    pub fn most_pages_held(&self) -> u64 {
        self.most_pages_held.load(Relaxed)
    }

    /// Repeats `attempt`, loading each page that it wants while no lock is held.
    fn with_pages<T>(&self, mut attempt: impl FnMut(&Loaded) -> Result<Attempt<T>>) -> Result<T> {
        let (_pin, mut loaded) = (self.retired.pin(), Loaded::new());
        loop {
            #[cfg(test)]
            self.most_pages_held.fetch_max(loaded.len() as u64, Relaxed);
            match attempt(&loaded)? {
                Attempt::Done(value) => return Ok(value),
                Attempt::Wants(tree, at) => {
                    let page = self.pages.load(&self.array, &tree, at);
                    loaded.insert(at, page.inspect_err(|_| self.page_failed.store(true, Relaxed))?)
                }
            };
        }
    }

    fn attempt<T>(
        &self,
        state: &State,
        loaded: &Loaded,
        data_len: usize,
        on_leaf: impl Fn(PageRef),
        run: impl FnOnce(Txn) -> Result<T>,
    ) -> Result<Attempt<T>> {
        let wanted = Cell::new(None);
        let pages = |at: PageRef| {
            let cached = state.tree.resident(at).or_else(|| self.pages.get(at));
            let Some(page) = cached.or_else(|| loaded.get(&at).cloned()) else {
                wanted.set(Some(at));
                return Err(Error::PageWanted);
            };
            if page.level == 0 {
                on_leaf(at);
            }
            Ok(page)
        };
        let result = run(Txn {
            state,
            pages: &pages,
            segment_bytes: self.array.info.segment_bytes,
            room: state.head.as_ref().filter(|_| data_len > 0).map(|head| (head.end(), data_len as u32)),
            appended: None,
            writes: BTreeMap::new(),
            condemned: Vec::new(),
            gaps: Cow::Borrowed(&state.gaps),
            condition: state.condition,
            counters: state.counters,
        });
        match wanted.get() {
            Some(page) => Ok(Attempt::Wants(Arc::clone(&state.tree), page)),
            None => result.map(Attempt::Done),
        }
    }

    /// Reads data. `locate` gives the length of the result, and in order the extents that go into
    /// it, each with its offset there. The gaps between them read as zeros.
    pub fn read(
        &self,
        mut locate: impl FnMut(&Txn) -> Result<(usize, Vec<(usize, Extent)>)>,
    ) -> Result<Buffer> {
        let pin = self.retired.pin();
        let (mut bytes, sealed, spans) = self.view(|txn| {
            let (len, extents) = locate(txn)?;
            let (mut bytes, mut sealed, mut spans, mut filled) =
                (Buffer::new(len), Vec::new(), Vec::new(), 0);
            for (to, extent) in extents {
                let (offset, len) = (extent.at.offset as usize, extent.len as usize);
                bytes.get_mut(filled..to).ok_or_else(|| Error::malformed("the extents of a file"))?.fill(0);
                filled = to + len;
                if let Some(head) = txn.state.head.as_ref().filter(|head| head.id == extent.at.segment) {
                    head.read(offset, &mut bytes[to..filled])?;
                } else if let Some(segment) = self.outbox.find(extent.at.segment) {
                    sealed.push((segment, offset, to..filled));
                } else {
                    let geometry =
                        self.array.view().geometry(txn.required_usage(extent.at.segment)?.segment)?;
                    spans.push(Span { geometry, offset, len, to });
                }
            }
            bytes[filled..].fill(0);
            Ok((bytes, sealed, spans))
        })?;
        for (segment, offset, range) in sealed {
            segment.read(offset, &mut bytes[range])?;
        }
        self.reader.read(spans, &mut bytes, &pin, &|id| self.following(id))?;
        Ok(bytes)
    }

    fn following(&self, id: SegmentId) -> Option<Geometry> {
        let next = self.view(|txn| txn.usages(id.0.saturating_add(1)..u64::MAX, 1)).ok()?.pop()?;
        self.array.view().geometry(next.segment).ok().filter(|_| self.outbox.find(next.segment.id).is_none())
    }

    pub fn budget(&self) -> Budget {
        self.budget_of(&self.state.read())
    }

    fn budget_of(&self, state: &State) -> Budget {
        let (index_live, index_dead) = state.tree_bytes;
        // At worst each key costs a leaf and its parent, and all keys together the whole tree.
        let merge_cost = |changes: &Changes| {
            index_live.min((2 * PAGE_BYTES * changes.map.len()) as u64)
                + (changes.bytes + 24 * changes.map.len()) as u64
        };
        // The outbox is asked first: a segment leaves it only after its nodes were measured again.
        let owed = self.outbox.bytes()
            + state.head.as_ref().map_or(0, |head| head.size() as u64)
            + merge_cost(&state.changes)
            + state.merging.as_deref().map_or(0, merge_cost);
        Budget {
            free: self.array.capacity.room().saturating_sub(owed),
            stored: state.counters.stored,
            dead: state.counters.stored.saturating_sub(state.counters.live),
            index_live,
            index_dead,
            segment: self.array.info.segment_bytes as u64,
        }
    }
}
