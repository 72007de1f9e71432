//! Sharing out segments among a few threads, at the pace that is allowed.

use super::context::Context;
use crate::base::sync;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

pub struct Crew {
    context: Context,
    is_interrupted: AtomicBool,
}

#[derive(PartialEq, Eq)]
pub enum Outcome {
    /// No job was begun.
    Nothing,
    Futile,
    Helped,
}

impl Crew {
    pub fn new(context: &Context) -> Self {
        Self { context: context.clone(), is_interrupted: AtomicBool::new(false) }
    }

    /// While this is set, work ends after the segments in hand.
    pub fn set_interrupted(&self, is_interrupted: bool) {
        self.is_interrupted.store(is_interrupted, Relaxed);
    }

    /// Runs `work`, which returns whether it has helped, on one job after the other. The jobs were chosen in
    /// `epoch`. Others may be more urgent in the next, so it ends with that.
    pub fn work_through<T: Sync>(
        &self,
        jobs: &[T],
        workers: usize,
        epoch: u64,
        work: impl Fn(&T) -> bool + Sync,
    ) -> Outcome {
        let Context { array, pacer, .. } = &self.context;
        let (taken, has_helped) = (AtomicUsize::new(0), AtomicBool::new(false));
        let do_next = || {
            if pacer.is_stopping() || array.view().epoch() != epoch || self.is_interrupted.load(Relaxed) {
                return false;
            }
            let Some(job) = jobs.get(taken.fetch_add(1, Relaxed)) else { return false };
            let (started, read_before) = (array.runtime.now(), self.bytes_read());
            has_helped.fetch_or(work(job), Relaxed);
            pacer.pause_after(started, self.bytes_read().saturating_sub(read_before));
            true
        };

        let workers = if array.runtime.has_threads() { workers.min(jobs.len()) } else { 1 };
        let help = || while pacer.allows_full_speed() && do_next() {};
        sync::side_by_side(workers.saturating_sub(1), &help, || while do_next() {});
        match (taken.into_inner(), has_helped.into_inner()) {
            (0, _) => Outcome::Nothing,
            (_, false) => Outcome::Futile,
            (_, true) => Outcome::Helped,
        }
    }

    fn bytes_read(&self) -> u64 {
        self.context.array.view().members().map(|entry| entry.counters.repair_bytes_read.load(Relaxed)).sum()
    }
}
