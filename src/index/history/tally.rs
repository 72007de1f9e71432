//! Two tables that follow from the history, and spare a look at all of it.
//!
//! The counts tell which files to sweep when a snapshot is deleted. The held bytes tell what that would free.

use super::keys::{count_key, held_key};
use super::spans::Spans;
use crate::base::{Result, wire};
use crate::index::snapshots::Era;
use crate::index::store::txn::Txn;
use crate::index::tree::key::Key;

/// What one record of history adds to the tables.
pub struct Tally(Vec<(Key, u64)>);

impl Tally {
    pub fn of_undo_record(file: u64, era: Era) -> Self {
        Self(vec![(count_key(era, file), 1)])
    }

    /// For `len` bytes of a file that were live in `spans`.
    pub fn of_extent(file: u64, spans: &Spans, len: u64) -> Self {
        let counts = spans.ends().map(|end| (count_key(end, file), 1));
        Self(counts.chain([(held_key(&wire::encode(spans)), len)]).collect())
    }

    pub fn entries(&self) -> &[(Key, u64)] {
        &self.0
    }

    pub fn add(self, txn: &mut Txn) -> Result<()> {
        txn.history_growth += 1;
        self.apply(txn, u64::saturating_add)
    }

    pub fn subtract(self, txn: &mut Txn) -> Result<()> {
        txn.history_growth -= 1;
        self.apply(txn, u64::saturating_sub)
    }

    /// An entry that is lost is taken for zero. Mending counts it anew.
    fn apply(self, txn: &mut Txn, combine: fn(u64, u64) -> u64) -> Result<()> {
        for (key, amount) in self.0 {
            match combine(txn.get_known(&key)?.unwrap_or(0), amount) {
                0 => txn.delete(key),
                total => txn.put(key, &total),
            }
        }
        Ok(())
    }
}
