//! The bytes of a segment while it is filled, laid out in the blocks that they will be written in.

use crate::array::{copy_in, copy_out, segment_buffer};
use crate::base::Buffer;
use std::ops::Range;

pub struct Filling {
    blocks: Buffer,
    capacity: usize,
    len: usize,
}

impl Filling {
    pub fn new(capacity: usize) -> Self {
        Self { blocks: segment_buffer(capacity), capacity, len: 0 }
    }

    /// An empty one of the same kind.
    pub fn another(&self) -> Self {
        Self::new(self.capacity)
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn capacity(&self) -> usize {
        self.capacity
    }

    /// The bytes must fit.
    pub fn append(&mut self, bytes: &[u8]) {
        copy_in(&mut self.blocks, self.len, bytes);
        self.len += bytes.len();
    }

    /// They must have been appended.
    pub fn copy_out(&self, offset: usize, into: &mut [u8]) {
        copy_out(&self.blocks, offset, into);
    }

    pub fn to_vec(&self, range: Range<usize>) -> Vec<u8> {
        let mut bytes = vec![0; range.len()];
        self.copy_out(range.start, &mut bytes);
        bytes
    }

    /// Also returns the length of the segment.
    pub fn into_blocks(self) -> (Buffer, usize) {
        (self.blocks, self.len)
    }
}
