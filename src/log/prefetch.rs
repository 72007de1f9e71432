//! Reading written segments: exactly what is asked for, or whole stripes ahead of a sequential reader.
//!
//! Readers are followed along the log, not along files, so small files that were written together
//! are read together.

use super::address::Address;
use super::retired::Pin;
use crate::array::{Array, Fetched, Geometry, SegmentId, ShardName};
use crate::base::pool::Pool;
use crate::base::sync::{Mutex, Once, Rank};
use crate::base::{Error, Result};

use lru::LruCache;
use std::num::NonZeroUsize;
use std::sync::Arc;

const STRIPE_BYTES: usize = 3 << 19;
const THREADS: usize = 16;
const STREAMS_MAX: usize = 16;

type Stripe = Arc<Once<Fetched>>;

fn unread_stripe() -> Stripe {
    Arc::new(Once::new(Rank::Stripe))
}

/// Bytes of a written segment, and where in the caller's buffer they belong.
pub struct Span {
    pub geometry: Geometry,
    pub offset: usize,
    pub len: usize,
    pub to: usize,
}

#[derive(Clone, Copy, Default)]
struct Stream {
    end: Address,
    reads: usize,
    bytes: usize,
    /// The stripe that reading ahead was last started from.
    planned: Option<(SegmentId, usize)>,
}

pub struct Prefetcher {
    array: Arc<Array>,
    stripes: Mutex<LruCache<(ShardName, usize), Stripe>>,
    /// Most recent last.
    streams: Mutex<Vec<Stream>>,
    ahead_max: usize,
    pool: Pool,
}

impl Prefetcher {
    pub fn new(array: Arc<Array>, cache_bytes: usize) -> Self {
        let stripes = NonZeroUsize::new(cache_bytes / STRIPE_BYTES).unwrap_or(NonZeroUsize::MIN);
        Self {
            ahead_max: (stripes.get() / 2).min(if array.locations.has_remote() { 16 } else { 4 }),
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
            let stripe =
                if load { Some(stripes.get_or_insert(key, unread_stripe)) } else { stripes.get(&key) };
            let Some(stripe) = stripe.cloned() else { return false };
            drop(stripes);

            let fetched = stripe.get_or_init(|| self.array.segments.fetch_stripe(geometry, index));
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
        let (id, len) = (span.geometry.segment.id, span.len);
        // The kernel's large requests arrive somewhat out of order.
        let slack = (64 << 10).max(3 * len);
        let continues = |stream: &Stream| match id.0.wrapping_sub(stream.end.segment.0) {
            0 => span.offset.abs_diff(stream.end.offset as usize) <= slack,
            1..4 => span.offset <= slack && stream.reads > 1,
            _ => false,
        };
        let mut streams = self.streams.lock();
        let mut stream = streams.iter().rposition(continues).map(|at| streams.remove(at)).unwrap_or_default();
        stream.end = Address { segment: id, offset: (span.offset + len) as u32 };
        (stream.reads, stream.bytes) = (stream.reads + 1, stream.bytes + len);
        let sequential = stream.reads >= 8 || stream.reads >= 3 && stream.bytes >= 256 << 10;
        let here = span.geometry.stripe_of(span.offset + len - 1);
        let moved_on = sequential && stream.planned.replace((id, here)) != Some((id, here));
        if streams.len() == STREAMS_MAX {
            streams.remove(0);
        }
        streams.push(stream);
        drop(streams);
        if moved_on {
            let count = (2 * stream.bytes / STRIPE_BYTES).clamp(1, self.ahead_max.max(1));
            self.read_ahead(span.geometry.clone(), here, count, pin, following);
        }
        sequential
    }

    fn read_ahead(
        &self,
        mut geometry: Geometry,
        mut index: usize,
        count: usize,
        pin: &Pin,
        following: &dyn Fn(SegmentId) -> Option<Geometry>,
    ) {
        for _ in 0..count {
            index += 1;
            if index >= geometry.stripes() {
                let Some(next) = following(geometry.segment.id) else { return };
                (geometry, index) = (next, 0);
            }
            let key = (geometry.segment.name(), index);
            let mut stripes = self.stripes.lock();
            if stripes.contains(&key) || self.pool.unfinished() > self.ahead_max {
                continue;
            }
            let stripe = Arc::clone(stripes.get_or_insert(key, unread_stripe));
            drop(stripes);
            let (array, geometry, pin) = (Arc::clone(&self.array), geometry.clone(), pin.clone());
            let load = move || {
                stripe.get_or_init(|| array.segments.fetch_stripe(&geometry, index));
                pin
            };
            self.pool.spawn(load, drop);
        }
    }
}
