//! A small direct read on the caller's own thread, with a time limit.
//!
//! Handing a read to a node's thread and back takes as long as a fast disk does. `io_uring` lets the
//! caller wait itself, and still walk away from a disk that hangs.

use crate::base::Buffer;
use crate::base::adaptive::{AdaptiveSwitch, poll};
use io_uring::{IoUring, opcode, types};
use std::cell::RefCell;
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

const BYTES_MAX: usize = 64 << 10;
const TIME_MAX: Duration = Duration::from_millis(250);

/// Reads that are under way in all threads. Only one that is alone polls.
static READING: AtomicUsize = AtomicUsize::new(0);

struct Ring {
    ring: IoUring,
    /// The kernel writes here, and never into the caller's memory, which may be gone by then.
    buffer: Buffer,
    in_flight: bool,
    /// That the disks are fast enough to be polled.
    polling: AdaptiveSwitch,
}

thread_local! {
    static RING: RefCell<Option<Ring>> = RefCell::new(Ring::new());
}

/// Fills all of `into`, or returns `None` for any reason at all.
pub fn read(file: &OwnedFd, offset: u64, into: &mut [u8]) -> Option<()> {
    RING.with_borrow_mut(|ring| ring.as_mut()?.read(file, offset, into))
}

impl Ring {
    /// `None` where the kernel does not allow it, or a descriptor for each thread is too much.
    fn new() -> Option<Self> {
        const DESCRIPTORS_MIN: usize = 512;
        let ring =
            (crate::base::limits::descriptors() >= DESCRIPTORS_MIN).then(|| IoUring::new(2).ok())??;
        Some(Self { ring, buffer: Buffer::new(BYTES_MAX), in_flight: false, polling: AdaptiveSwitch::new() })
    }

    fn reap(&mut self) -> Option<i32> {
        let result = self.ring.completion().next()?.result();
        self.in_flight = false;
        Some(result)
    }

    fn wait(&mut self) {
        if READING.fetch_add(1, Relaxed) == 0 && self.polling.is_on() && self.ring.submit().is_ok() {
            self.polling.record(poll(|| !self.ring.completion().is_empty()));
        }
        if self.ring.completion().is_empty() {
            let limit = types::Timespec::from(TIME_MAX);
            let _ = self.ring.submitter().submit_with_args(1, &types::SubmitArgs::new().timespec(&limit));
        }
        READING.fetch_sub(1, Relaxed);
    }

    fn read(&mut self, file: &OwnedFd, offset: u64, into: &mut [u8]) -> Option<()> {
        if self.in_flight {
            self.reap()?;
        }
        let target = self.buffer.get_mut(..into.len())?;
        let read = opcode::Read::new(types::Fd(file.as_raw_fd()), target.as_mut_ptr(), target.len() as u32);
        // SAFETY: the buffer is neither touched nor freed until the completion has been seen.
        unsafe { self.ring.submission().push(&read.offset(offset).build()).ok()? };
        self.in_flight = true;
        self.wait();
        (usize::try_from(self.reap()?) == Ok(into.len()))
            .then(|| into.copy_from_slice(&self.buffer[..into.len()]))
    }
}

impl Drop for Ring {
    fn drop(&mut self) {
        if self.in_flight {
            std::mem::forget(std::mem::take(&mut self.buffer));
        }
    }
}
