//! The eras in which some bytes belonged to their file.

use crate::base::{Error, Result};
use crate::index::snapshots::{Era, Snapshot, Snapshots};
use bincode::{Decode, Encode};
use std::ops::Range;

/// Each restore can add a span. More than this would not fit into a key.
pub const SPANS_MAX: usize = 100;

/// Stretches of eras that have ended, oldest first.
#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct Spans(Vec<Range<Era>>);

impl Spans {
    pub fn ensure_well_formed(&self) -> Result<()> {
        let is_sound = self.0.len() <= SPANS_MAX && self.ends().all(|end| end < 1 << 32);
        if is_sound { Ok(()) } else { Err(Error::malformed("the lifetime of an extent")) }
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn contains(&self, era: Era) -> bool {
        self.0.iter().any(|span| span.contains(&era))
    }

    pub fn ends(&self) -> impl Iterator<Item = Era> {
        self.0.iter().map(|span| span.end)
    }

    pub fn push(&mut self, span: Range<Era>) {
        self.0.push(span);
    }

    /// Drops those in which no snapshot was taken.
    pub fn prune(&mut self, snapshots: &Snapshots) {
        self.0.retain(|span| !snapshots.within(span).is_empty());
    }

    /// The snapshots that were taken in them.
    pub fn snapshots<'a>(&'a self, snapshots: &'a Snapshots) -> impl Iterator<Item = &'a Snapshot> {
        self.0.iter().flat_map(|span| snapshots.within(span))
    }
}
