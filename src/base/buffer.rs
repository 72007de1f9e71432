//! Page-aligned buffers for direct I/O.
//!
//! They lie in huge pages, and are recycled. A transfer then has a few physical pieces in
//! place of hundreds, which made reads from a virtual disk five times as fast.

use memmap2::{Advice, MmapMut};
use parking_lot::Mutex;
use std::ops::{Deref, DerefMut};

pub const ALIGN: usize = 4096;
const HUGE: usize = 2 << 20;
/// What idle buffers of a huge page or more may hold. Smaller ones share pages, and are all kept.
const IDLE_BYTES_MAX: usize = 104 << 20;

enum Storage {
    Heap(Vec<u8>),
    Part(&'static mut [u8]),
    Mapping(MmapMut),
}

struct Pool {
    /// By the logarithm of their size.
    parts: [Vec<&'static mut [u8]>; HUGE.ilog2() as usize],
    /// Oldest first.
    mappings: Vec<MmapMut>,
}

static POOL: Mutex<Pool> = Mutex::new(Pool { parts: [const { Vec::new() }; _], mappings: Vec::new() });

fn map(len: usize) -> Option<MmapMut> {
    let mapping = MmapMut::map_anon(len).ok()?;
    let _ = mapping.advise(Advice::HugePage);
    Some(mapping)
}

impl Storage {
    fn pooled(len: usize) -> Option<Self> {
        if len <= HUGE / 2 {
            let (size, mut pool) = (len.next_power_of_two(), POOL.lock());
            let idle = &mut pool.parts[size.ilog2() as usize];
            if idle.is_empty() {
                idle.extend(Box::leak(Box::new(map(HUGE)?)).chunks_mut(size));
            }
            return idle.pop().map(Self::Part);
        }
        let (size, mut pool) = (len.next_multiple_of(HUGE), POOL.lock());
        let idle =
            pool.mappings.iter().rposition(|idle| idle.len() == size).map(|at| pool.mappings.remove(at));
        drop(pool);
        idle.or_else(|| map(size)).map(Self::Mapping)
    }
}

/// Its bytes are whatever an earlier user left.
pub struct Buffer {
    storage: Storage,
    start: usize,
    len: usize,
}

impl Default for Buffer {
    fn default() -> Self {
        Self { storage: Storage::Heap(Vec::new()), start: 0, len: 0 }
    }
}

impl Buffer {
    pub fn new(len: usize) -> Self {
        if let Some(storage) = Storage::pooled(len.max(ALIGN)) {
            return Self { storage, start: 0, len };
        }
        let bytes = vec![0; len + ALIGN];
        Self { start: bytes.as_ptr().addr().wrapping_neg() % ALIGN, storage: Storage::Heap(bytes), len }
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
        match std::mem::replace(&mut self.storage, Storage::Heap(Vec::new())) {
            Storage::Heap(_) => {}
            Storage::Part(part) => POOL.lock().parts[part.len().ilog2() as usize].push(part),
            Storage::Mapping(mapping) => {
                let (mut evicted, mut pool) = (Vec::new(), POOL.lock());
                pool.mappings.push(mapping);
                while pool.mappings.iter().map(|idle| idle.len()).sum::<usize>() > IDLE_BYTES_MAX {
                    evicted.push(pool.mappings.remove(0));
                }
                // Unmapping is slow, so it happens after the lock is released.
                drop(pool);
            }
        }
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        let all: &[u8] = match &self.storage {
            Storage::Heap(bytes) => bytes,
            Storage::Part(bytes) => bytes,
            Storage::Mapping(bytes) => bytes,
        };
        &all[self.start..self.start + self.len]
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        let all: &mut [u8] = match &mut self.storage {
            Storage::Heap(bytes) => bytes,
            Storage::Part(bytes) => bytes,
            Storage::Mapping(bytes) => bytes,
        };
        &mut all[self.start..self.start + self.len]
    }
}
