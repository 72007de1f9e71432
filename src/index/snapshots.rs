//! The list of snapshots, which the root holds whole.
//!
//! Time is divided into **eras**. Taking a snapshot ends one, so a snapshot is the state at the end of its era.

use crate::base::{Error, Result};
use bincode::{Decode, Encode};
use std::collections::BTreeSet;
use std::ops::Range;
use std::time::Duration;

pub type Era = u64;

#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct Snapshot {
    pub era: Era,
    pub name: String,
    /// Seconds since 1970.
    pub taken_at: u64,
    /// Whether the clock took it, and may expire it.
    pub is_automatic: bool,
    /// No file with a higher number is in it.
    pub last_object: u64,
    /// What its files hold.
    pub bytes: u64,
    /// The restores that came before it.
    pub restores: u64,
    /// Whether pages were lost after it was taken, which may have held its history.
    pub predates_gaps: bool,
    /// Whether it may lack keys for good.
    pub is_flawed: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct Snapshots {
    /// The present one. It is 0 until the first snapshot is taken.
    pub era: Era,
    /// Oldest first.
    list: Vec<Snapshot>,
    /// Deleted snapshots, whose history is still to be swept.
    pub unswept: BTreeSet<Era>,
    /// The snapshot that the files are being brought back to. Until that is done, it stands for them.
    pub restoring: Option<Era>,
    pub restores: u64,
    /// When the list last changed, since 1970. It never repeats, so caches of the list can go by it.
    pub changed_at: Duration,
}

impl Snapshots {
    pub fn ensure_well_formed(&self) -> Result<()> {
        let is_sound = self.era < 1 << 62
            && self.list.is_sorted_by(|a, b| a.era < b.era && a.last_object <= b.last_object)
            && self.newest().is_none_or(|newest| newest.era < self.era && newest.last_object < 1 << 62)
            && self.unswept.last().is_none_or(|&deleted| deleted < self.era)
            && self.restoring.is_none_or(|era| self.get(era).is_some());
        if is_sound { Ok(()) } else { Err(Error::malformed("the list of snapshots")) }
    }

    pub fn was_ever_used(&self) -> bool {
        self.era > 0
    }

    /// Oldest first.
    pub fn all(&self) -> &[Snapshot] {
        &self.list
    }

    pub fn newest(&self) -> Option<&Snapshot> {
        self.list.last()
    }

    pub fn get(&self, era: Era) -> Option<&Snapshot> {
        self.within(&(era..era.saturating_add(1))).first()
    }

    pub fn named(&self, name: &[u8]) -> Option<&Snapshot> {
        self.list.iter().find(|snapshot| snapshot.name.as_bytes() == name)
    }

    pub fn within(&self, eras: &Range<Era>) -> &[Snapshot] {
        let first_from = |era: Era| self.list.partition_point(|snapshot| snapshot.era < era);
        self.list.get(first_from(eras.start)..first_from(eras.end)).unwrap_or_default()
    }

    /// Ends the present era with this snapshot.
    pub fn add(&mut self, snapshot: Snapshot, now: Duration) {
        self.list.push(Snapshot { era: self.era, restores: self.restores, ..snapshot });
        self.era += 1;
        self.note_change(now);
    }

    pub fn remove(&mut self, era: Era, now: Duration) {
        self.list.retain(|snapshot| snapshot.era != era);
        self.unswept.insert(era);
        self.note_change(now);
    }

    fn note_change(&mut self, now: Duration) {
        self.changed_at = now.max(self.changed_at.saturating_add(Duration::from_nanos(1)));
    }

    /// Begins a new era, so that no history that is written from now on can also be in a lost page.
    pub(super) fn note_lost_pages(&mut self) {
        self.era += u64::from(self.was_ever_used());
        for snapshot in &mut self.list {
            snapshot.predates_gaps = true;
        }
    }

    /// Notes that keys of this file are given up.
    pub fn note_flaw(&mut self, object: u64) {
        for snapshot in self.list.iter_mut().filter(|snapshot| snapshot.last_object >= object) {
            snapshot.is_flawed = true;
        }
    }
}
