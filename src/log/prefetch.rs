//! Reading written segments: exactly what is asked for, or whole stripes ahead of a sequential reader.
//!
//! Readers are followed along the log, not along files, so small files that were written together
//! are read together.

use super::retired::Pin;
use super::streams::{Sequential, Streams};
use crate::array::{Array, Fetched, Geometry, SegmentId, ShardName};
use crate::base::pool::Pool;
use crate::base::sync::{Mutex, Once, Rank};
use crate::base::{Error, Result};

use lru::LruCache;
use std::num::NonZeroUsize;
use std::ops::Range;
use std::sync::Arc;

const STRIPE_BYTES: usize = 3 << 19;
const THREADS: usize = 16;
/// The stripes that are read ahead from disks and from stores, and the most that one request takes.
const DISK_REACH: Reach = Reach { stripes: 4, batch: 1, may_take_segments: false };
const STORE_REACH: Reach = Reach { stripes: 48, batch: 8, may_take_segments: false };

/// Far more has to be on its way over a network than from disks.
const STORE_CACHE_FACTOR: usize = 3;

#[derive(Clone, Copy)]
struct Reach {
    stripes: usize,
    batch: usize,
    /// Whether the reader has read enough, and has enough of the cache, for a whole segment at a time.
    may_take_segments: bool,
}

/// Neighbouring stripes that are fetched together, by whoever needs them first.
struct Batch {
    stripes: Range<usize>,
    fetched: Once<Fetched>,
}

impl Batch {
    fn new(stripes: Range<usize>) -> Arc<Self> {
        Arc::new(Self { stripes, fetched: Once::new(Rank::Stripe) })
    }

    fn fetch(&self, array: &Array, geometry: &Geometry) -> &Fetched {
        self.fetched.get_or_init(|| array.segments.fetch_stripes(geometry, self.stripes.clone()))
    }
}

/// Bytes of a written segment, and where in the caller's buffer they belong.
pub struct Span {
    pub geometry: Geometry,
    pub offset: usize,
    pub len: usize,
    pub to: usize,
}

pub struct Prefetcher {
    array: Arc<Array>,
    stripes: Mutex<LruCache<(ShardName, usize), Arc<Batch>>>,
    streams: Mutex<Streams>,
    /// What all sequential readers together may have ahead of them. The rest of the cache is for late reads.
    stripes_ahead_max: usize,
    pool: Pool,
}

impl Prefetcher {
    pub fn new(array: Arc<Array>, cache_bytes: usize) -> Self {
        let cache_bytes = cache_bytes * if array.locations.has_remote() { STORE_CACHE_FACTOR } else { 1 };
        let stripes = NonZeroUsize::new(cache_bytes / STRIPE_BYTES).unwrap_or(NonZeroUsize::MIN);
        Self {
            stripes_ahead_max: stripes.get() * 3 / 4,
            stripes: Mutex::new(LruCache::new(stripes.saturating_add(1))),
            streams: Mutex::default(),
            pool: Pool::new(&array.runtime, "read-ahead", THREADS),
            array,
        }
    }

    /// `following` gives the segment that comes after one, and `pin` keeps them all in existence.
    pub fn read(
        &self,
        spans: Vec<Span>,
        into: &mut [u8],
        pin: &Pin,
        following: &dyn Fn(SegmentId) -> Option<Geometry>,
    ) -> Result<()> {
        let mut missing = Vec::new();
        for span in spans {
            if span.offset + span.len > span.geometry.segment.len as usize {
                return Err(Error::malformed("an address in the log"));
            }
            let sequential = self.follow(&span, pin, following);
            if !self.read_cached(&span, sequential, &mut into[span.to..][..span.len]) {
                missing.push(span);
            }
        }
        if missing.len() > 2 {
            return self.read_scattered(missing, into);
        }
        missing.iter().try_for_each(|span| {
            self.array.segments.read(&span.geometry, span.offset, &mut into[span.to..][..span.len])
        })
    }

    /// Shares the spans out among threads, as a file that was overwritten at random has hundreds.
    fn read_scattered(&self, spans: Vec<Span>, into: &mut [u8]) -> Result<()> {
        let array = Arc::clone(&self.array);
        let read = move |span: Span| {
            let mut bytes = vec![0; span.len];
            array.segments.read(&span.geometry, span.offset, &mut bytes).map(|()| (span.to, bytes))
        };
        let broke_off = || Error::Away("a thread broke off in the middle of a read; try again".to_owned());
        for result in self.pool.map(spans, read).ok_or_else(broke_off)? {
            let (to, bytes) = result?;
            into[to..][..bytes.len()].copy_from_slice(&bytes);
        }
        Ok(())
    }

    /// Fills `into` from whole stripes, if they are cached or `load` allows fetching them.
    fn read_cached(&self, span: &Span, load: bool, into: &mut [u8]) -> bool {
        let geometry = &span.geometry;
        for (index, part) in geometry.stripe_parts(span.offset..span.offset + span.len) {
            let key = (geometry.segment.name(), index);
            let mut stripes = self.stripes.lock();
            let alone = || Batch::new(index..index + 1);
            let batch = if load { Some(stripes.get_or_insert(key, alone)) } else { stripes.get(&key) };
            let Some(batch) = batch.cloned() else { return false };
            drop(stripes);

            let fetched = batch.fetch(&self.array, geometry);
            if fetched.read(part.start, &mut into[part.start - span.offset..][..part.len()]).is_err() {
                // The nodes that it lacked may be back by now.
                self.stripes.lock().pop(&key);
                return false;
            }
        }
        true
    }

    /// Returns whether the span continues a sequential reader, and if so reads ahead of it.
    fn follow(&self, span: &Span, pin: &Pin, following: &dyn Fn(SegmentId) -> Option<Geometry>) -> bool {
        let here = span.geometry.stripe_of(span.offset + span.len - 1);
        let Some(reader) = self.streams.lock().note_read(span.geometry.segment, span.offset, span.len, here)
        else {
            return false;
        };
        if reader.has_moved_on {
            self.read_ahead(span.geometry.clone(), here + 1, self.reach(&reader), pin, following);
        }
        true
    }

    /// It grows with what the reader has read, so that a short read fetches little in vain.
    fn reach(&self, reader: &Sequential) -> Reach {
        let most = if self.array.locations.has_remote() { STORE_REACH } else { DISK_REACH };
        let share = self.stripes_ahead_max / reader.readers;
        let stripes = (2 * reader.bytes / STRIPE_BYTES).min(most.stripes).min(share).max(1);
        let may_take_segments = (2 * reader.bytes).min(share * STRIPE_BYTES) >= self.array.info.segment_bytes;
        // One batch is on its way while the other is read.
        Reach { stripes, batch: (stripes / 2).clamp(1, most.batch), may_take_segments }
    }

    /// Begins to fetch the batches that lie wholly within reach, from stripe `first` on.
    fn read_ahead(
        &self,
        mut geometry: Geometry,
        mut first: usize,
        reach: Reach,
        pin: &Pin,
        following: &dyn Fn(SegmentId) -> Option<Geometry>,
    ) {
        let mut left = reach.stripes;
        while left > 0 && self.pool.unfinished() < THREADS {
            if first >= geometry.stripes() {
                let Some(next) = following(geometry.segment.id) else { return };
                (geometry, first) = (next, 0);
            }
            let (end, count_max) = if reach.may_take_segments && self.is_decoded_across_planes(&geometry) {
                (geometry.stripes(), usize::MAX)
            } else {
                (geometry.stripes().min(first + reach.batch), left)
            };
            let Some(covered) = self.begin_batch(&geometry, first..end, count_max, pin) else { return };
            (first, left) = (first + covered, left.saturating_sub(covered));
        }
    }

    /// Each stripe of such a segment needs several others. Fetched together, all are read only once.
    fn is_decoded_across_planes(&self, geometry: &Geometry) -> bool {
        let readable = self.array.view().readable();
        let mut data_members =
            geometry.placement.iter().take(geometry.code.data_symbols() / geometry.code.planes());
        geometry.code.planes() > 1 && data_members.any(|&member| !readable.contains(member))
    }

    /// Returns how many of the first of the `wanted` stripes are now cached or on their way. `None` if
    /// more than `count_max` would have to be fetched.
    fn begin_batch(
        &self,
        geometry: &Geometry,
        wanted: Range<usize>,
        count_max: usize,
        pin: &Pin,
    ) -> Option<usize> {
        let (name, mut stripes) = (geometry.segment.name(), self.stripes.lock());
        // Looking it up makes it outlast the stripes behind the reader.
        if stripes.get(&(name, wanted.start)).is_some() {
            return Some(1);
        }
        let count = wanted.clone().take_while(|&index| !stripes.contains(&(name, index))).count();
        if count > count_max {
            return None;
        }
        let batch = Batch::new(wanted.start..wanted.start + count);
        for index in batch.stripes.clone() {
            stripes.put((name, index), Arc::clone(&batch));
        }
        drop(stripes);

        let (array, geometry, pin) = (Arc::clone(&self.array), geometry.clone(), pin.clone());
        let load = move || {
            batch.fetch(&array, &geometry);
            pin
        };
        self.pool.spawn(load, drop);
        Some(count)
    }
}
