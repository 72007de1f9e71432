//! How much data may be accepted before a writer has to wait for a commit.
//!
//! Disks make a full outbox durable within seconds. Behind a slow link that takes minutes, so with stores
//! the window starts small, and follows what they get through in the time that is promised.

use crate::base::MIB;
use crate::base::sync::Mutex;
use std::time::Duration;

/// Less would go into the journal and be sent twice, or make segments that the cleaner has to merge.
const BYTES_MIN: u64 = 2 * MIB;
const BYTES_MAX: u64 = 1024 * MIB;
/// About what the outbox holds, and so the most that a commit has to send.
const BACKLOG_MAX: u64 = 96 * MIB;
/// A store's reserve holds so many of the largest shards that it has seen.
const GROWTH_MAX: u64 = 4;
const COMMIT_TIME_MAX: Duration = Duration::from_secs(5);

pub struct Window(Mutex<Round>);

/// The data from one wait to the next.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Round {
    limit: u64,
    accepted: u64,
    began: Duration,
}

impl Window {
    pub fn new() -> Self {
        Self(Mutex::new(Round { limit: BYTES_MIN, accepted: 0, began: Duration::ZERO }))
    }

    /// Counts `bytes`, or returns the round if it is full. The caller then commits, ends it, and asks again.
    pub fn admit(&self, bytes: u64, now: Duration) -> Result<(), Round> {
        let mut round = self.0.lock();
        if round.accepted >= round.limit {
            return Err(*round);
        }
        if round.accepted == 0 {
            round.began = now;
        }
        round.accepted += bytes;
        Ok(())
    }

    /// Of several writers that have waited for the same commit, the first counts.
    pub fn end_round(&self, full: Round, commit_time: Duration, now: Duration) {
        let limit = if commit_time > COMMIT_TIME_MAX {
            full.limit.min(BACKLOG_MAX) * COMMIT_TIME_MAX.as_millis() as u64 / commit_time.as_millis() as u64
        } else if full.limit >= BACKLOG_MAX {
            // The outbox now holds writers back before the window does, and each wait would drain the link.
            BYTES_MAX
        } else {
            // Only a round that was quick as a whole shows that the link has room.
            let rounds_that_fit = COMMIT_TIME_MAX.div_duration_f64(now.saturating_sub(full.began)) as u64;
            full.limit * rounds_that_fit.clamp(1, GROWTH_MAX)
        };
        let mut round = self.0.lock();
        if *round == full {
            *round = Round { limit: limit.clamp(BYTES_MIN, BYTES_MAX), accepted: 0, began: now };
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_window_follows_the_rate_of_the_link() {
        let (window, mut now) = (Window::new(), Duration::ZERO);
        for (bytes_per_second, expected) in
            [(MIB, 2 * MIB..=5 * MIB), (400 * MIB, BYTES_MAX..=BYTES_MAX), (MIB / 8, BYTES_MIN..=BYTES_MIN)]
        {
            for _ in 0..20 {
                let full = std::iter::repeat_with(|| window.admit(MIB, now)).find_map(Result::err).unwrap();
                let time = |bytes: u64| Duration::from_secs_f64(bytes as f64 / bytes_per_second as f64);
                now += time(full.accepted);
                window.end_round(full, time(full.accepted.min(BACKLOG_MAX)), now);
            }
            assert!(expected.contains(&window.0.lock().limit), "{bytes_per_second}");
        }
    }
}
