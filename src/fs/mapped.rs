//! An extent as a file sees it: which of its bytes lie where in the log, and since when.

use crate::base::wire::Trailing;
use crate::base::{Error, Result};
use crate::index::{Era, Extent, Piece, Spans};
use crate::log::Address;
use bincode::{Decode, Encode};
use std::ops::Range;

/// Bounds how far past a range a search for its extents must look.
pub const EXTENT_MAX: u64 = 8 << 20;

/// The eras in which an extent belongs to its file.
#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct Lifetime {
    /// From this one on. `Era::MAX` for an extent that only snapshots have.
    pub since: Era,
    pub earlier: Spans,
}

impl Lifetime {
    pub fn since(era: Era) -> Self {
        Self { since: era, earlier: Spans::default() }
    }

    pub fn ended(spans: Spans) -> Self {
        Self { since: Era::MAX, earlier: spans }
    }

    pub fn has_ended(&self) -> bool {
        self.since == Era::MAX
    }

    pub fn includes(&self, era: Era) -> bool {
        self.since <= era || self.earlier.contains(era)
    }
}

/// The value of an extent's key.
pub type Stored = (Extent, Trailing<Lifetime>);

#[derive(Clone)]
pub struct Mapped {
    pub range: Range<u64>,
    pub at: Address,
    pub lifetime: Lifetime,
}

/// All the extents that overlap a range, in order, as far as a search has got.
pub struct Found {
    pub extents: Vec<Mapped>,
    /// Where to go on. It lies past the start of the range.
    pub end: u64,
}

impl Mapped {
    pub fn from_entry(end: u64, (extent, Trailing(lifetime)): Stored) -> Result<Self> {
        lifetime.earlier.ensure_well_formed()?;
        let start =
            end.checked_sub(extent.len.into()).filter(|_| (1..=EXTENT_MAX).contains(&extent.len.into()));
        Ok(Self { range: start.ok_or_else(|| Error::malformed("an extent"))?..end, at: extent.at, lifetime })
    }

    pub fn len(&self) -> u64 {
        self.range.end.saturating_sub(self.range.start)
    }

    pub fn extent(&self) -> Extent {
        Extent { at: self.at, len: self.len() as u32 }
    }

    pub fn clipped(&self, to: &Range<u64>) -> Self {
        let range = self.range.start.max(to.start)..self.range.end.min(to.end);
        Self { at: self.at.plus(range.start - self.range.start), range, lifetime: self.lifetime.clone() }
    }

    /// What is left of it on either side of `range`.
    pub fn outside(&self, range: &Range<u64>) -> impl Iterator<Item = Self> {
        [0..range.start, range.end..u64::MAX]
            .into_iter()
            .map(|side| self.clipped(&side))
            .filter(|rest| rest.len() > 0)
    }

    pub fn piece(&self, file: u64) -> Piece {
        Piece { file, position: self.range.start, at: self.at, len: self.len() as u32 }
    }
}
