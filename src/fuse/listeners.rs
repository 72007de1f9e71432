//! Which threads listen for the kernel's next request.
//!
//! All do, unless one program sends one request after the other. Waking a cold thread then costs
//! more than serving the request. So one thread serves them all and polls for the next, and the
//! others stand by until requests overlap, or one takes long.

use crate::base::adaptive::{AdaptiveSwitch, poll};
use parking_lot::{Condvar, Mutex, MutexGuard};
use std::time::{Duration, Instant};

/// How often those who stand by make sure that requests are still being served.
const WATCH: Duration = Duration::from_millis(2);

struct State {
    /// That one thread is enough, and that the next request comes soon.
    alone: AdaptiveSwitch,
    polling: AdaptiveSwitch,
    caller: u32,
    serving: usize,
    served: u64,
    standing_by: usize,
    is_watched: bool,
    recalls: u64,
}

pub struct Listeners {
    threads: usize,
    /// Says whether a request is waiting.
    pending: Box<dyn Fn() -> bool + Send + Sync>,
    state: Mutex<State>,
    recalled: Condvar,
}

/// Held while a request is served. Dropping it returns once the thread is to listen again.
pub struct Serving<'a>(&'a Listeners);

impl Listeners {
    pub fn new(threads: usize, pending: impl Fn() -> bool + Send + Sync + 'static) -> Self {
        let (alone, polling) = (AdaptiveSwitch::new(), AdaptiveSwitch::new());
        let state = State {
            alone,
            polling,
            caller: 0,
            serving: 0,
            served: 0,
            standing_by: 0,
            is_watched: false,
            recalls: 0,
        };
        Self { threads, pending: Box::new(pending), state: Mutex::new(state), recalled: Condvar::new() }
    }

    /// `caller` is the thread that sent the request, or 0 if none waits for it or it is not known.
    pub fn begin_request(&self, caller: u32) -> Serving<'_> {
        let mut state = self.state.lock();
        state.serving += 1;
        let same_caller = caller == 0 || std::mem::replace(&mut state.caller, caller) == caller;
        if state.standing_by > 0 && !state.alone.record(same_caller && !(self.pending)()) {
            self.recall(&mut state);
        }
        Serving(self)
    }

    fn end_request(&self) {
        let mut state = self.state.lock();
        (state.serving, state.served) = (state.serving - 1, state.served + 1);
        if state.serving > 0 || !state.alone.is_on() {
            return;
        }
        if state.standing_by + 1 < self.threads {
            self.stand_by(&mut state);
        } else if state.polling.is_on() {
            let start = Instant::now();
            let came = MutexGuard::unlocked(&mut state, || {
                // The caller may have been woken on this very processor.
                std::thread::yield_now();
                poll(&self.pending)
            });
            if start.elapsed() > WATCH / 2 {
                // Other programs want the processor, and a sleeper gets it back sooner.
                state.polling.switch_off();
            } else {
                state.polling.record(came);
            }
        }
    }

    /// One of those who stand by keeps watch, and goes to listen when a request takes long, so that holds up no
    /// other. The rest stay: a program that syncs now and then is still a single caller.
    fn stand_by(&self, state: &mut MutexGuard<State>) {
        let recalls = state.recalls;
        state.standing_by += 1;
        while state.recalls == recalls {
            if state.is_watched {
                self.recalled.wait(state);
                continue;
            }
            let served = state.served;
            state.is_watched = true;
            let has_waited = self.recalled.wait_for(state, WATCH).timed_out();
            state.is_watched = false;
            if state.recalls != recalls || has_waited && state.served == served {
                state.standing_by -= usize::from(state.recalls == recalls);
                self.recalled.notify_one();
                return;
            }
        }
    }

    fn recall(&self, state: &mut State) {
        (state.standing_by, state.recalls) = (0, state.recalls + 1);
        self.recalled.notify_all();
    }
}

impl Drop for Serving<'_> {
    fn drop(&mut self) {
        self.0.end_request();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crossbeam_channel::{Sender, bounded, unbounded};
    use std::sync::Arc;

    type Request = Box<dyn FnOnce() + Send>;
    const LIMIT: Duration = Duration::from_secs(20);

    fn serve(threads: usize) -> (Arc<Listeners>, Sender<Request>) {
        let (sender, requests) = unbounded::<Request>();
        let waiting = requests.clone();
        let listeners = Arc::new(Listeners::new(threads, move || !waiting.is_empty()));
        for _ in 0..threads {
            let (listeners, requests) = (Arc::clone(&listeners), requests.clone());
            std::thread::spawn(move || {
                for request in requests {
                    let _serving = listeners.begin_request(1);
                    request();
                }
            });
        }
        (listeners, sender)
    }

    #[test]
    fn requests_that_block_hold_up_no_other() {
        let (listeners, requests) = serve(4);
        for _ in 0..20 {
            let start = Instant::now();
            while listeners.state.lock().standing_by < 3 {
                assert!(start.elapsed() < LIMIT, "one caller never got a thread to itself");
                let (done, answer) = bounded(1);
                requests.send(Box::new(move || done.send(()).unwrap())).unwrap();
                answer.recv_timeout(LIMIT).unwrap();
            }
            let (release, released) = bounded::<()>(0);
            let (begun, beginnings) = unbounded();
            for _ in 0..4 {
                let (begun, released) = (begun.clone(), released.clone());
                let block = move || {
                    begun.send(()).unwrap();
                    released.recv().unwrap_err();
                };
                requests.send(Box::new(block)).unwrap();
                beginnings.recv_timeout(LIMIT).unwrap();
            }
            drop(release);
        }
    }
}
