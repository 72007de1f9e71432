//! The state of one member.

use super::node_state::NodeState;
use crate::array::endpoint::attachment::{Attachment, Counters};
use crate::array::endpoint::contents::Contents;
use crate::array::records::Member;
use crate::node::{FENCED, GONE};
use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::Duration;

/// A member that fails again within this time of its return waits longer for its next try.
const RELAPSE_WITHIN: Duration = Duration::from_secs(60);

/// Why a member is not written to.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Trouble {
    pub state: NodeState,
    pub why: String,
}

impl Trouble {
    pub fn new(state: NodeState, why: impl std::fmt::Display) -> Self {
        Self { state, why: why.to_string() }
    }

    /// What a failed call says about an attached member.
    pub fn of_error(error: &io::Error) -> Self {
        let state = match error.kind() {
            ErrorKind::StorageFull | ErrorKind::QuotaExceeded => NodeState::Full,
            ErrorKind::TimedOut => NodeState::Slow,
            ErrorKind::NotFound | GONE => NodeState::Missing,
            ErrorKind::NotConnected | ErrorKind::ConnectionAborted | FENCED => NodeState::Unreachable,
            _ => NodeState::Failing,
        };
        Self::new(state, error)
    }

    /// Why a member is not at its location, given what is there.
    pub fn of_absence(member: &Member, contents: &Contents) -> Self {
        match contents {
            Contents::Blank { filesystem_id, .. } if *filesystem_id != member.filesystem_id => Self::new(
                NodeState::Unmounted,
                "it lies on another filesystem now, so its disk seems not to be mounted",
            ),
            Contents::Blank { .. } => Self::new(NodeState::Missing, "it is missing or empty"),
            Contents::Foreign(why) | Contents::Newer(why) => Self::new(NodeState::Foreign, why),
            Contents::Node(_) => Self::new(NodeState::Foreign, "another node is in its place"),
            Contents::InUse => Self::new(NodeState::Foreign, "another regenfs process is using it"),
            Contents::Unreachable(error) => match error.kind() {
                ErrorKind::TimedOut => Self::new(NodeState::Slow, error),
                GONE => Self::new(NodeState::Missing, error),
                _ => Self::new(NodeState::Unreachable, error),
            },
        }
    }

    pub fn leaves_it_readable(&self) -> bool {
        matches!(self.state, NodeState::Full | NodeState::Failing)
    }
}

#[derive(Clone)]
pub struct MemberEntry {
    pub record: Member,
    /// Present while it can be read.
    pub attachment: Option<Arc<Attachment>>,
    /// Absent while it can be written. A member without an attachment always has one.
    pub trouble: Option<Trouble>,
    /// Whether a root was published to it since it was last in trouble.
    pub has_root: bool,
    /// Whether it has been attached at any time since the mount.
    pub was_here: bool,
    pub counters: Arc<Counters>,
    /// When it last went from well to troubled, or back.
    pub since: Duration,
    /// Failures in quick succession, and the time of the last. Each doubles the wait for the next try.
    failures: u32,
    failed_at: Duration,
}

impl MemberEntry {
    pub(super) fn new(record: Member, now: Duration) -> Self {
        Self {
            record,
            attachment: None,
            trouble: Some(Trouble::new(NodeState::Missing, "it was not among the nodes listed")),
            has_root: false,
            was_here: false,
            counters: Arc::default(),
            since: now,
            failures: 0,
            failed_at: now,
        }
    }

    pub fn state(&self) -> NodeState {
        self.trouble.as_ref().map_or(NodeState::Ok, |trouble| trouble.state)
    }

    pub fn is_attached_by(&self, attachment: &Arc<Attachment>) -> bool {
        self.attachment.as_ref().is_some_and(|own| Arc::ptr_eq(own, attachment))
    }

    pub fn may_retry(&self, now: Duration) -> bool {
        let wait_ms = if self.failures == 0 { 0 } else { 250 << self.failures.min(7) };
        now >= self.failed_at + Duration::from_millis(wait_ms)
    }

    pub(super) fn become_well(&mut self, now: Duration) {
        self.trouble = None;
        self.has_root = false;
        self.since = now;
    }

    /// Returns whether it was well until now.
    pub(super) fn become_troubled(&mut self, trouble: Trouble, now: Duration) -> bool {
        let is_relapse =
            now.saturating_sub(self.since) < RELAPSE_WITHIN && trouble.state != NodeState::Missing;
        let was_well = self.trouble.replace(trouble).is_none();
        if was_well {
            if !is_relapse {
                self.failures = 0;
            }
            self.count_failure(now);
            self.since = now;
        }
        was_well
    }

    pub(super) fn count_failure(&mut self, now: Duration) {
        self.failures += 1;
        self.failed_at = now;
    }

    /// Another node takes over, and is not blamed for the errors of the last.
    pub(super) fn hand_over_to(&mut self, serial: u64) {
        self.record.serial = serial;
        self.failures = 0;
        self.counters.clear_errors();
    }
}
