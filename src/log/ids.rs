//! Numbering new segments.

use super::head::Head;
use crate::array::SegmentId;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// Segments of data and of pages share one sequence. Only a crash makes an id come again.
pub struct SegmentIds {
    next: AtomicU64,
    segment_bytes: usize,
}

impl SegmentIds {
    pub fn new(next: u64, segment_bytes: usize) -> Self {
        Self { next: AtomicU64::new(next), segment_bytes }
    }

    /// No segment has this id or a higher one.
    pub fn next(&self) -> u64 {
        self.next.load(Relaxed)
    }

    pub fn open_segment(&self) -> Head {
        Head::new(SegmentId(self.next.fetch_add(1, Relaxed)), self.segment_bytes)
    }
}
