//! When changes that nobody syncs are committed.

use std::time::Duration;

const COMMIT_DELAY: Duration = Duration::from_secs(1);
/// A volume that has not changed for this long makes a checkpoint.
const IDLE_AFTER: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct Timer {
    /// The version of the store that was last seen, and when it was first seen.
    version: u64,
    unchanged_since: Duration,
    /// The last time at which all that had been accepted was durable.
    all_durable_at: Duration,
}

impl Timer {
    pub fn observe(&mut self, now: Duration, version: u64, durable: u64) {
        if self.version != version {
            self.version = version;
            self.unchanged_since = now;
        }
        if durable >= version {
            self.note_durable(now);
        }
    }

    /// Notes that all is durable that was accepted until `time`.
    pub fn note_durable(&mut self, time: Duration) {
        self.all_durable_at = time;
    }

    /// Notes that writers have been held up until `now`, with all that they wrote durable.
    pub fn note_held_up(&mut self, now: Duration, version: u64) {
        *self = Self { version, unchanged_since: now, all_durable_at: now };
    }

    pub fn is_commit_due(&self, now: Duration) -> bool {
        now >= self.all_durable_at + COMMIT_DELAY
    }

    pub fn is_idle(&self, now: Duration) -> bool {
        now >= self.unchanged_since + IDLE_AFTER
    }
}
