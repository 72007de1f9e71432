//! Handing roots and journal records to the commit log.

use crate::array::CommitLog;
use crate::base::Result;
use crate::index::store::envelope::Wrapper;
use crate::index::store::payload::Payload;

pub struct Publisher {
    commit_log: CommitLog,
    wrapper: Wrapper,
}

impl Publisher {
    pub fn new(commit_log: CommitLog, wrapper: Wrapper) -> Self {
        Self { commit_log, wrapper }
    }

    /// The share of the journal that is used.
    pub fn journal_fill(&self) -> f64 {
        self.commit_log.journal_fill()
    }

    /// Returns whether the record is durable. If it is not, the next commit must publish a root.
    pub fn append(&mut self, record: Vec<u8>) -> bool {
        self.wrapper.wrap_record(record).is_ok_and(|record| self.commit_log.append(&record))
    }

    /// No journal follows a root that is `closed`.
    pub fn publish(&mut self, payload: &Payload, closed: bool) -> Result<()> {
        let (features, payload) = self.wrapper.wrap_root(payload)?;
        self.commit_log.publish(&payload, &features, closed).inspect(|()| self.wrapper.note_acknowledged())
    }

    /// While the volume is locked, a root can only pass on the state that was found. `None` if it is not.
    pub fn publish_inherited(&mut self) -> Option<Result<()>> {
        let (features, payload) = self.wrapper.inherited()?;
        Some(self.commit_log.publish(payload, &features.iter().map(String::as_str).collect::<Vec<_>>(), true))
    }
}
