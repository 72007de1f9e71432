//! A node at its location, and a member for as long as it stays attached there.

use super::MemberId;
use super::MemberSet;
use super::sight::Sight;
use crate::base::Runtime;
use crate::base::pool::Pool;
use crate::base::sync::Mutex;
use crate::node::{Node, Space};
use std::io;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::Duration;

/// How long reads go around a node after it has lagged.
const AVOID_FOR: Duration = Duration::from_secs(10);
const THREADS_MAX: usize = 32;

/// A location, whatever is found there.
pub struct Place {
    pub node: Arc<dyn Node>,
    pub runtime: Arc<Runtime>,
    pub pool: Pool,
    /// The latest measurement, with its number in the order of all measurements.
    pub space: Mutex<Option<(u64, Space)>>,
    /// When the probe that is still running was started.
    pub probed_since: Mutex<Option<Duration>>,
    /// What the last probe saw, until it is acted on. A slow node answers after its probe is over.
    pub seen: Mutex<Option<Sight>>,
    /// The node's count of finished steps, and when it was first seen at that.
    progress: Mutex<(u64, Duration)>,
}

impl Place {
    pub fn new(runtime: &Arc<Runtime>, node: Arc<dyn Node>) -> Arc<Self> {
        Arc::new(Self {
            node,
            runtime: Arc::clone(runtime),
            pool: Pool::new(runtime, "node", THREADS_MAX),
            space: Mutex::default(),
            probed_since: Mutex::default(),
            seen: Mutex::default(),
            progress: Mutex::default(),
        })
    }

    pub fn location(&self) -> &str {
        self.node.location()
    }

    /// Call on the place's own threads.
    pub fn measure(&self) -> io::Result<()> {
        static ORDER: AtomicU64 = AtomicU64::new(0);
        let order = ORDER.fetch_add(1, Relaxed);
        let space = self.node.space()?;
        *self.space.lock() = space.map(|space| (order, space));
        Ok(())
    }

    /// When the node was last seen to finish a step of a write.
    pub fn advanced_at(&self) -> Duration {
        let (steps, mut seen) = (self.node.progress(), self.progress.lock());
        if seen.0 != steps {
            *seen = (steps, self.runtime.now());
        }
        seen.1
    }

    /// How long a call that moves `bytes` may take before reads go around the node.
    pub fn allowance(&self, bytes: u64) -> Duration {
        let base = if self.node.is_remote() { 4000 } else { 1000 };
        Duration::from_millis(base + bytes / 8192)
    }
}

/// Counted from the start of the mount.
#[derive(Default)]
pub struct Counters {
    pub read_errors: AtomicU64,
    pub write_errors: AtomicU64,
    pub checksum_errors: AtomicU64,
    pub repair_bytes_read: AtomicU64,
    pub repair_bytes_written: AtomicU64,
}

/// A member, for as long as it stays attached at one place.
pub struct Link {
    pub member: MemberId,
    pub place: Arc<Place>,
    pub counters: Arc<Counters>,
    /// The count of changes in membership when it was attached.
    pub since: u64,
    /// Calls that have not started yet never will.
    pub cut: AtomicBool,
    /// Whether the node no longer plays `member`. It is then only read, where the members lack something.
    pub is_former: bool,
    lag: Mutex<Lag>,
}

#[derive(Default)]
struct Lag {
    /// Reads go around the node until then.
    avoid_until: Duration,
    /// A read that nobody waits for any more, and since when. The read holds the token until it returns.
    abandoned: Option<(Weak<()>, Duration)>,
}

pub fn members_of(links: &[Arc<Link>]) -> MemberSet {
    links.iter().map(|link| link.member).collect()
}

impl Link {
    pub fn new(member: MemberId, place: Arc<Place>, counters: Arc<Counters>, since: u64) -> Self {
        Self { member, place, counters, since, cut: false.into(), is_former: false, lag: Mutex::default() }
    }

    pub fn former(member: MemberId, place: Arc<Place>) -> Self {
        Self { is_former: true, ..Self::new(member, place, Arc::default(), 0) }
    }

    /// Whether reads should go around it.
    pub fn is_lagging(&self) -> bool {
        let avoid_until = self.lag.lock().avoid_until;
        avoid_until > self.place.runtime.now() || self.stuck_since().is_some()
    }

    pub fn note_lag(&self) {
        self.lag.lock().avoid_until = self.place.runtime.now() + AVOID_FOR;
    }

    /// Notes that the read which holds `token` was given up on.
    pub fn note_abandoned(&self, token: Weak<()>) {
        self.note_lag();
        if self.stuck_since().is_none() {
            self.lag.lock().abandoned = Some((token, self.place.runtime.now()));
        }
    }

    /// When a read that has still not returned was given up on.
    pub fn stuck_since(&self) -> Option<Duration> {
        let lag = self.lag.lock();
        let (token, since) = lag.abandoned.as_ref()?;
        (token.strong_count() > 0).then_some(*since)
    }
}
