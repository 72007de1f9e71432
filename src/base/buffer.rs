//! Page-aligned buffers for direct I/O, recycled so that their pages are not faulted in anew.

use parking_lot::Mutex;
use std::ops::{Deref, DerefMut};

pub const ALIGN: usize = 4096;
const POOLED_BYTES_MAX: usize = 112 << 20;
/// The allocator recycles smaller ones well enough.
const POOLED_LEN_MIN: usize = 32 << 10;

struct Pool {
    /// Oldest first.
    idle: Vec<Vec<u8>>,
    bytes: usize,
}

static POOL: Mutex<Pool> = Mutex::new(Pool { idle: Vec::new(), bytes: 0 });

/// Its bytes are whatever an earlier user left.
#[derive(Default)]
pub struct Buffer {
    storage: Vec<u8>,
    start: usize,
    len: usize,
}

impl Buffer {
    pub fn new(len: usize) -> Self {
        let storage = if len < POOLED_LEN_MIN {
            vec![0; len + ALIGN]
        } else {
            // Four sizes per doubling, so that buffers of similar length are interchangeable.
            let size = len.next_multiple_of(len.next_power_of_two() / 8) + ALIGN;
            let mut pool = POOL.lock();
            if let Some(at) = pool.idle.iter().rposition(|idle| idle.len() == size) {
                pool.bytes -= size;
                pool.idle.remove(at)
            } else {
                drop(pool);
                vec![0; size]
            }
        };
        Self { start: storage.as_ptr().addr().wrapping_neg() % ALIGN, storage, len }
    }

    /// A copy of `bytes`, filled up with zeros to whole pages.
    pub fn padded(bytes: &[u8]) -> Self {
        let mut buffer = Self::new(bytes.len().next_multiple_of(ALIGN));
        buffer[..bytes.len()].copy_from_slice(bytes);
        buffer[bytes.len()..].fill(0);
        buffer
    }

    pub fn truncate(&mut self, len: usize) {
        self.len = self.len.min(len);
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        if self.storage.len() < POOLED_LEN_MIN + ALIGN {
            return;
        }
        let mut evicted = Vec::new();
        let mut pool = POOL.lock();
        pool.bytes += self.storage.len();
        pool.idle.push(std::mem::take(&mut self.storage));
        while pool.bytes > POOLED_BYTES_MAX {
            let oldest = pool.idle.remove(0);
            pool.bytes -= oldest.len();
            evicted.push(oldest);
        }
        // Unmapping is slow, so it happens after the lock is released.
        drop(pool);
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.storage[self.start..self.start + self.len]
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.storage[self.start..self.start + self.len]
    }
}
