//! Positions in the log.

use crate::array::SegmentId;
use bincode::{Decode, Encode};

/// A position in a segment's decoded bytes. It stays valid when the segment is encoded anew.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Encode, Decode)]
pub struct Address {
    pub segment: SegmentId,
    pub offset: u32,
}

impl Address {
    /// Saturates, so that a malformed address stays out of range.
    pub fn plus(self, bytes: u64) -> Self {
        let offset = u32::try_from(u64::from(self.offset).saturating_add(bytes)).unwrap_or(u32::MAX);
        Self { offset, ..self }
    }
}

/// Whom a stretch of a segment was written for. The cleaner asks the index whether that still holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Owner {
    pub file: u64,
    /// In the file.
    pub position: u64,
    /// In the segment.
    pub offset: u32,
    pub len: u32,
}
