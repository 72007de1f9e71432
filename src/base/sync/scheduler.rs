//! Runs threads one at a time, in an order that a seed decides, and in simulated time.
//!
//! Each thread is a coroutine. It gives way when it waits, and by chance at any lock or channel. Now
//! and then it is also held up there for a while, which opens the windows that races need. Time
//! passes only when no thread can run. `shuttle` has no clock, and much here depends on timeouts.

use super::Rank;
use corosensei::stack::DefaultStack;
use corosensei::{Coroutine, CoroutineResult, Yielder};
use std::cell::RefCell;
use std::collections::BTreeMap;
use std::mem::ManuallyDrop;
use std::time::Duration;

const STACK_BYTES: usize = 1 << 20;
/// A run that lasts longer is taken to hang. Timers would keep it going for ever.
const TIME_MAX: Duration = Duration::from_secs(3600);

#[derive(Clone, Copy)]
pub struct Held {
    pub address: usize,
    pub rank: Option<Rank>,
}

/// What a thread waits for: a `wake` of the key, the deadline, or whichever comes first.
#[derive(Clone, Copy, Debug)]
struct Waiting {
    key: Option<usize>,
    deadline: Option<Duration>,
}

struct Thread {
    name: String,
    /// `None` while it runs. It is never dropped unfinished, since that would run its destructors.
    coroutine: Option<ManuallyDrop<Coroutine<(), (), ()>>>,
    yielder: *const Yielder<(), ()>,
    waiting: Option<Waiting>,
    held: Vec<Held>,
}

struct Scheduler {
    rng: fastrand::Rng,
    now: Duration,
    threads: BTreeMap<u64, Thread>,
    spawned: u64,
    current: u64,
    /// At one in so many points a thread gives way, and is held up.
    switch_odds: u32,
    delay_odds: u32,
    contained_panics: usize,
}

thread_local! {
    static SCHEDULER: RefCell<Option<Scheduler>> = const { RefCell::new(None) };
    /// The locks of the thread that is running.
    static HELD: RefCell<Vec<Held>> = const { RefCell::new(Vec::new()) };
}

fn with<T>(act: impl FnOnce(&mut Scheduler) -> T) -> T {
    SCHEDULER.with_borrow_mut(|scheduler| act(scheduler.as_mut().expect("no scheduler is running")))
}

/// Removes the scheduler also when its run panics.
struct Installed;

impl Drop for Installed {
    fn drop(&mut self) {
        SCHEDULER.set(None);
        HELD.take();
    }
}

/// Runs `main` and all threads that it starts to their end. Panics if one does, or if they hang.
pub fn run(seed: u64, main: impl FnOnce() + 'static) {
    let mut rng = fastrand::Rng::with_seed(seed);
    let switch_odds = [2, 10, 50][rng.usize(..3)];
    let delay_odds = [100, 400, 2000][rng.usize(..3)];
    SCHEDULER.set(Some(Scheduler {
        rng,
        now: Duration::ZERO,
        threads: BTreeMap::new(),
        spawned: 0,
        current: 0,
        switch_odds,
        delay_odds,
        contained_panics: 0,
    }));
    let _installed = Installed;

    spawn("main", main);
    while let Some(mut coroutine) = with(Scheduler::choose) {
        HELD.set(with(|scheduler| std::mem::take(&mut scheduler.running().held)));
        let outcome = coroutine.resume(());
        if matches!(outcome, CoroutineResult::Return(())) {
            drop(ManuallyDrop::into_inner(coroutine));
            with(|scheduler| scheduler.threads.remove(&scheduler.current));
        } else {
            with(|scheduler| {
                let thread = scheduler.running();
                thread.coroutine = Some(coroutine);
                thread.held = HELD.take();
            });
        }
    }
    assert_eq!(take_contained_panics(), 0, "a job of a pool has panicked");
}

impl Scheduler {
    fn running(&mut self) -> &mut Thread {
        self.threads.get_mut(&self.current).unwrap()
    }

    /// Picks the next thread, after letting time pass if none can run. `None` when all have ended.
    fn choose(&mut self) -> Option<ManuallyDrop<Coroutine<(), (), ()>>> {
        let ready_at = |thread: &Thread| thread.waiting.map_or(Some(Duration::ZERO), |wait| wait.deadline);
        if self.threads.is_empty() {
            return None;
        }
        let earliest = self.threads.values().filter_map(ready_at).min().filter(|&at| at < TIME_MAX);
        self.now = self.now.max(earliest.unwrap_or_else(|| panic!("threads hang:{}", self.describe())));

        let is_ready = |thread: &Thread| ready_at(thread).is_some_and(|at| at <= self.now);
        let ready: Vec<u64> = self.threads.iter().filter(|(_, t)| is_ready(t)).map(|(id, _)| *id).collect();
        self.current = ready[self.rng.usize(..ready.len())];
        self.running().waiting = None;
        self.running().coroutine.take()
    }

    fn describe(&self) -> String {
        let line = |thread: &Thread| {
            let ranks: Vec<_> = thread.held.iter().map(|lock| lock.rank).collect();
            format!("\n  {} holds {ranks:?}, and is {:?}", thread.name, thread.waiting)
        };
        self.threads.values().map(line).collect()
    }

    /// Whether to give way here, and for how long.
    fn interruption(&mut self) -> Option<Duration> {
        if self.rng.u32(..self.delay_odds) == 0 {
            let longest_ms = [5, 50, 500][self.rng.usize(..3)];
            return Some(Duration::from_millis(self.rng.u64(..longest_ms)));
        }
        (self.rng.u32(..self.switch_odds) == 0).then_some(Duration::ZERO)
    }
}

pub fn is_running() -> bool {
    SCHEDULER.with_borrow(Option::is_some)
}

pub fn now() -> Duration {
    with(|scheduler| scheduler.now)
}

pub fn spawn(name: &str, work: impl FnOnce() + 'static) {
    let stack = DefaultStack::new(STACK_BYTES).unwrap();
    let coroutine = Coroutine::with_stack(stack, |yielder: &Yielder<(), ()>, ()| {
        with(|scheduler| scheduler.running().yielder = yielder);
        work();
    });
    let thread = Thread {
        name: name.to_owned(),
        coroutine: Some(ManuallyDrop::new(coroutine)),
        yielder: std::ptr::null(),
        waiting: None,
        held: Vec::new(),
    };
    with(|scheduler| {
        scheduler.spawned += 1;
        scheduler.threads.insert(scheduler.spawned, thread);
    });
}

/// Lets other threads run until `key` is woken or `limit` has passed.
pub fn wait(key: Option<usize>, limit: Option<Duration>) {
    let yielder = with(|scheduler| {
        let deadline = limit.map(|limit| scheduler.now + limit);
        scheduler.running().waiting = Some(Waiting { key, deadline });
        scheduler.running().yielder
    });
    // SAFETY: it was stored by the coroutine that is running, and lives as long as that does.
    unsafe { &*yielder }.suspend(());
}

/// Makes the threads that wait for `key` ready. None of them runs before the caller gives way.
pub fn wake(key: usize) {
    SCHEDULER.with_borrow_mut(|scheduler| {
        for thread in scheduler.iter_mut().flat_map(|scheduler| scheduler.threads.values_mut()) {
            thread.waiting.take_if(|waiting| waiting.key == Some(key));
        }
    });
}

/// A point at which the scheduler, if there is one, may run other threads.
pub fn preempt() {
    if is_running()
        && !std::thread::panicking()
        && let Some(delay) = with(Scheduler::interruption)
    {
        wait(None, Some(delay));
    }
}

pub fn with_held(act: impl FnOnce(&mut Vec<Held>)) {
    HELD.with_borrow_mut(act);
}

pub fn note_contained_panic() {
    if is_running() {
        with(|scheduler| scheduler.contained_panics += 1);
    }
}

/// For a test that makes jobs panic on purpose.
pub fn take_contained_panics() -> usize {
    with(|scheduler| std::mem::take(&mut scheduler.contained_panics))
}

#[test]
#[should_panic = "threads hang"]
fn a_deadlock_fails_the_run() {
    use std::sync::Arc;
    for seed in 0..50 {
        run(seed, || {
            let locks = Arc::new([super::Mutex::new(()), super::Mutex::new(())]);
            let other = Arc::clone(&locks);
            spawn("other", move || drop((other[0].lock(), other[1].lock())));
            drop((locks[1].lock(), locks[0].lock()));
        });
    }
}
