//! The bytes of a segment while it is filled, laid out in the blocks that they will be written in.

use super::encryption;
use crate::array::{PAYLOAD, copy_in_by, copy_out_by, segment_buffer};
use crate::base::Buffer;
use std::ops::Range;

#[derive(Clone, Copy)]
pub struct Shape {
    pub segment_bytes: usize,
    /// Whether each block leaves room for a tag.
    pub is_encrypted: bool,
}

impl Shape {
    fn held_by_block(self) -> usize {
        if self.is_encrypted { encryption::HELD } else { PAYLOAD }
    }
}

pub struct Filling {
    blocks: Buffer,
    shape: Shape,
    len: usize,
}

impl Filling {
    pub fn new(shape: Shape) -> Self {
        Self { blocks: segment_buffer(shape.segment_bytes), shape, len: 0 }
    }

    /// An empty one of the same kind.
    pub fn another(&self) -> Self {
        Self::new(self.shape)
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn capacity(&self) -> usize {
        let Shape { segment_bytes, is_encrypted } = self.shape;
        if is_encrypted { encryption::held_by(segment_bytes) } else { segment_bytes }
    }

    /// The bytes must fit.
    pub fn append(&mut self, bytes: &[u8]) {
        copy_in_by(self.shape.held_by_block(), &mut self.blocks, self.len, bytes);
        self.len += bytes.len();
    }

    /// They must have been appended.
    pub fn copy_out(&self, offset: usize, into: &mut [u8]) {
        copy_out_by(self.shape.held_by_block(), &self.blocks, offset, into);
    }

    pub fn to_vec(&self, range: Range<usize>) -> Vec<u8> {
        let mut bytes = vec![0; range.len()];
        self.copy_out(range.start, &mut bytes);
        bytes
    }

    /// Also returns the length of the segment.
    pub fn into_blocks(mut self) -> (Buffer, usize) {
        if !self.shape.is_encrypted {
            return (self.blocks, self.len);
        }
        // The buffer may have held anything.
        self.append(&vec![0; self.len.next_multiple_of(encryption::HELD) - self.len]);
        (self.blocks, encryption::stored_range(&(0..self.len)).end)
    }
}
