//! The primitives of the tests. Under the scheduler, each use of one is a point at which another
//! thread may run, and waiting is done in simulated time.

use super::Rank;
use super::scheduler::{self, Held};
use crossbeam_channel::{RecvError, RecvTimeoutError, SendError, TryRecvError};
use parking_lot::lock_api::{self, RawRwLock as _};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::Duration;

pub type Mutex<T> = lock_api::Mutex<RawLock, T>;
pub type MutexGuard<'a, T> = lock_api::MutexGuard<'a, RawLock, T>;
pub type RwLock<T> = lock_api::RwLock<RawLock, T>;
pub type RwLockWriteGuard<'a, T> = lock_api::RwLockWriteGuard<'a, RawLock, T>;

pub fn mutex<T>(rank: Rank, value: T) -> Mutex<T> {
    Mutex::from_raw(RawLock::new(Some(rank)), value)
}

pub fn rw_lock<T>(rank: Rank, value: T) -> RwLock<T> {
    RwLock::from_raw(RawLock::new(Some(rank)), value)
}

pub fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> std::io::Result<()> {
    if scheduler::is_running() {
        scheduler::spawn(name, work);
        return Ok(());
    }
    std::thread::Builder::new().name(name.to_owned()).spawn(work).map(drop)
}

/// Runs `job`, and goes on if it panics. A scheduled run still fails, unless it expects that.
pub fn contain_panic(job: impl FnOnce()) {
    if catch_unwind(AssertUnwindSafe(job)).is_err() {
        scheduler::note_contained_panic();
    }
}

/// Runs `own` on this thread and `help` on `helpers` more, which only the scheduler has, and waits for all.
pub fn side_by_side(helpers: usize, help: &(dyn Fn() + Sync), own: impl FnOnce()) {
    // SAFETY: the helpers have ended when this returns. A panic ends the run, and they never resume.
    let help = unsafe { std::mem::transmute::<&dyn Fn(), &'static dyn Fn()>(help) };
    let (running, ended) = channel::<()>();
    for running in std::iter::repeat_n(running, helpers) {
        scheduler::spawn("helper", move || {
            help();
            drop(running);
        });
    }
    own();
    ended.recv().unwrap_err();
}

fn address<T>(of: &T) -> usize {
    std::ptr::from_ref(of).addr()
}

pub struct RawLock {
    inner: parking_lot::RawRwLock,
    rank: Option<Rank>,
}

impl RawLock {
    const fn new(rank: Option<Rank>) -> Self {
        Self { inner: parking_lot::RawRwLock::INIT, rank }
    }

    fn acquire(&self, attempt: impl Fn() -> bool, wait: impl FnOnce()) {
        scheduler::with_held(|held| {
            for other in held {
                assert!(other.address != address(self), "the lock {:?} is taken twice", self.rank);
                let is_in_order = self.rank.is_none_or(|rank| other.rank.is_some_and(|other| other < rank));
                assert!(is_in_order, "the lock {:?} is taken under {:?}", self.rank, other.rank);
            }
        });
        if scheduler::is_running() {
            scheduler::preempt();
            while !attempt() {
                scheduler::wait(Some(address(self)), None);
            }
        } else {
            wait();
        }
        self.note_held();
    }

    fn try_acquire(&self, attempt: impl Fn() -> bool) -> bool {
        scheduler::preempt();
        attempt().then(|| self.note_held()).is_some()
    }

    fn note_held(&self) {
        scheduler::with_held(|held| held.push(Held { address: address(self), rank: self.rank }));
    }

    fn note_released(&self) {
        scheduler::with_held(|held| held.retain(|lock| lock.address != address(self)));
        scheduler::wake(address(self));
    }
}

// SAFETY: every method takes or releases the inner lock in the mode that its name says.
unsafe impl lock_api::RawRwLock for RawLock {
    const INIT: Self = Self::new(None);
    type GuardMarker = lock_api::GuardNoSend;

    fn lock_shared(&self) {
        self.acquire(|| self.inner.try_lock_shared(), || self.inner.lock_shared());
    }

    fn try_lock_shared(&self) -> bool {
        self.try_acquire(|| self.inner.try_lock_shared())
    }

    unsafe fn unlock_shared(&self) {
        // SAFETY: the caller holds it shared.
        unsafe { self.inner.unlock_shared() };
        self.note_released();
    }

    fn lock_exclusive(&self) {
        self.acquire(|| self.inner.try_lock_exclusive(), || self.inner.lock_exclusive());
    }

    fn try_lock_exclusive(&self) -> bool {
        self.try_acquire(|| self.inner.try_lock_exclusive())
    }

    unsafe fn unlock_exclusive(&self) {
        // SAFETY: the caller holds it alone.
        unsafe { self.inner.unlock_exclusive() };
        self.note_released();
    }
}

// SAFETY: a lock that is only ever taken exclusively is a mutex.
unsafe impl lock_api::RawMutex for RawLock {
    const INIT: Self = Self::new(None);
    type GuardMarker = lock_api::GuardNoSend;

    fn lock(&self) {
        self.lock_exclusive();
    }

    fn try_lock(&self) -> bool {
        self.try_lock_exclusive()
    }

    unsafe fn unlock(&self) {
        // SAFETY: the caller holds it.
        unsafe { self.unlock_exclusive() };
    }
}

#[derive(Default)]
pub struct Condvar {
    notifications: parking_lot::Mutex<u64>,
    notified: parking_lot::Condvar,
}

impl Condvar {
    pub fn notify_all(&self) {
        *self.notifications.lock() += 1;
        self.notified.notify_all();
        scheduler::wake(address(self));
    }

    pub fn wait<T>(&self, guard: &mut MutexGuard<T>) {
        self.wait_at_most(guard, None);
    }

    pub fn wait_for<T>(&self, guard: &mut MutexGuard<T>, limit: Duration) {
        self.wait_at_most(guard, Some(limit));
    }

    fn wait_at_most<T>(&self, guard: &mut MutexGuard<T>, limit: Option<Duration>) {
        let before = *self.notifications.lock();
        MutexGuard::unlocked(guard, || {
            // Unlocking lets no other scheduled thread run, so no notification is missed.
            if scheduler::is_running() {
                return scheduler::wait(Some(address(self)), limit);
            }
            let is_quiet = |count: &mut u64| *count == before;
            let limit = limit.unwrap_or(Duration::MAX);
            self.notified.wait_while_for(&mut self.notifications.lock(), is_quiet, limit);
        });
    }
}

/// Each end of a channel has one. Its address is what receivers wait on.
#[derive(Clone, Default)]
struct Signal(Arc<u8>);

impl Signal {
    fn key(&self) -> usize {
        address(&*self.0)
    }
}

/// Receivers must notice that the last sender is gone.
impl Drop for Signal {
    fn drop(&mut self) {
        scheduler::wake(self.key());
    }
}

pub struct Sender<T>(crossbeam_channel::Sender<T>, Signal);
pub struct Receiver<T>(crossbeam_channel::Receiver<T>, Signal);

pub fn channel<T>() -> (Sender<T>, Receiver<T>) {
    let ((sender, receiver), signal) = (crossbeam_channel::unbounded(), Signal::default());
    (Sender(sender, signal.clone()), Receiver(receiver, signal))
}

impl<T> Clone for Sender<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone(), self.1.clone())
    }
}

impl<T> Clone for Receiver<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone(), self.1.clone())
    }
}

impl<T> Sender<T> {
    pub fn send(&self, value: T) -> Result<(), SendError<T>> {
        scheduler::preempt();
        scheduler::wake(self.1.key());
        self.0.send(value)
    }
}

impl<T> Receiver<T> {
    pub fn recv(&self) -> Result<T, RecvError> {
        if scheduler::is_running() { self.recv_until(None).map_err(|_| RecvError) } else { self.0.recv() }
    }

    pub fn recv_timeout(&self, limit: Duration) -> Result<T, RecvTimeoutError> {
        if scheduler::is_running() {
            self.recv_until(Some(scheduler::now() + limit))
        } else {
            self.0.recv_timeout(limit)
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = T> {
        std::iter::from_fn(|| self.recv().ok())
    }

    fn recv_until(&self, deadline: Option<Duration>) -> Result<T, RecvTimeoutError> {
        loop {
            let left = deadline.map(|deadline| deadline.saturating_sub(scheduler::now()));
            match self.0.try_recv() {
                Ok(value) => return Ok(value),
                Err(TryRecvError::Disconnected) => return Err(RecvTimeoutError::Disconnected),
                Err(TryRecvError::Empty) if left == Some(Duration::ZERO) => {
                    return Err(RecvTimeoutError::Timeout);
                }
                Err(TryRecvError::Empty) => scheduler::wait(Some(self.1.key()), left),
            }
        }
    }
}

#[test]
#[should_panic = "the lock Some(Committer) is taken under Some(State)"]
fn locks_that_are_taken_out_of_order_fail_a_test() {
    let (state, committer) = (rw_lock(Rank::State, ()), mutex(Rank::Committer, ()));
    let _both = (state.read(), committer.lock());
}

#[test]
#[should_panic = "taken twice"]
fn a_lock_that_is_read_twice_fails_a_test() {
    let lock = RwLock::new(());
    let _both = (lock.read(), lock.read());
}
