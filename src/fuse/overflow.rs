//! Keeping threads free for reads while writes and syncs wait for a slow node.

use crate::base::Runtime;
use crate::base::pool::Pool;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

const THREADS_MAX: usize = 32;

/// Lets only some of the listening threads take requests that may wait long. Further ones go to
/// threads of their own. Each has a caller who waits, which bounds their number.
pub struct Overflow {
    free_permits: AtomicUsize,
    pool: Pool,
}

/// The right to wait on a listening thread, until it is dropped.
pub struct Permit<'a>(&'a Overflow);

impl Overflow {
    pub fn new(runtime: &Runtime, permits: usize) -> Self {
        Self { free_permits: AtomicUsize::new(permits), pool: Pool::new(runtime, "waiting", THREADS_MAX) }
    }

    pub fn permit(&self) -> Option<Permit<'_>> {
        self.free_permits
            .fetch_update(Relaxed, Relaxed, |free| free.checked_sub(1))
            .ok()
            .map(|_| Permit(self))
    }

    /// For a request that got no permit.
    pub fn serve(&self, request: impl FnOnce() + Send + 'static) {
        self.pool.spawn(request, drop);
    }
}

impl Drop for Permit<'_> {
    fn drop(&mut self) {
        self.0.free_permits.fetch_add(1, Relaxed);
    }
}
