//! The primitives of the program.

use super::Rank;
use std::panic::{AssertUnwindSafe, catch_unwind};

pub use crossbeam_channel::{Receiver, Sender, unbounded as channel};
pub use parking_lot::{Condvar, Mutex, MutexGuard, RwLock, RwLockWriteGuard};

pub fn mutex<T>(_rank: Rank, value: T) -> Mutex<T> {
    Mutex::new(value)
}

pub fn rw_lock<T>(_rank: Rank, value: T) -> RwLock<T> {
    RwLock::new(value)
}

pub fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> std::io::Result<()> {
    std::thread::Builder::new().name(name.to_owned()).spawn(work).map(drop)
}

/// Runs `job`, and goes on if it panics. The panic has been reported by then.
pub fn contain_panic(job: impl FnOnce()) {
    let _ = catch_unwind(AssertUnwindSafe(job));
}

/// Runs `own` on this thread and `help` on as many of `helpers` more as can be had, and waits for all.
pub fn side_by_side(helpers: usize, help: &(dyn Fn() + Sync), own: impl FnOnce()) {
    std::thread::scope(|scope| {
        for _ in 0..helpers {
            let _ = std::thread::Builder::new().spawn_scoped(scope, help);
        }
        own();
    });
}
