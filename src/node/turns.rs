//! The order in which one disk serves the files that are put on it at once.

use crate::base::sync::{Condvar, Mutex};

/// Changes go one at a time, and before any sync that has not begun. So a spinning disk writes each file in one
/// sweep, and the syncs that have queued up meanwhile share one commit of its filesystem's journal.
///
/// No sync waits for ever, because each caller goes from a change to a sync.
#[derive(Default)]
pub struct Turns {
    state: Mutex<State>,
    ended: Condvar,
}

#[derive(Default)]
struct State {
    /// Those that wait, and the one that runs.
    changes: usize,
    is_changing: bool,
    running_syncs: usize,
}

/// Ends a turn when it is dropped, so also at a panic.
struct Turn<'a>(&'a Turns, fn(&mut State));

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        self.1(&mut self.0.state.lock());
        self.0.ended.notify_all();
    }
}

impl Turns {
    pub fn change<T>(&self, change: impl FnOnce() -> T) -> T {
        let mut state = self.state.lock();
        state.changes += 1;
        while state.is_changing || state.running_syncs > 0 {
            self.ended.wait(&mut state);
        }
        state.is_changing = true;
        drop(state);

        let _turn = Turn(self, |state| (state.is_changing, state.changes) = (false, state.changes - 1));
        change()
    }

    pub fn sync<T>(&self, sync: impl FnOnce() -> T) -> T {
        let mut state = self.state.lock();
        while state.changes > 0 {
            self.ended.wait(&mut state);
        }
        state.running_syncs += 1;
        drop(state);

        let _turn = Turn(self, |state| state.running_syncs -= 1);
        sync()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn syncs_wait_for_all_the_changes_that_have_queued_up() {
        let (turns, done) = (Turns::default(), Mutex::new(Vec::new()));
        let put = || {
            turns.change(|| done.lock().push("write"));
            turns.sync(|| done.lock().push("sync"));
        };
        std::thread::scope(|scope| {
            turns.sync(|| {
                for _ in 0..3 {
                    scope.spawn(put);
                }
                while turns.state.lock().changes < 3 {
                    std::thread::yield_now();
                }
            });
        });
        assert_eq!(*done.lock(), [["write"; 3], ["sync"; 3]].concat());
    }
}
