//! Numbering new segments.

use super::filling::Shape;
use super::head::Head;
use crate::array::SegmentId;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// Segments of data and of pages share one sequence. Only a crash makes an id come again.
pub struct SegmentIds {
    next: AtomicU64,
    /// That of data segments. Pages are encrypted one by one.
    shape: Shape,
}

impl SegmentIds {
    pub fn new(next: u64, shape: Shape) -> Self {
        Self { next: AtomicU64::new(next), shape }
    }

    /// No segment has this id or a higher one.
    pub fn next(&self) -> u64 {
        self.next.load(Relaxed)
    }

    pub fn open_for_data(&self) -> Head {
        self.open(self.shape)
    }

    pub fn open_for_pages(&self) -> Head {
        self.open(Shape { is_encrypted: false, ..self.shape })
    }

    fn open(&self, shape: Shape) -> Head {
        Head::new(SegmentId(self.next.fetch_add(1, Relaxed)), shape)
    }
}
