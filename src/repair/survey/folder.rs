//! What a survey finds in one folder, and what is remembered of it.

use crate::array::{Geometry, Layout, Listing, Listings, MemberId, MemberSet};
use std::collections::BTreeMap;
use std::time::Duration;

/// Who has a shard of a segment.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Holders {
    pub whole: MemberSet,
    pub wrong_size: MemberSet,
    /// The members for which a former node has one.
    pub former: MemberSet,
}

impl Holders {
    pub fn of(geometry: &Geometry, listings: &Listings) -> Self {
        let (name, mut holders) = (geometry.segment.name(), Self::default());
        for &member in &geometry.layout.members {
            if let Some(&size) = listings.members.get(&member).and_then(|listing| listing.sizes.get(&name)) {
                let set =
                    if size == geometry.shard_bytes() { &mut holders.whole } else { &mut holders.wrong_size };
                set.insert(member);
            }
            if listings
                .formers
                .iter()
                .any(|(role, listing)| *role == member && listing.sizes.contains_key(&name))
            {
                holders.former.insert(member);
            }
        }
        holders
    }

    /// How many more nodes can be lost, or `None` if the segment cannot be decoded.
    pub fn margin(self, layout: &Layout) -> Option<usize> {
        // Whether shards of the wrong size hold enough shows only when they are read.
        let with_all = || layout.margin(self.whole | self.wrong_size | self.former).map(|_| 0);
        layout.margin(self.whole).or_else(with_all)
    }
}

pub struct Finding {
    pub geometry: Geometry,
    pub holders: Holders,
}

#[derive(Default)]
pub struct Survey {
    /// One for each segment in use.
    pub findings: Vec<Finding>,
    pub listings: BTreeMap<MemberId, Listing>,
}

/// The outcome of a survey, in a size that does not grow with the segments.
pub struct Summary {
    /// The epoch in which it was begun. It says nothing of a node that was attached later.
    pub epoch: u64,
    pub ended_at: Duration,
    /// By layout and holders: the bytes of one shard of each such segment.
    pub groups: BTreeMap<(u32, Holders), u64>,
    /// Whether it met segments that the catalog cannot tell about.
    pub has_unknown: bool,
}

#[derive(Default)]
pub struct Folder {
    /// `None` before the first survey.
    pub summary: Option<Summary>,
    /// Makes it due for a survey, while its summary still counts.
    pub is_expired: bool,
    /// Work on it came to nothing, and is not tried again before this time.
    pub postponed_until: Duration,
}

impl Folder {
    pub fn is_fresh(&self, epoch: u64) -> bool {
        !self.is_expired && self.summary.as_ref().is_some_and(|summary| summary.epoch >= epoch)
    }
}
