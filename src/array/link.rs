//! Calling nodes in parallel, on threads of their own, so that one that hangs stops nobody.

use super::MemberId;
use crate::base::Runtime;
use crate::base::pool::Pool;
use crate::node::{GONE, Node, Space};
use crossbeam_channel::{Receiver, Sender};
use parking_lot::Mutex;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

/// How long a node that cannot be done without is waited for.
pub const PATIENCE_MAX: Duration = Duration::from_secs(30);
const THREADS_MAX: usize = 32;

/// A location, whatever is found there.
pub struct Place {
    pub node: Arc<dyn Node>,
    pub pool: Pool,
    /// The latest measurement, with its number in the order of all measurements.
    pub space: Mutex<Option<(u64, Space)>>,
    /// When the probe that is still running was started.
    pub probed_since: Mutex<Option<Duration>>,
}

impl Place {
    pub fn new(runtime: &Runtime, node: Arc<dyn Node>) -> Arc<Self> {
        Arc::new(Self {
            node,
            pool: Pool::new(runtime, "node", THREADS_MAX),
            space: Mutex::default(),
            probed_since: Mutex::default(),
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

    /// How long a call that moves `bytes` may take before the node counts as slow.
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
    /// Until this time, in milliseconds, reads go around it.
    pub slow_until_ms: AtomicU64,
}

impl Link {
    pub fn is_shunned(&self, runtime: &Runtime) -> bool {
        self.slow_until_ms.load(Relaxed) > runtime.now().as_millis() as u64
    }

    /// Makes reads avoid it for a while.
    pub fn shun(&self, runtime: &Runtime) {
        self.slow_until_ms.store(runtime.now().as_millis() as u64 + 10_000, Relaxed);
    }
}

/// Calls in flight.
pub struct Calls<T> {
    results: Vec<Option<T>>,
    sender: Sender<(usize, T)>,
    receiver: Receiver<(usize, T)>,
}

impl<T: Send + 'static> Calls<T> {
    pub fn new() -> Self {
        let (sender, receiver) = crossbeam_channel::unbounded();
        Self { results: Vec::new(), sender, receiver }
    }

    pub fn start(&mut self, place: &Arc<Place>, call: impl FnOnce(&Place) -> T + Send + 'static) {
        let (index, sender, own) = (self.results.len(), self.sender.clone(), Arc::clone(place));
        self.results.push(None);
        place.pool.spawn(move || call(&own), move |result| drop(sender.send((index, result))));
    }

    /// Waits for all, but for at most `limit`, and for at most `grace` once `enough` says so.
    /// Returns the results in the order of starting, with `None` for those that are late.
    pub fn finish(
        mut self,
        limit: Duration,
        grace: Duration,
        enough: impl Fn(&[Option<T>]) -> bool,
    ) -> Vec<Option<T>> {
        let start = Instant::now();
        let (mut deadline, mut lenient) = (start + limit, true);
        for _ in 0..self.results.len() {
            let Ok((index, result)) = self.receiver.recv_deadline(deadline) else { break };
            self.results[index] = Some(result);
            if lenient && enough(&self.results) {
                // When all nodes are slow, the last is not to blame.
                deadline = deadline.min(Instant::now() + grace + start.elapsed());
                lenient = false;
            }
        }
        self.results
    }

    pub fn finish_within(self, limit: Duration) -> Vec<Option<T>> {
        self.finish(limit, limit, |_| false)
    }
}

impl<T: Send + 'static> Calls<io::Result<T>> {
    pub fn start_linked(
        &mut self,
        link: &Arc<Link>,
        call: impl FnOnce(&Place) -> io::Result<T> + Send + 'static,
    ) {
        let own = Arc::clone(link);
        self.start(&link.place, move |place| {
            if own.cut.load(Relaxed) { Err(io::Error::new(GONE, "it was set aside")) } else { call(place) }
        });
    }
}

/// The members whose calls, one per link, have returned without an error.
pub fn succeeded<T>(links: &[Arc<Link>], results: &[Option<io::Result<T>>]) -> u64 {
    let done = links.iter().zip(results).filter(|(_, result)| matches!(result, Some(Ok(_))));
    crate::code::mask(done.map(|(link, _)| link.member.into()))
}

/// One call, waited for patiently.
pub fn call<T: Send + 'static>(
    place: &Arc<Place>,
    call: impl FnOnce(&Place) -> io::Result<T> + Send + 'static,
) -> io::Result<T> {
    let mut calls = Calls::new();
    calls.start(place, call);
    calls.finish_within(PATIENCE_MAX).pop().flatten().unwrap_or_else(|| Err(late()))
}

pub fn detach(place: &Arc<Place>) {
    let mut calls = Calls::new();
    calls.start(place, |place| place.node.detach());
    calls.finish_within(place.allowance(0));
}

pub fn late() -> io::Error {
    io::Error::new(io::ErrorKind::TimedOut, "it does not answer in time")
}
