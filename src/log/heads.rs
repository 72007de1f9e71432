//! The open segments of data: one that all files share, and one for each of a few streams.
//!
//! Files that are written at once would otherwise lie interleaved, and each be read at a fraction of the speed.
//! Only the shared segment can stay open in the journal, so every commit seals the others.

use super::head::Head;
use crate::array::SegmentId;

/// Each takes the memory of a segment. Further streams use the shared one.
const OWN_HEADS_MAX: usize = 4;
const RUNS_MAX: usize = 16;

/// Bytes that were appended to one file in order, since the last commit.
struct Run {
    file: u64,
    end: u64,
    bytes: usize,
}

struct Stream {
    file: u64,
    head: Option<Head>,
}

#[derive(Default)]
pub struct Heads {
    pub shared: Option<Head>,
    streams: Vec<Stream>,
    /// Most recent last.
    runs: Vec<Run>,
}

/// A file that gets less between two commits is no stream: its segments would be short.
fn stream_bytes_min(segment_bytes: usize) -> usize {
    segment_bytes / 16
}

impl Heads {
    pub fn iter(&self) -> impl Iterator<Item = &Head> {
        self.shared.iter().chain(self.streams.iter().filter_map(|stream| stream.head.as_ref()))
    }

    pub fn find(&self, id: SegmentId) -> Option<&Head> {
        self.iter().find(|head| head.id == id)
    }

    /// Where the next bytes of a file go.
    pub fn for_file(&self, file: u64) -> Option<&Head> {
        self.streams.iter().find(|stream| stream.file == file).map_or(&self.shared, |own| &own.head).as_ref()
    }

    pub fn for_file_mut(&mut self, file: u64) -> Option<&mut Head> {
        let own = self.streams.iter_mut().find(|stream| stream.file == file);
        own.map_or(&mut self.shared, |own| &mut own.head).as_mut()
    }

    fn places(&mut self) -> impl Iterator<Item = &mut Option<Head>> {
        std::iter::once(&mut self.shared).chain(self.streams.iter_mut().map(|stream| &mut stream.head))
    }

    /// Sees to it that `bytes` fit, for whichever file. Returns the heads that it has replaced, to be sealed.
    pub fn make_room(&mut self, bytes: usize, open: impl Fn() -> Head) -> Vec<Head> {
        let too_full = self.places().filter(|place| place.as_ref().is_none_or(|head| !head.fits(bytes)));
        too_full.filter_map(|place| place.replace(open())).collect()
    }

    /// Returns whether the file should become a stream: its run is long, and was interrupted by another that is.
    pub fn note_append(&mut self, file: u64, position: u64, bytes: usize, segment_bytes: usize) -> bool {
        let is_long = |run: &Run| run.bytes >= stream_bytes_min(segment_bytes);
        let index = self.runs.iter().position(|run| run.file == file);
        let was_interrupted = index.is_some_and(|index| self.runs[index + 1..].iter().any(is_long));
        // Writes that the kernel sends side by side arrive somewhat out of order.
        let is_continued = |run: &Run| run.end.abs_diff(position) <= 4 * bytes as u64;
        let before = index.map(|index| self.runs.remove(index)).filter(is_continued);
        let run =
            Run { file, end: position + bytes as u64, bytes: before.map_or(0, |run| run.bytes) + bytes };

        let is_new = self.streams.iter().all(|stream| stream.file != file);
        let is_due = was_interrupted && is_long(&run) && is_new && self.streams.len() < OWN_HEADS_MAX;

        if self.runs.len() == RUNS_MAX {
            // Small files that are written meanwhile must not push the streams out.
            self.runs.remove(self.runs.iter().position(|run| !is_long(run)).unwrap_or(0));
        }
        self.runs.push(run);
        is_due
    }

    pub fn begin_stream(&mut self, file: u64) {
        self.streams.push(Stream { file, head: None });
    }

    /// For a commit: takes out the heads of the streams, to be sealed. Those that have been slow end.
    pub fn take_streams(&mut self, segment_bytes: usize) -> Vec<Head> {
        let heads = self.streams.iter_mut().filter_map(|stream| stream.head.take()).collect();
        self.runs.retain(|run| run.bytes >= stream_bytes_min(segment_bytes));
        self.streams.retain(|stream| self.runs.iter().any(|run| run.file == stream.file));
        self.runs.clear();
        heads
    }
}
