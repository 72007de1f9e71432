//! Calling nodes in parallel, on threads of their own, and deciding how long to wait for them.

use super::Endpoint;
use super::attachment::Attachment;
use crate::array::member_set::MemberSet;
use crate::base::Runtime;
use crate::base::runtime::DEFAULT_PATIENCE;
use crate::base::sync::{self, Receiver, Sender};
use crate::node::GONE;
use std::io;
use std::sync::Arc;
use std::time::Duration;

/// How often a patient caller looks for progress.
const LOOK_EVERY: Duration = Duration::from_millis(200);

/// How long a node that cannot be done without may show no progress. Giving up on it gains nothing,
/// so a short `patience` does not apply.
pub fn utmost_patience(runtime: &Runtime) -> Duration {
    runtime.patience().max(DEFAULT_PATIENCE)
}

/// How long a caller can wait for a slow node.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Wait {
    /// For seconds at most. It then does without an answer, and blames no node.
    Briefly,
    /// As long as the volume's patience.
    Patiently,
}

struct Callee {
    endpoint: Arc<Endpoint>,
    attachment: Option<Arc<Attachment>>,
}

impl Callee {
    fn is_set_aside(&self) -> bool {
        self.attachment.as_ref().is_some_and(|attachment| attachment.is_revoked())
    }
}

struct Answer<T> {
    index: usize,
    took: Duration,
    result: T,
}

/// Calls in flight. Their results come in the order of starting, with `None` for those that are late.
pub struct Calls<T> {
    callees: Vec<Callee>,
    results: Vec<Option<T>>,
    sender: Sender<Answer<T>>,
    receiver: Receiver<Answer<T>>,
}

impl<T: Send + 'static> Calls<T> {
    pub fn new() -> Self {
        let (sender, receiver) = sync::channel();
        Self { callees: Vec::new(), results: Vec::new(), sender, receiver }
    }

    pub fn start(&mut self, endpoint: &Arc<Endpoint>, call: impl FnOnce(&Endpoint) -> T + Send + 'static) {
        let (index, sender, own) = (self.results.len(), self.sender.clone(), Arc::clone(endpoint));
        self.results.push(None);
        self.callees.push(Callee { endpoint: Arc::clone(endpoint), attachment: None });
        let timed = move || {
            let start = own.runtime.now();
            let result = call(&own);
            Answer { index, took: own.runtime.since(start), result }
        };
        endpoint.threads().spawn(timed, move |answer| drop(sender.send(answer)));
    }

    /// Waits for all, but for at most `limit`.
    pub fn finish_within(mut self, limit: Duration) -> Vec<Option<T>> {
        let Some(runtime) = self.runtime() else { return Vec::new() };
        let started = runtime.now();
        for _ in 0..self.results.len() {
            let left = limit.saturating_sub(runtime.since(started));
            let Ok(answer) = self.receiver.recv_timeout(left) else { break };
            self.accept(answer, limit);
        }
        self.results
    }

    /// As `finish_within`, for reads over a link that may be slow. While bytes move, the only calls that are
    /// late are those that take far longer than the others.
    pub fn finish_unless_lagging(mut self, allowance: Duration) -> Vec<Option<T>> {
        /// Connections that share a link do not get equal parts of it.
        const UNFAIRNESS_MAX: u32 = 4;
        let Some(runtime) = self.runtime() else { return Vec::new() };
        let (started, mut deadline) = (runtime.now(), Duration::MAX);
        while self.results.iter().any(Option::is_none) && runtime.now() < deadline {
            if let Ok(answer) = self.receiver.recv_timeout(LOOK_EVERY) {
                deadline = started + allowance + UNFAIRNESS_MAX * answer.took;
                self.accept(answer, Duration::MAX);
                continue;
            }
            let awaited = self.callees.iter().zip(&self.results).filter(|(_, result)| result.is_none());
            let last_progress =
                awaited.map(|(callee, _)| callee.endpoint.last_progress()).fold(started, Duration::max);
            if runtime.since(last_progress) > allowance {
                break;
            }
        }
        self.results
    }

    /// Waits until all have answered, or none of the rest has shown progress for `limit`, which is
    /// asked anew as results come in. Each answer restarts the clock, since disks spin up in turn.
    pub fn finish_while_progressing(mut self, limit: impl Fn(&[Option<T>]) -> Duration) -> Vec<Option<T>> {
        let Some(runtime) = self.runtime() else { return Vec::new() };
        let mut awaited: Vec<usize> = (0..self.results.len()).collect();
        let mut last_progress = runtime.now();
        while !awaited.is_empty() {
            if let Ok(answer) = self.receiver.recv_timeout(LOOK_EVERY) {
                awaited.retain(|&index| index != answer.index);
                let limit = if runtime.has_threads() { Duration::MAX } else { limit(&self.results) };
                self.accept(answer, limit);
                last_progress = runtime.now();
                continue;
            }

            awaited.retain(|&index| !self.callees[index].is_set_aside());
            for Callee { endpoint, attachment } in awaited.iter().map(|&index| &self.callees[index]) {
                last_progress = last_progress.max(endpoint.last_progress());
                if let Some(attachment) = attachment
                    && runtime.since(last_progress) > endpoint.allowance(0)
                {
                    attachment.note_lag();
                }
            }
            if runtime.since(last_progress) > limit(&self.results) {
                break;
            }
        }
        self.results
    }

    /// Waits for calls that move `bytes` each. Once `enough` have answered, the rest get the volume's
    /// patience, and until then the utmost.
    pub fn finish_patiently(self, bytes: u64, enough: impl Fn(&[Option<T>]) -> bool) -> Vec<Option<T>> {
        let Some(runtime) = self.runtime() else { return Vec::new() };
        let least = 2 * self.allowance(bytes);
        self.finish_while_progressing(|results| {
            least.max(if enough(results) { runtime.patience() } else { utmost_patience(&runtime) })
        })
    }

    /// The longest [`Endpoint::allowance`] of the nodes that were called.
    pub fn allowance(&self, bytes: u64) -> Duration {
        self.callees.iter().map(|callee| callee.endpoint.allowance(bytes)).max().unwrap_or_default()
    }

    fn runtime(&self) -> Option<Arc<Runtime>> {
        self.callees.first().map(|callee| Arc::clone(&callee.endpoint.runtime))
    }

    /// Without threads a call has ended before it is waited for, so its duration tells if it was late.
    fn accept(&mut self, answer: Answer<T>, limit: Duration) {
        if answer.took <= limit {
            self.results[answer.index] = Some(answer.result);
        }
    }
}

impl<T: Send + 'static> Calls<io::Result<T>> {
    /// As `start`, for a call that must not reach a node that has been set aside meanwhile.
    pub fn start_attached(
        &mut self,
        attachment: &Arc<Attachment>,
        call: impl FnOnce(&Endpoint) -> io::Result<T> + Send + 'static,
    ) {
        let own = Arc::clone(attachment);
        self.start(&attachment.endpoint, move |endpoint| {
            if own.is_revoked() { Err(io::Error::new(GONE, "it was set aside")) } else { call(endpoint) }
        });
        if let Some(callee) = self.callees.last_mut() {
            callee.attachment = Some(Arc::clone(attachment));
        }
    }
}

/// The members whose calls, one per attachment, have returned without an error.
pub fn succeeded<T>(attachments: &[Arc<Attachment>], results: &[Option<io::Result<T>>]) -> MemberSet {
    let done = attachments.iter().zip(results).filter(|(_, result)| matches!(result, Some(Ok(_))));
    done.map(|(attachment, _)| attachment.member).collect()
}

/// One call that cannot be done without.
pub fn call<T: Send + 'static>(
    endpoint: &Arc<Endpoint>,
    call: impl FnOnce(&Endpoint) -> io::Result<T> + Send + 'static,
) -> io::Result<T> {
    let mut calls = Calls::new();
    calls.start(endpoint, call);
    calls.finish_patiently(0, |_| false).pop().flatten().unwrap_or_else(|| Err(late()))
}

pub fn detach(endpoint: &Arc<Endpoint>) {
    let mut calls = Calls::new();
    calls.start(endpoint, |endpoint| endpoint.node().detach());
    calls.finish_within(endpoint.allowance(0));
}

pub fn detach_all<'a>(endpoints: impl Iterator<Item = &'a Arc<Endpoint>>) {
    let mut calls = Calls::new();
    for endpoint in endpoints {
        calls.start(endpoint, |endpoint| endpoint.node().detach());
    }
    calls.finish_within(Duration::from_secs(1));
}

pub fn late() -> io::Error {
    io::Error::new(io::ErrorKind::TimedOut, "it does not answer in time")
}
