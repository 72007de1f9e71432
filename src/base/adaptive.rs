//! Shortcuts that pay only under some loads, such as polling in place of sleeping.

use std::time::{Duration, Instant};

/// Waits a moment for `done` without sleeping, and returns whether it came true. Being woken takes
/// as long as a fast disk does, above all in a virtual machine.
pub fn poll(mut done: impl FnMut() -> bool) -> bool {
    const MOMENT: Duration = Duration::from_micros(100);
    let start = Instant::now();
    while !done() {
        if start.elapsed() > MOMENT {
            return false;
        }
        std::hint::spin_loop();
    }
    true
}

/// Switches a shortcut off when it fails to pay in more than a fifth of its rounds. It is tried again
/// after a pause that doubles each time.
pub struct AdaptiveSwitch {
    /// Rises with each round that pays, and falls faster with each that does not.
    score: u32,
    /// The rounds for which it stays off, and how many that will be the next time.
    pause: u32,
    next_pause: u32,
}

impl AdaptiveSwitch {
    const SCORE_MAX: u32 = 32;
    const PENALTY: u32 = 4;
    const PAUSE_MIN: u32 = 8;
    const PAUSE_MAX: u32 = 1024;

    pub fn new() -> Self {
        Self { score: Self::SCORE_MAX / 2, pause: Self::PAUSE_MIN, next_pause: Self::PAUSE_MIN }
    }

    /// Call once in each round, since this also counts the pause down.
    pub fn is_on(&mut self) -> bool {
        let is_on = self.pause == 0;
        self.pause = self.pause.saturating_sub(1);
        is_on
    }

    /// Notes the outcome of a round. Returns whether it stays on.
    pub fn record(&mut self, has_paid: bool) -> bool {
        self.score = if has_paid { self.score + 1 } else { self.score.saturating_sub(Self::PENALTY) };
        if self.score >= Self::SCORE_MAX {
            self.score = Self::SCORE_MAX;
            self.next_pause = Self::PAUSE_MIN;
        } else if self.score == 0 {
            self.switch_off();
        }
        self.pause == 0
    }

    pub fn switch_off(&mut self) {
        let next_pause = Self::PAUSE_MAX.min(2 * self.next_pause);
        *self = Self { pause: self.next_pause, next_pause, ..Self::new() };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The share of rounds in which it is on, if `fails` says in which it would not pay.
    fn share_on(fails: impl Fn(u32) -> bool) -> f64 {
        let mut switch = AdaptiveSwitch::new();
        let mut is_on = |round| switch.is_on().then(|| switch.record(!fails(round))).is_some();
        (0..100_000).filter(|&round| is_on(round)).count() as f64 / 100_000.0
    }

    #[test]
    fn a_shortcut_stays_on_while_it_pays() {
        assert!(share_on(|round| round % 7 == 0) > 0.99);
        assert!(share_on(|round| round % 2 == 0) < 0.02);
        assert!(share_on(|_| true) < 0.01);
        assert!((0.48..0.51).contains(&share_on(|round| round < 50_000)));
    }
}
