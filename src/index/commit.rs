//! Commits through the journal, and replaying them after a crash.

use super::key::Key;
use super::payload::Payload;
use super::state::{Counters, State, Value};
use super::store::Store;
use super::table::ID_LIMIT;
use crate::array::{CommitLog, Opened};
use crate::base::{Error, Result, wire};
use crate::log::{Head, Tail};
use bincode::{Decode, Encode};

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

/// Changes that nobody syncs are committed after this time.
const COMMIT_DELAY: Duration = Duration::from_secs(1);
/// A volume that has not changed for this long makes a checkpoint.
const REST_DELAY: Duration = Duration::from_secs(2);

/// One record of the journal.
#[derive(Encode, Decode)]
struct Commit {
    counters: Counters,
    next_segment: u64,
    /// Pairs of a key and its new value, or none.
    changes: Vec<u8>,
    tail: Option<Tail>,
}

pub struct Committer {
    pub log: CommitLog,
    /// The versions of the state that are durable, and that the last root holds.
    pub durable: u64,
    pub checkpointed: u64,
    /// The version that the timer last saw, and when it first saw it.
    seen: (u64, Duration),
    /// When the timer last found everything durable.
    clean_at: Duration,
    pub closed: bool,
}

impl Committer {
    pub fn new(log: CommitLog) -> Self {
        Self {
            log,
            durable: 0,
            checkpointed: 0,
            seen: Default::default(),
            clean_at: Duration::ZERO,
            closed: false,
        }
    }
}

impl Store {
    /// The state of the last root, with its journal replayed in memory.
    pub fn recover(recovered: Opened, cache_bytes: usize) -> Result<Self> {
        let store = Self::new(recovered.array, recovered.log, cache_bytes);
        let Payload { counters, mut next_segment, tree, gaps, condition } =
            Payload::decode(&recovered.payload)?;
        let mut state = State { gaps, condition, counters, ..State::default() };
        state.set_tree(tree);
        for record in &recovered.journal.records {
            let what = "a journal record";
            let commit: Commit = wire::decode(record, what)?;
            (state.counters, next_segment) = (commit.counters, commit.next_segment);
            let mut changes = &commit.changes[..];
            while !changes.is_empty() {
                let (key, value): (Key, Option<Value>) = wire::take(&mut changes, what)?;
                if key.name.len() + value.as_ref().map_or(0, |value| value.len()) > 5000 {
                    return Err(Error::malformed(what));
                }
                state.changes.insert(key, value);
            }
            if let Some(tail) = commit.tail {
                state.head.take_if(|head| head.id != tail.at.segment);
                state
                    .head
                    .get_or_insert_with(|| Head::new(tail.at.segment, store.array.info.segment_bytes))
                    .replay(&tail)?;
            }
        }
        if state.head_usage().is_none_or(|usage| usage.is_sealed()) {
            state.head = None;
        }
        if next_segment >= ID_LIMIT / 2 || state.counters.last_object >= 1 << 62 {
            return Err(Error::malformed("the root"));
        }
        store.next_segment.store(next_segment, Relaxed);
        *store.state.write() = state;
        Ok(store)
    }

    /// Makes every transaction so far durable. Callers that arrive together share one commit.
    pub fn commit(&self) -> Result<()> {
        let wanted = self.state.read().version;
        self.persevere(|| {
            let mut committer = self.committer.lock();
            if committer.durable >= wanted || self.journal(&mut committer)? {
                return Ok(());
            }
            self.checkpoint_locked(&mut committer, false)
        })
    }

    /// Tries again once if the nodes were too few and enough return soon, or if they were full.
    pub(super) fn persevere(&self, attempt: impl Fn() -> Result<()>) -> Result<()> {
        match attempt() {
            Err(Error::Unavailable(_)) => self.await_writable().and_then(|()| attempt()),
            Err(Error::Errno(libc::ENOSPC)) => {
                self.shed_dead(&mut self.committer.lock());
                self.array.membership.retry_full();
                attempt()
            }
            result => result,
        }
    }

    /// Returns false if only a checkpoint will do.
    fn journal(&self, committer: &mut Committer) -> Result<bool> {
        let mut state = self.state.write();
        if state.unjournaled.is_none() || !self.array.view().is_term_current() {
            return Ok(false);
        }
        // Much data is better written once, as a short segment, than twice.
        if state.head.as_ref().is_some_and(|head| head.unjournaled() > self.array.info.segment_bytes / 16) {
            state.seal(&self.array, &self.outbox);
        }
        let Some(changes) = state.unjournaled.replace(Vec::new()) else {
            state.unjournaled = None;
            return Ok(false);
        };
        let tail = state.head.as_mut().and_then(Head::take_tail);
        let commit =
            Commit { counters: state.counters, next_segment: self.next_segment.load(Relaxed), changes, tail };
        let (version, sealed) = (state.version, self.outbox.ids());
        drop(state);

        let written = self.outbox.flush(&sealed).map(|()| committer.log.append(&wire::encode(&commit)));
        if matches!(written, Ok(true)) {
            committer.durable = version;
            self.commit_failed.store(false, Relaxed);
        } else {
            self.commit_failed.fetch_or(written.is_err(), Relaxed);
            // No later record may follow one that is missing.
            self.state.write().unjournaled = None;
        }
        written
    }

    /// The timer's work. Call it at least twice a second. It writes nothing on an idle volume.
    pub fn tick(&self) -> Result<()> {
        if self.array.info.is_read_only() {
            return Ok(());
        }
        self.array.capacity.size_reserves(self.state.read().counters.stored);
        let writable = self.note_writable();
        let mut committer = self.committer.lock();
        if writable.as_ref().is_err_and(Error::is_no_space) {
            self.shed_dead(&mut committer);
        }
        writable?;
        let (now, state) = (self.array.runtime.now(), self.state.read());
        let (version, large) = (state.version, state.changes.weight() > self.weight_max);
        drop(state);
        if committer.seen.0 != version {
            committer.seen = (version, now);
        }
        if committer.durable >= version {
            committer.clean_at = now;
        }
        let overdue = now >= committer.clean_at + COMMIT_DELAY;
        // An idle volume is left with an empty journal, so that it has nothing to write later.
        let resting = committer.checkpointed < version && now >= committer.seen.1 + REST_DELAY;
        let crowded = large || committer.log.journal_fill() > 0.75;
        if resting
            || crowded
            || !self.array.view().is_term_current()
            || overdue && !self.journal(&mut committer)?
        {
            self.checkpoint_locked(&mut committer, false)?;
        } else if !overdue {
            return Ok(());
        }
        committer.clean_at = now;
        Ok(())
    }
}
