//! Reading written segments: exactly what is asked for, or whole stripes ahead of a sequential reader.
//!
//! Readers are followed along the log, so small files that were written together are read together. For a large
//! file the caller says where it goes on.

use super::retired::Pin;
use super::scattered::Scattered;
use super::streams::{Pace, Sequential, Streams};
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
/// The most stripes that are read ahead of one reader, and the most that one request takes.
const REACH_MAX: usize = 48;
const BATCH_MAX: usize = 8;
/// What is read ahead from disks at any pace.
const DISK_REACH_MIN: usize = 4;
/// Seeks and round trips take three times the cache's share to hide. For disks this much more is enough.
const DISK_EXTRA_BYTES_MAX: usize = 72 << 20;

/// Gives the segment that comes after one.
pub type Following<'a> = &'a dyn Fn(SegmentId) -> Option<Geometry>;

#[derive(Clone, Copy)]
pub struct Reach {
    stripes: usize,
    batch: usize,
    /// Whether the reader has read enough, and has enough of the cache, for a whole segment at a time.
    may_take_segments: bool,
}

impl Reach {
    /// How far the way must be known, so that the last batch is not cut short.
    pub fn bytes(self) -> usize {
        (self.stripes + self.batch + 2) * STRIPE_BYTES
    }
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
    pace: Mutex<Pace>,
    /// What all sequential readers together may have ahead of them. The rest of the cache is for late reads.
    stripes_ahead_max: usize,
    pool: Pool,
    pub scattered: Scattered,
}

impl Prefetcher {
    pub fn new(array: Arc<Array>, cache_bytes: usize) -> Self {
        let scattered = Scattered::new(&array, cache_bytes * 2 / 3);
        let extra_max = if array.locations.has_remote() { usize::MAX } else { DISK_EXTRA_BYTES_MAX };
        let cache_bytes = cache_bytes + (2 * cache_bytes).min(extra_max);
        let stripes = NonZeroUsize::new(cache_bytes / STRIPE_BYTES).unwrap_or(NonZeroUsize::MIN);
        Self {
            stripes_ahead_max: stripes.get() * 3 / 4,
            stripes: Mutex::new(LruCache::new(stripes.saturating_add(1))),
            streams: Mutex::default(),
            pace: Mutex::default(),
            pool: Pool::new(&array.runtime, "read-ahead", THREADS),
            scattered,
            array,
        }
    }

    /// With `following`, it reads ahead along the log. `pin` keeps all the segments in existence.
    pub fn read(
        &self,
        spans: Vec<Span>,
        into: &mut [u8],
        pin: &Pin,
        following: Option<Following>,
    ) -> Result<()> {
        let mut missing = Vec::new();
        for span in spans {
            if span.offset + span.len > span.geometry.segment.len as usize {
                return Err(Error::malformed("an address in the log"));
            }
            if self.scattered.read_gathered(&span, &mut into[span.to..][..span.len]) {
                continue;
            }
            let sequential = self.follow(&span, pin, following);
            if !self.read_cached(&span, sequential, &mut into[span.to..][..span.len]) {
                missing.push(span);
            }
        }
        if missing.len() > 2 {
            return self.scattered.read(missing, into);
        }
        missing.iter().try_for_each(|span| {
            self.array.segments.read(&span.geometry, span.offset, &mut into[span.to..][..span.len])
        })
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

    /// Returns whether the span continues a sequential reader, and if so may read ahead of it.
    fn follow(&self, span: &Span, pin: &Pin, following: Option<Following>) -> bool {
        let here = span.geometry.stripe_of(span.offset + span.len - 1);
        let Some(reader) = self.streams.lock().note_read(span.geometry.segment, span.offset, span.len, here)
        else {
            return false;
        };
        self.pace.lock().note(span.len, self.array.runtime.now());

        if let Some(following) = following.filter(|_| reader.has_moved_on) {
            let mut last = span.geometry.segment.id;
            let later = std::iter::from_fn(|| following(last).inspect(|next| last = next.segment.id));
            let rest = (span.geometry.clone(), here + 1..span.geometry.stripes());
            let whole = |geometry: Geometry| (geometry.clone(), 0..geometry.stripes());
            self.read_ahead(std::iter::once(rest).chain(later.map(whole)), self.reach(&reader), pin);
        }
        true
    }

    /// It grows with what the reader has read, so that a short read fetches little in vain.
    pub fn reach(&self, reader: &Sequential) -> Reach {
        let share = self.stripes_ahead_max / reader.readers;
        let may_take_segments = (2 * reader.bytes).min(share * STRIPE_BYTES) >= self.array.info.segment_bytes;
        let stripes = (2 * reader.bytes / STRIPE_BYTES).min(REACH_MAX).min(share).max(1);
        if self.array.locations.has_remote() {
            // One batch is on its way while the other is read.
            return Reach { stripes, batch: (stripes / 2).clamp(1, BATCH_MAX), may_take_segments };
        }

        // On a slow disk a long queue would hold up other reads, and pass for a stall.
        let at_pace = self.pace.lock().recent(self.array.runtime.now()) / STRIPE_BYTES / reader.readers;
        let stripes = stripes.min(at_pace.max(DISK_REACH_MIN));
        // Buffers come in powers of two.
        Reach { stripes, batch: 1 << (stripes * 2 / 3).clamp(1, BATCH_MAX).ilog2(), may_take_segments }
    }

    /// Begins to fetch the batches that lie wholly within reach. `way` has the stripes that a reader will need.
    pub fn read_ahead(&self, way: impl Iterator<Item = (Geometry, Range<usize>)>, reach: Reach, pin: &Pin) {
        let mut left = reach.stripes;
        for (geometry, Range { start: mut first, end }) in way {
            while first < end {
                let (end, count_max) = if reach.may_take_segments && self.is_decoded_across_planes(&geometry)
                {
                    (geometry.stripes(), usize::MAX)
                } else {
                    (end.min(first + reach.batch), left)
                };
                let Some(covered) = self.begin_batch(&geometry, first..end, count_max, pin) else { return };
                (first, left) = (first + covered, left.saturating_sub(covered));
                if left == 0 {
                    return;
                }
            }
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
    /// more than `count_max` would have to be fetched, or all threads are busy.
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
        if count > count_max || self.pool.unfinished() >= THREADS {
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
