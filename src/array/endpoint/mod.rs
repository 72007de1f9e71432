//! One node: its threads, timeouts and counters, what it holds, and labelling or erasing it.

pub mod attachment;
pub mod calls;
pub mod contents;
pub mod setup;

use crate::base::Runtime;
use crate::base::pool::Pool;
use crate::base::sync::Mutex;
use crate::node::{Node, Space};
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

const THREADS_MAX: usize = 32;

/// A location, whatever is found there. Any call to its node may hang, so all run on its own threads.
pub struct Endpoint {
    node: Arc<dyn Node>,
    runtime: Arc<Runtime>,
    threads: Pool,
    measurement: Mutex<Option<Measurement>>,
    progress: Mutex<Progress>,
}

#[derive(Clone, Copy)]
pub struct Measurement {
    /// Higher for one that was begun later, on whichever node.
    pub order: u64,
    pub space: Space,
}

/// The node's count of finished steps, and when it was first seen at that.
#[derive(Default)]
struct Progress {
    steps: u64,
    seen_at: Duration,
}

impl Endpoint {
    pub fn new(runtime: &Arc<Runtime>, node: Arc<dyn Node>) -> Arc<Self> {
        Arc::new(Self {
            node,
            runtime: Arc::clone(runtime),
            threads: Pool::new(runtime, "node", THREADS_MAX),
            measurement: Mutex::default(),
            progress: Mutex::default(),
        })
    }

    pub fn node(&self) -> &Arc<dyn Node> {
        &self.node
    }

    pub fn threads(&self) -> &Pool {
        &self.threads
    }

    pub fn location(&self) -> &str {
        self.node.location()
    }

    pub fn is_remote(&self) -> bool {
        self.node.is_remote()
    }

    /// Whether a call to the node is queued or has not returned.
    pub fn is_busy(&self) -> bool {
        self.threads.unfinished() > 0
    }

    /// Asks the node for its space. Call it on the endpoint's own threads.
    pub fn measure(&self) -> io::Result<()> {
        static ORDER: AtomicU64 = AtomicU64::new(0);
        let order = ORDER.fetch_add(1, Relaxed);
        let space = self.node.space()?;
        *self.measurement.lock() = space.map(|space| Measurement { order, space });
        Ok(())
    }

    /// `None` before the first, and for a node without a limit.
    pub fn last_measurement(&self) -> Option<Measurement> {
        *self.measurement.lock()
    }

    /// When the node was last seen to finish a step of a write, or a store to move bytes.
    pub fn last_progress(&self) -> Duration {
        let steps = self.node.progress();
        let mut progress = self.progress.lock();
        if progress.steps != steps {
            *progress = Progress { steps, seen_at: self.runtime.now() };
        }
        progress.seen_at
    }

    /// How long a call that moves `bytes` may take before reads go around the node.
    pub fn allowance(&self, bytes: u64) -> Duration {
        let base_ms = if self.is_remote() { 4000 } else { 1000 };
        Duration::from_millis(base_ms + bytes / 8192)
    }
}
