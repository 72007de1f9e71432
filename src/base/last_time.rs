//! Remembering when something last happened.

use crate::base::Runtime;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

/// The time at which something last happened. It is set too often for a lock.
pub struct LastTime {
    runtime: Arc<Runtime>,
    millis: AtomicU64,
}

impl LastTime {
    pub fn new(runtime: &Arc<Runtime>) -> Self {
        Self { runtime: Arc::clone(runtime), millis: AtomicU64::new(0) }
    }

    fn now_millis(&self) -> u64 {
        self.runtime.now().as_millis() as u64
    }

    pub fn set_now(&self) {
        self.millis.store(self.now_millis(), Relaxed);
    }

    pub fn elapsed(&self) -> Duration {
        Duration::from_millis(self.now_millis().saturating_sub(self.millis.load(Relaxed)))
    }
}
