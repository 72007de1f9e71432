//! Time, chance and events. The simulator replaces the first two, which makes its runs repeatable.

use super::sync::Bell;
#[cfg(test)]
use super::sync::scheduler;
use crossbeam_channel::{Receiver, Sender};
use parking_lot::Mutex;
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant, SystemTime};

/// Twice the longest stall of a shingled disk, and several times a spin-up.
pub const DEFAULT_PATIENCE: Duration = Duration::from_secs(60);

/// Something that an operator may want to be told.
#[derive(Clone, Debug, serde::Serialize)]
pub struct Event {
    pub event: &'static str,
    pub node: Option<String>,
    pub message: String,
}

enum Clock {
    Real(Instant),
    #[cfg(test)]
    Simulated(Mutex<Duration>),
    #[cfg(test)]
    Scheduled,
}

/// Wake the background threads before their next round is due.
#[derive(Default)]
pub struct Bells {
    /// A segment was sealed.
    pub write: Bell,
    /// A checkpoint is wanted.
    pub commit: Bell,
    /// There may be space to give back.
    pub clean: Bell,
    /// There may be something to repair.
    pub repair: Bell,
}

pub struct Runtime {
    pub bells: Bells,
    clock: Clock,
    patience_ms: AtomicU64,
    rng: Mutex<fastrand::Rng>,
    events: (Sender<Event>, Receiver<Event>),
}

impl Runtime {
    pub fn real() -> Arc<Self> {
        Self::new(Clock::Real(Instant::now()), RandomState::new().hash_one(SystemTime::now()))
    }

    /// Under the scheduler it uses that one's threads and clock. Otherwise it has no threads: all work
    /// is done by the caller, and time passes only in `sleep`.
    #[cfg(test)]
    pub fn simulated(seed: u64) -> Arc<Self> {
        let clock =
            if scheduler::is_running() { Clock::Scheduled } else { Clock::Simulated(Mutex::default()) };
        Self::new(clock, seed)
    }

    fn new(clock: Clock, seed: u64) -> Arc<Self> {
        let rng = Mutex::new(fastrand::Rng::with_seed(seed));
        let patience_ms = AtomicU64::new(DEFAULT_PATIENCE.as_millis() as u64);
        Arc::new(Self {
            bells: Bells::default(),
            clock,
            patience_ms,
            rng,
            events: crossbeam_channel::bounded(256),
        })
    }

    pub fn is_real(&self) -> bool {
        matches!(self.clock, Clock::Real(_))
    }

    pub fn has_threads(&self) -> bool {
        match self.clock {
            #[cfg(test)]
            Clock::Simulated(_) => false,
            _ => true,
        }
    }

    /// Time since the start. It never goes back.
    pub fn now(&self) -> Duration {
        match &self.clock {
            Clock::Real(start) => start.elapsed(),
            #[cfg(test)]
            Clock::Simulated(now) => *now.lock(),
            #[cfg(test)]
            Clock::Scheduled => scheduler::now(),
        }
    }

    pub fn since(&self, earlier: Duration) -> Duration {
        self.now().saturating_sub(earlier)
    }

    /// Time since 1970.
    pub fn wall(&self) -> Duration {
        if self.is_real() { SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default() } else { self.now() }
    }

    pub fn sleep(&self, time: Duration) {
        match &self.clock {
            Clock::Real(_) => std::thread::sleep(time),
            #[cfg(test)]
            Clock::Simulated(now) => *now.lock() += time,
            #[cfg(test)]
            Clock::Scheduled => scheduler::wait(None, Some(time)),
        }
    }

    /// How long a node may show no progress before the volume goes on without it.
    pub fn patience(&self) -> Duration {
        Duration::from_millis(self.patience_ms.load(Relaxed))
    }

    pub fn set_patience(&self, patience: Duration) {
        self.patience_ms.store(patience.as_millis() as u64, Relaxed);
    }

    pub fn random(&self) -> u64 {
        self.rng.lock().u64(..)
    }

    /// Logs an event and queues it for the hook. A full queue drops it from the hook only.
    pub fn emit(&self, event: &'static str, node: Option<&str>, message: String) {
        tracing::warn!(event, node, detail = message);
        let _ = self.events.0.try_send(Event { event, node: node.map(str::to_owned), message });
    }

    pub fn events(&self) -> Receiver<Event> {
        self.events.1.clone()
    }
}
