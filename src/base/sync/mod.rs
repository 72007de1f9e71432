//! Locks, channels and threads for everything that the simulator runs.
//!
//! In the program they are those of `parking_lot`, `crossbeam` and `std`. In tests they also check
//! the [lock order](Rank), and obey the seeded scheduler if one is running.

#[cfg(test)]
mod checked;
#[cfg(not(test))]
mod native;
mod order;
#[cfg(test)]
pub mod scheduler;

#[cfg(test)]
pub use checked::*;
#[cfg(not(test))]
pub use native::*;
pub use order::Rank;

use std::sync::OnceLock;
use std::time::Duration;

/// Wakes a background thread before its next round is due.
#[derive(Default)]
pub struct Bell {
    rung: Mutex<bool>,
    wake: Condvar,
}

impl Bell {
    pub fn ring(&self) {
        *self.rung.lock() = true;
        self.wake.notify_all();
    }

    pub fn wait(&self, at_most: Duration) {
        let mut rung = self.rung.lock();
        if !*rung {
            self.wake.wait_for(&mut rung, at_most);
        }
        *rung = false;
    }
}

/// A value that its first user computes while the others wait.
pub struct Once<T> {
    computing: Mutex<()>,
    value: OnceLock<T>,
}

impl<T> Once<T> {
    pub fn new(rank: Rank) -> Self {
        Self { computing: mutex(rank, ()), value: OnceLock::new() }
    }

    pub fn get_or_init(&self, compute: impl FnOnce() -> T) -> &T {
        self.value.get().unwrap_or_else(|| {
            let _computing = self.computing.lock();
            self.value.get_or_init(compute)
        })
    }
}
