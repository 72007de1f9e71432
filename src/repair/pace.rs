//! The progress of long work, and holding it back for the rate limit and for foreground work.

use super::Repairer;
use crate::array::NodeReport;
use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

/// The volume counts as in use for this long after a request.
const BUSY: Duration = Duration::from_millis(200);

#[derive(Clone, Debug, Default, serde::Serialize, serde::Deserialize)]
pub struct Progress {
    /// `rebuild`, `scrub`, `replace` or `reshape`.
    pub task: String,
    pub done_bytes: u64,
    pub total_bytes: u64,
    pub bytes_per_second: u64,
    pub seconds_left: Option<u64>,
}

pub struct Task {
    started: Duration,
    done: u64,
    left: u64,
}

pub type Tasks = BTreeMap<&'static str, Task>;

/// Ends a task when it is dropped.
pub struct Running<'a>(&'a Repairer, &'static str);

impl Drop for Running<'_> {
    fn drop(&mut self) {
        self.0.end_task(self.1);
    }
}

impl Repairer {
    /// Starts a task if it is not running, and says how much it has left to do.
    pub(super) fn set_task(&self, name: &'static str, left: u64) {
        let started = self.array.runtime.now();
        self.tasks.lock().entry(name).or_insert(Task { started, done: 0, left }).left = left;
    }

    pub(super) fn run_task(&self, name: &'static str, left: u64) -> Running<'_> {
        self.set_task(name, left);
        Running(self, name)
    }

    pub(super) fn advance_task(&self, name: &'static str, bytes: u64) {
        if let Some(task) = self.tasks.lock().get_mut(name) {
            (task.done, task.left) = (task.done + bytes, task.left.saturating_sub(bytes));
        }
    }

    /// Returns whether it was running.
    pub(super) fn end_task(&self, name: &'static str) -> bool {
        self.tasks.lock().remove(name).is_some()
    }

    pub fn progress(&self) -> Vec<Progress> {
        let report = |(name, task): (&&str, &Task)| {
            let rate =
                (task.done as f64 / self.array.runtime.since(task.started).as_secs_f64().max(0.001)) as u64;
            Progress {
                task: (*name).to_owned(),
                done_bytes: task.done,
                total_bytes: task.done.saturating_add(task.left),
                bytes_per_second: rate,
                seconds_left: task.left.checked_div(rate),
            }
        };
        self.tasks.lock().iter().map(report).collect()
    }

    pub(super) fn is_hurried(&self) -> bool {
        self.rate.load(Relaxed) == 0 && self.catalog.idle_for() > BUSY
    }

    pub(super) fn bytes_read(&self) -> u64 {
        NodeReport::of_all(&self.array.view()).iter().map(|node| node.repair_bytes_read).sum()
    }

    /// Waits after work that began at `started` and read `bytes`. Hold no pin meanwhile.
    pub(super) fn pace(&self, started: Duration, bytes: u64) {
        let runtime = &self.array.runtime;
        let worked = runtime.since(started);
        while self.ensure_running().is_ok() {
            // Read anew each time, so that a new limit takes effect at once.
            let limited =
                Duration::from_millis((bytes * 1000).checked_div(self.rate.load(Relaxed)).unwrap_or(0));
            // Foreground work gets three quarters of the time.
            let yielded = if self.catalog.idle_for() <= BUSY { 4 * worked } else { Duration::ZERO };
            match limited.max(yielded).saturating_sub(runtime.since(started)) {
                Duration::ZERO => return,
                left => runtime.sleep(left.min(Duration::from_millis(50))),
            }
        }
    }
}
