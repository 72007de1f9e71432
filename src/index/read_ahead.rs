//! Reading ahead along a file, wherever in the log it goes on.

use super::file_readers::{FileReaders, Guide};
use super::reader::{Extent, Mapping};
use super::store::Store;
use super::store::txn::Txn;
use super::usage::Usage;
use crate::array::{Array, Geometry};
use crate::base::Result;
use crate::base::sync::Mutex;
use crate::log::{Log, Sequential, Span};
use std::ops::Range;
use std::sync::Arc;

/// Maps a range of the file. It may stop after about so many extents.
type Locate<'a> = &'a dyn Fn(&Txn, Range<u64>, usize) -> Result<Mapping>;

pub struct ReadAhead {
    array: Arc<Array>,
    log: Arc<Log>,
    store: Arc<Store>,
    file_readers: Mutex<FileReaders>,
}

impl ReadAhead {
    pub fn new(array: &Arc<Array>, log: &Arc<Log>, store: &Arc<Store>) -> Self {
        Self {
            array: Arc::clone(array),
            log: Arc::clone(log),
            store: Arc::clone(store),
            file_readers: Mutex::default(),
        }
    }

    /// Call before each read. Returns whether it reads ahead of that one, so that the log need not be followed.
    pub fn follow(&self, file: u64, range: &Range<u64>, locate: Locate) -> bool {
        let guide = self.file_readers.lock().note_read(file, range);
        match guide {
            Guide::Log => false,
            Guide::File => true,
            Guide::LookUp(reader) => {
                // What cannot be read ahead fails when it is asked for.
                let is_led = self.read_ahead(&reader, range.start, locate).unwrap_or(false);
                self.file_readers.lock().set_led(file, range, is_led);
                is_led
            }
        }
    }

    /// Reads ahead along a file. Returns false if the log is the better guide: where the file lies scattered, or
    /// is about to end, so that the next file may be wanted.
    fn read_ahead(&self, reader: &Sequential, from: u64, locate: Locate) -> Result<bool> {
        const EXTENTS_MAX: usize = 256;
        let (pin, reach) = (self.log.retired.pin(), self.log.prefetcher.reach(reader));
        let wanted = from..from.saturating_add(reach.bytes() as u64);
        let mapping = self.store.view(|txn| locate(txn, wanted.clone(), EXTENTS_MAX))?;
        let stretches = stretches(mapping.extents.iter().map(|(_, extent)| *extent));
        if stretches.len() > EXTENTS_MAX / 4 {
            // Several readers would push each other's windows out.
            if reader.readers == 1 {
                self.gather(reader, from, &mapping, locate);
            }
            return Ok(false);
        }
        let is_cut_short = mapping.len < reach.bytes();
        if is_cut_short && stretches.len() < 2 {
            return Ok(false);
        }

        let way = stretches.iter().filter_map(|stretch| self.stripes_worth_fetching(stretch));
        self.log.prefetcher.read_ahead(way, reach, &pin);
        Ok(true)
    }

    /// For a file that lies scattered. `ahead` maps its next bytes.
    fn gather(&self, reader: &Sequential, from: u64, ahead: &Mapping, locate: Locate) {
        /// Bounds how long a reader waits for one window.
        const EXTENTS_MAX: usize = 2048;
        const NEXT_BYTES: usize = 1 << 20;
        let scattered = &self.log.prefetcher.scattered;
        let Some(window_bytes) = scattered.window_bytes() else { return };
        let spans = |mapping: &Mapping, len: usize| -> Vec<Span> {
            let extents = mapping.extents.iter().take_while(|(at, _)| *at < len);
            extents.filter_map(|(_, extent)| self.written_span(*extent)).collect()
        };
        let wanted = from..from.saturating_add(window_bytes.min(2 * reader.bytes) as u64);
        scattered.gather(&spans(ahead, NEXT_BYTES), || {
            let window = self.store.view(|txn| locate(txn, wanted.clone(), EXTENTS_MAX));
            window.map(|window| spans(&window, usize::MAX)).unwrap_or_default()
        });
    }

    /// What an extent needs of its segment, if that is on the nodes.
    fn written_span(&self, extent: Extent) -> Option<Span> {
        let id = extent.at.segment;
        let is_written = |usage: &Usage| usage.is_sealed() && self.log.outbox.find(id).is_none();
        let usage = self.store.view(|txn| Ok(txn.usage(id)?.filter(is_written))).ok()??;
        let geometry = self.array.view().geometry(usage.segment).ok()?;
        let read = |offset, into: &mut [u8]| self.array.segments.read(&geometry, offset, into);
        let raw = self.log.unpacker.recipe(usage.contents(), extent.range(), &read).ok()?.raw;
        let is_sound = !raw.is_empty() && raw.end <= usage.segment.len as usize;
        is_sound.then(|| Span { geometry, offset: raw.start, len: raw.len(), to: 0 })
    }

    fn stripes_worth_fetching(&self, stretch: &Stretch) -> Option<(Geometry, Range<usize>)> {
        /// Worth a seek, whatever comes with it.
        const LONG: usize = 2 << 20;
        let Span { geometry, offset, len, .. } = self.written_span(stretch.extent)?;

        let (first, last) = (geometry.stripe_of(offset), geometry.stripe_of(offset + len - 1));
        let fetched = geometry.stripe_bytes(last).end - geometry.stripe_bytes(first).start;
        (stretch.useful >= LONG.min(fetched * 3 / 4)).then_some((geometry, first..last + 1))
    }
}

/// Bytes of one segment, in which a file has its next extents with short gaps at most.
struct Stretch {
    extent: Extent,
    /// The file's share of them.
    useful: usize,
}

/// Joins extents, which are in the order of their file.
fn stretches(extents: impl Iterator<Item = Extent>) -> Vec<Stretch> {
    let mut stretches: Vec<Stretch> = Vec::new();
    for extent in extents {
        let gap_max = (64 << 10).max(4 * extent.len).min(512 << 10);
        let gap_after = |last: &Stretch| {
            let end = last.extent.at.offset.checked_add(last.extent.len)?;
            extent
                .at
                .offset
                .checked_sub(end)
                .filter(|&gap| gap <= gap_max && last.extent.at.segment == extent.at.segment)
        };
        match stretches.last_mut().and_then(|last| Some((gap_after(last)?, last))) {
            Some((gap, last)) => {
                last.extent.len = last.extent.len.saturating_add(gap + extent.len);
                last.useful += extent.len as usize;
            }
            None => stretches.push(Stretch { extent, useful: extent.len as usize }),
        }
    }
    stretches
}
