//! Reading many short spans, as a file has that was written out of order.
//!
//! Fast disks get many reads at once. On disks that seek, the next part of the file is gathered in advance, with one
//! sweep over each disk.

use super::prefetch::Span;
use crate::array::{Array, MemberId, ShardName};
use crate::base::pool::Pool;
use crate::base::sync::{self, Mutex, Rank};
use crate::base::{Error, Result};
use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

const THREADS: usize = 16;
/// Disks seek if most of the reads that were made side by side took longer.
const SEEK: Duration = Duration::from_millis(4);
/// The reader is still in one window when the next is gathered.
const WINDOWS_MAX: usize = 2;

/// Spans by their shards and offsets. One that could not be read has its length, and no bytes.
type Window = BTreeMap<(ShardName, usize), (usize, Option<Vec<u8>>)>;

pub struct Scattered {
    array: Arc<Array>,
    pool: Pool,
    window_bytes: usize,
    do_disks_seek: AtomicBool,
    windows: Mutex<VecDeque<Window>>,
    /// A second sweep would turn both into seeks.
    sweeping: Mutex<()>,
}

fn read_span(array: &Array, span: &Span) -> Result<Vec<u8>> {
    let mut bytes = vec![0; span.len];
    array.segments.read(&span.geometry, span.offset, &mut bytes).map(|()| bytes)
}

/// Divides a span into the parts that lie on one member each. Their `to` counts from its start.
fn parts(span: &Span) -> impl Iterator<Item = (Option<MemberId>, Span)> {
    let geometry = &span.geometry;
    geometry.runs(span.offset..span.offset + span.len).map(|run| {
        let slot = geometry.code.slots().iter().find(|slot| slot.symbol == run.symbol);
        let part =
            Span { geometry: geometry.clone(), offset: span.offset + run.from, len: run.len, to: run.from };
        (slot.map(|slot| geometry.placement[slot.node]), part)
    })
}

impl Scattered {
    pub fn new(array: &Arc<Array>, window_bytes: usize) -> Self {
        Self {
            array: Arc::clone(array),
            pool: Pool::new(&array.runtime, "scattered", THREADS),
            window_bytes,
            do_disks_seek: AtomicBool::new(false),
            windows: Mutex::default(),
            sweeping: sync::mutex(Rank::Gathering, ()),
        }
    }

    /// Shares the spans out among threads.
    pub(super) fn read(&self, spans: Vec<Span>, into: &mut [u8]) -> Result<()> {
        let array = Arc::clone(&self.array);
        let read = move |span: Span| {
            let started = array.runtime.now();
            (span.to, read_span(&array, &span), array.runtime.since(started))
        };
        let broke_off = || Error::Away("a thread broke off in the middle of a read; try again".to_owned());
        let results = self.pool.map(spans, read).ok_or_else(broke_off)?;

        let slow = results.iter().filter(|(_, _, took)| *took > SEEK).count();
        self.do_disks_seek.store(2 * slow > results.len() && !self.array.locations.has_remote(), Relaxed);
        for (to, bytes, _) in results {
            let bytes = bytes?;
            into[to..][..bytes.len()].copy_from_slice(&bytes);
        }
        Ok(())
    }

    /// The most that is gathered at once. `None` where that would not pay.
    pub fn window_bytes(&self) -> Option<usize> {
        self.do_disks_seek.load(Relaxed).then_some(self.window_bytes)
    }

    /// Shows `visit` the bytes of one of a span's parts, if they could be read. `None` if they were not gathered.
    fn find<T>(&self, span: &Span, visit: impl FnOnce(Option<&[u8]>) -> T) -> Option<T> {
        let (name, windows) = (span.geometry.segment.name(), self.windows.lock());
        let found = windows.iter().find_map(|window| {
            let (&(_, start), (len, bytes)) = window.range((name, 0)..=(name, span.offset)).next_back()?;
            let within = span.offset - start..span.offset - start + span.len;
            (within.end <= *len).then(|| bytes.as_ref().map(|bytes| &bytes[within]))
        });
        found.map(visit)
    }

    /// Returns whether it had the bytes.
    pub(super) fn read_gathered(&self, span: &Span, into: &mut [u8]) -> bool {
        let mut read_part = |part: Span| {
            let target = &mut into[part.to..][..part.len];
            self.find(&part, |bytes| bytes.map(|bytes| target.copy_from_slice(bytes))).flatten().is_some()
        };
        self.do_disks_seek.load(Relaxed) && parts(span).all(|(_, part)| read_part(part))
    }

    /// Unless all the `next` spans are there, gathers those that `window` gives, as far as they fit.
    pub fn gather(&self, next: &[Span], window: impl FnOnce() -> Vec<Span>) {
        let is_missing = |(_, part): &(_, Span)| self.find(part, |_| ()).is_none();
        let _sweeping = self.sweeping.lock();
        if !next.iter().flat_map(parts).any(|part| is_missing(&part)) {
            return;
        }

        // Segments lie on a disk roughly in the order of their ids.
        let (mut sweeps, mut room) = (BTreeMap::<_, BTreeMap<_, Span>>::new(), self.window_bytes);
        for (member, span) in window().iter().flat_map(parts).filter(is_missing) {
            let Some(left) = room.checked_sub(span.len) else { break };
            room = left;
            let place = (span.geometry.segment.id, span.offset, span.len);
            sweeps.entry(member).or_default().insert(place, span);
        }

        let array = Arc::clone(&self.array);
        let sweep = move |spans: BTreeMap<_, Span>| -> Vec<_> {
            let entry = |span: Span| {
                ((span.geometry.segment.name(), span.offset), (span.len, read_span(&array, &span).ok()))
            };
            spans.into_values().map(entry).collect()
        };
        let gathered = self.pool.map(sweeps.into_values().collect(), sweep).unwrap_or_default();
        let mut windows = self.windows.lock();
        windows.truncate(WINDOWS_MAX - 1);
        windows.push_front(gathered.into_iter().flatten().collect());
    }
}
