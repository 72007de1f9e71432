//! Holding long work back for the rate limit and for foreground work, and ending it.

use super::catalog::Catalog;
use crate::base::{Error, Result, Runtime};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

/// The volume counts as in use for this long after a request.
const BUSY: Duration = Duration::from_millis(200);

pub struct Pacer {
    runtime: Arc<Runtime>,
    catalog: Arc<dyn Catalog>,
    rate_limit: AtomicU64,
    is_stopping: AtomicBool,
}

impl Pacer {
    pub(super) fn new(runtime: &Arc<Runtime>, catalog: &Arc<dyn Catalog>) -> Self {
        Self {
            runtime: Arc::clone(runtime),
            catalog: Arc::clone(catalog),
            rate_limit: AtomicU64::new(0),
            is_stopping: AtomicBool::new(false),
        }
    }

    /// The most bytes per second to read from the nodes.
    pub fn rate_limit(&self) -> Option<u64> {
        Some(self.rate_limit.load(Relaxed)).filter(|&rate| rate > 0)
    }

    /// 0 stands for no limit.
    pub fn set_rate_limit(&self, bytes_per_second: u64) {
        self.rate_limit.store(bytes_per_second, Relaxed);
    }

    /// Makes all long work end soon.
    pub fn stop(&self) {
        self.is_stopping.store(true, Relaxed);
    }

    pub fn is_stopping(&self) -> bool {
        self.is_stopping.load(Relaxed)
    }

    pub(super) fn ensure_running(&self) -> Result<()> {
        if self.is_stopping() {
            return Err(Error::Refused(
                "the volume is being unmounted; mount it and run this again".to_owned(),
            ));
        }
        Ok(())
    }

    fn is_in_use(&self) -> bool {
        self.catalog.idle_for() <= BUSY
    }

    pub(super) fn allows_full_speed(&self) -> bool {
        self.rate_limit().is_none() && !self.is_in_use()
    }

    /// Waits after work that began at `started` and read `bytes`. Hold no pin meanwhile.
    pub(super) fn pause_after(&self, started: Duration, bytes: u64) {
        let worked = self.runtime.since(started);
        // Worked out anew each time, so that a new limit takes effect at once.
        while !self.is_stopping() {
            let for_limit = Duration::from_millis(self.rate_limit().map_or(0, |rate| bytes * 1000 / rate));
            // Foreground work gets three quarters of the time.
            let for_others = if self.is_in_use() { 4 * worked } else { Duration::ZERO };
            let left = for_limit.max(for_others).saturating_sub(self.runtime.since(started));
            if left.is_zero() {
                return;
            }
            self.runtime.sleep(left.min(Duration::from_millis(50)));
        }
    }
}
