//! Telling sequential readers from others, by where in the log they read.

use super::address::Address;
use crate::array::{Segment, SegmentId};
use std::time::Duration;

const STREAMS_MAX: usize = 16;
/// A reader counts as gone after so many reads by others.
const ACTIVE_FOR_READS: u64 = 32;

#[derive(Clone, Copy, Default)]
struct Stream {
    end: Address,
    reads: usize,
    bytes: usize,
    longest_read: usize,
    /// The stripe in which its last read as a sequential reader ended.
    stripe: Option<(SegmentId, usize)>,
    /// The count of all reads at its last.
    last_read: u64,
}

impl Stream {
    fn is_sequential(&self) -> bool {
        self.reads >= 8 || self.reads >= 3 && self.bytes >= 256 << 10
    }

    fn is_continued_by(&self, segment: Segment, offset: usize, len: usize) -> bool {
        // The kernel's large requests arrive somewhat out of order, also around the end of a segment.
        let slack = (64 << 10).max(4 * len.max(self.longest_read));
        let (end, is_established) = (self.end.offset as usize, self.reads > 1);
        match segment.id.0.wrapping_sub(self.end.segment.0) as i64 {
            0 => offset.abs_diff(end) <= slack,
            1..4 => offset <= slack && is_established,
            -3..0 => end <= slack && offset + slack >= segment.len as usize && is_established,
            _ => false,
        }
    }
}

/// A sequential reader, after one of its reads.
pub struct Sequential {
    /// All that it has read.
    pub bytes: usize,
    /// Whether it has reached another stripe.
    pub has_moved_on: bool,
    /// How many such readers are at work, itself included.
    pub readers: usize,
}

#[derive(Default)]
pub struct Streams {
    /// Most recent last.
    recent: Vec<Stream>,
    reads: u64,
}

impl Streams {
    /// Notes a read that ends in `stripe`. `None` unless it continues a sequential reader.
    pub fn note_read(
        &mut self,
        segment: Segment,
        offset: usize,
        len: usize,
        stripe: usize,
    ) -> Option<Sequential> {
        // A read that came far out of turn has begun a second stream, which is merged here.
        let continued = self.recent.extract_if(.., |stream| stream.is_continued_by(segment, offset, len));
        let mut stream = continued.max_by_key(|stream| stream.bytes).unwrap_or_default();
        self.reads += 1;
        let is_late = segment.id < stream.end.segment;
        if !is_late {
            stream.end = Address { segment: segment.id, offset: (offset + len) as u32 };
        }
        stream.longest_read = stream.longest_read.max(len);
        stream.reads += 1;
        stream.bytes += len;
        stream.last_read = self.reads;

        let is_active =
            |other: &&Stream| other.is_sequential() && self.reads - other.last_read < ACTIVE_FOR_READS;
        let here = (segment.id, stripe);
        let reader = stream.is_sequential().then(|| Sequential {
            bytes: stream.bytes,
            has_moved_on: !is_late && stream.stripe.replace(here) != Some(here),
            readers: 1 + self.recent.iter().filter(is_active).count(),
        });
        if self.recent.len() == STREAMS_MAX {
            self.recent.remove(0);
        }
        self.recent.push(stream);
        reader
    }
}

/// How much all sequential readers together get through in a moment.
#[derive(Default)]
pub struct Pace {
    /// The number of the moment, its bytes so far, and those of the one before.
    moment: u128,
    bytes: usize,
    bytes_before: usize,
}

impl Pace {
    const MOMENT: Duration = Duration::from_millis(400);

    pub fn note(&mut self, bytes: usize, now: Duration) {
        let moment = now.as_millis() / Self::MOMENT.as_millis();
        if moment > self.moment {
            let bytes_before = if moment == self.moment + 1 { self.bytes } else { 0 };
            *self = Self { moment, bytes: 0, bytes_before };
        }
        self.bytes += bytes;
    }

    pub fn recent(&mut self, now: Duration) -> usize {
        self.note(0, now);
        self.bytes.max(self.bytes_before)
    }
}
