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

/// A bet is called off when more than a fifth of its rounds are lost, and tried again after a pause
/// that doubles each time.
pub struct Bet {
    credit: u32,
    /// Rounds still to sit out, and how many that will be the next time.
    rest: u32,
    next_rest: u32,
}

impl Bet {
    const CREDIT_MAX: u32 = 32;
    const LOSS: u32 = 4;
    const REST_MIN: u32 = 8;
    const REST_MAX: u32 = 1024;

    pub fn new() -> Self {
        Self { credit: Self::CREDIT_MAX / 2, rest: Self::REST_MIN, next_rest: Self::REST_MIN }
    }

    /// Counts a round that is sat out, if it is one.
    pub fn is_on(&mut self) -> bool {
        let rest = self.rest;
        self.rest = rest.saturating_sub(1);
        rest == 0
    }

    /// Returns whether it goes on.
    pub fn settle(&mut self, won: bool) -> bool {
        self.credit = if won { self.credit + 1 } else { self.credit.saturating_sub(Self::LOSS) };
        if self.credit >= Self::CREDIT_MAX {
            (self.credit, self.next_rest) = (Self::CREDIT_MAX, Self::REST_MIN);
        } else if self.credit == 0 {
            self.call_off();
        }
        self.rest == 0
    }

    pub fn call_off(&mut self) {
        *self =
            Self { rest: self.next_rest, next_rest: Self::REST_MAX.min(2 * self.next_rest), ..Self::new() };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The share of rounds that are played, if `lost` says which would be lost.
    fn played(lost: impl Fn(u32) -> bool) -> f64 {
        let mut bet = Bet::new();
        let mut play = |round| bet.is_on().then(|| bet.settle(!lost(round))).is_some();
        (0..100_000).filter(|&round| play(round)).count() as f64 / 100_000.0
    }

    #[test]
    fn a_bet_goes_on_while_it_pays() {
        assert!(played(|round| round % 7 == 0) > 0.99);
        assert!(played(|round| round % 2 == 0) < 0.02);
        assert!(played(|_| true) < 0.01);
        assert!((0.48..0.51).contains(&played(|round| round < 50_000)));
    }
}
