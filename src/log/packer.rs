//! Compressing the open segment. Writers do that frame by frame as it fills, with no lock held, so that little is
//! left for the moment when it is sealed.

use super::compression::{Compression, Method, looks_compressible};
use super::filling::Filling;
use super::frames::{FRAME_BYTES, FrameTable};
use crate::array::SegmentId;
use crate::base::sync::Mutex;
use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// One frame in so many is tried although its sample says no. Repeats of random bytes do not show in a sample.
const TRIAL_EVERY: usize = 32;

/// After so many tries in a row have come to nothing, a sample is no longer believed for every frame.
const MISSES_MAX: usize = 4;
const RETRY_EVERY: usize = 8;

#[derive(Default)]
struct Results {
    /// By frame, and `None` for one that stays as it is.
    frames: BTreeMap<usize, Option<(Method, Vec<u8>)>>,
    misses: usize,
}

#[derive(Default)]
pub struct Packer {
    /// By frame, as it was set when its bytes came. Empty while all are to stay as they are.
    wanted: Vec<Compression>,
    /// The frames before this one have been handed out.
    next: AtomicUsize,
    results: Arc<Mutex<Results>>,
}

/// A copy of one frame, to be compressed.
pub struct Job {
    index: usize,
    compression: Compression,
    bytes: Vec<u8>,
    results: Arc<Mutex<Results>>,
}

impl Job {
    pub fn run(self) {
        let result = self.compression.compress(&self.bytes);
        let mut results = self.results.lock();
        results.misses = if result.is_some() { 0 } else { results.misses + 1 };
        results.frames.insert(self.index, result);
    }
}

fn frame_range(data: &Filling, index: usize) -> Range<usize> {
    index * FRAME_BYTES..data.len().min((index + 1) * FRAME_BYTES)
}

impl Packer {
    /// Notes how these bytes are to be stored.
    pub fn note(&mut self, bytes: Range<usize>, compression: Compression) {
        if compression != Compression::Off {
            self.wanted.resize(bytes.end.div_ceil(FRAME_BYTES), Compression::Off);
            self.wanted[bytes.start / FRAME_BYTES..].fill(compression);
        }
    }

    /// The next full frame that is worth a try.
    pub fn next_job(&self, data: &Filling) -> Option<Job> {
        let full = self.wanted.len().min(data.len() / FRAME_BYTES);
        loop {
            let index =
                self.next.fetch_update(Relaxed, Relaxed, |next| (next < full).then_some(next + 1)).ok()?;
            if let Some(job) = self.job(data, index) {
                return Some(job);
            }
            self.results.lock().frames.insert(index, None);
        }
    }

    fn job(&self, data: &Filling, index: usize) -> Option<Job> {
        let (compression, range) = (*self.wanted.get(index)?, frame_range(data, index));
        let is_promising = || match self.results.lock().misses {
            0 => true,
            MISSES_MAX.. if !index.is_multiple_of(RETRY_EVERY) => false,
            _ => index.is_multiple_of(TRIAL_EVERY) || looks_compressible(&sample(data, &range)),
        };
        if compression == Compression::Off || !is_promising() {
            return None;
        }
        Some(Job { index, compression, bytes: data.to_vec(range), results: Arc::clone(&self.results) })
    }

    /// The tables and frames of all `data`. `None` if that would save too little.
    pub fn finish(&self, id: SegmentId, data: &Filling) -> Option<Filling> {
        if self.wanted.is_empty() {
            return None;
        }
        let count = data.len().div_ceil(FRAME_BYTES);
        // A job that is still running is done once more.
        for index in 0..count {
            let is_done = self.results.lock().frames.contains_key(&index);
            if !is_done && let Some(job) = self.job(data, index) {
                job.run();
            }
        }

        let results = std::mem::take(&mut self.results.lock().frames);
        let packed = |index| results.get(&index).and_then(Option::as_ref);
        let entry = |index| {
            packed(index).map_or((Method::Raw, frame_range(data, index).len()), |(method, bytes)| {
                (*method, bytes.len())
            })
        };
        let table = FrameTable::encode(id, data.len(), (0..count).map(entry));
        let packed_len = 2 * table.len() + (0..count).map(|index| entry(index).1).sum::<usize>();
        if packed_len >= data.len() - data.len() / 32 {
            return None;
        }

        let mut filling = data.another();
        filling.append(&table);
        for index in 0..count {
            match packed(index) {
                Some((_, bytes)) => filling.append(bytes),
                None => filling.append(&data.to_vec(frame_range(data, index))),
            }
        }
        filling.append(&table);
        Some(filling)
    }
}

fn sample(data: &Filling, range: &Range<usize>) -> Vec<u8> {
    const PIECES: usize = 16;
    const PIECE_BYTES: usize = 64;
    if range.len() < PIECES * PIECE_BYTES {
        return data.to_vec(range.clone());
    }
    let mut sample = vec![0; PIECES * PIECE_BYTES];
    for (piece, start) in sample.chunks_mut(PIECE_BYTES).zip(range.clone().step_by(range.len() / PIECES)) {
        data.copy_out(start, piece);
    }
    sample
}
