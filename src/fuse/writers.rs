//! The files that are open for writing under `writeback`. Only those can have data that is still in the kernel.

use crate::fs::Ino;
use fuser::{FileHandle, INodeNo, Notifier};
use parking_lot::{Condvar, Mutex};
use std::collections::HashMap;
use std::time::Duration;

/// The handle of a file that is counted here.
const COUNTED: FileHandle = FileHandle(1);

#[derive(Default)]
pub struct Writers {
    counts: Mutex<HashMap<Ino, usize>>,
    closed: Condvar,
}

impl Writers {
    pub fn open(&self, ino: Ino) -> FileHandle {
        *self.counts.lock().entry(ino).or_default() += 1;
        COUNTED
    }

    pub fn release(&self, ino: Ino, handle: FileHandle) {
        if handle != COUNTED {
            return;
        }
        let mut counts = self.counts.lock();
        if let Some(count @ 2..) = counts.remove(&ino) {
            counts.insert(ino, count - 1);
        }
        self.closed.notify_all();
    }

    /// It waits a moment, since the kernel tells of a `close` only after that has returned.
    pub fn is_open(&self, ino: Ino) -> bool {
        let mut counts = self.counts.lock();
        self.closed.wait_while_for(&mut counts, |counts| counts.contains_key(&ino), Duration::from_secs(1));
        counts.contains_key(&ino)
    }

    /// Returns once the daemon has their data, which `syncfs` does not wait for. Never call this while serving
    /// a request of their mount.
    pub fn write_back(&self, kernel: &Notifier) {
        let open: Vec<Ino> = self.counts.lock().keys().copied().collect();
        for ino in open {
            // It fails for a file that the kernel has forgotten meanwhile.
            let _ = kernel.inval_inode(INodeNo(ino.0), 0, 0);
        }
    }
}
