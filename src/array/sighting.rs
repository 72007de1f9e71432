//! Telling what a segment is from its shards alone, for when its row of the table is lost.

use super::MemberSet;
use super::layout::{Geometry, Segment, SegmentId};
use super::records::SEGMENT_BYTES_MAX;
use super::{Array, BLOCK, PAYLOAD, Wait};
use std::collections::BTreeMap;

/// One set of shards, as the nodes list it.
#[derive(Clone, Copy, Default)]
pub struct Sighting {
    pub stamp: u64,
    holders: MemberSet,
    /// The largest, since a shard may have been cut short.
    shard_bytes: u64,
}

impl Array {
    /// For each segment in a folder, the sets of shards that may have been committed.
    ///
    /// A crash can leave a set with the same id and other bytes. Any set that was committed went to a
    /// quorum, so it shows on the nodes that are here unless the others are a quorum themselves.
    pub fn sight_segments(&self, folder: u64) -> Vec<(SegmentId, Vec<Sighting>)> {
        let listings = self.list_shards(folder, Wait::Patiently).unwrap_or_default();
        let absent = MemberSet::ALL - listings.members.keys().copied().collect();
        let members = listings.members.iter().map(|(member, listing)| (*member, listing));
        let formers = listings.formers.iter().map(|(member, listing)| (*member, listing));

        let mut sets: BTreeMap<SegmentId, BTreeMap<u64, Sighting>> = BTreeMap::new();
        for (member, listing) in members.chain(formers) {
            for (name, &size) in &listing.sizes {
                let set = sets.entry(name.id).or_default().entry(name.stamp).or_default();
                let (holders, shard_bytes) =
                    (set.holders | MemberSet::only(member), set.shard_bytes.max(size));
                *set = Sighting { stamp: name.stamp, holders, shard_bytes };
            }
        }

        let layouts = self.layouts();
        if layouts.iter().any(|layout| layout.is_quorum(absent)) {
            return Vec::new();
        }
        let may_be_committed = |set: &Sighting| {
            let fitting = layouts.iter().filter(|layout| set.holders.is_subset(layout.member_set()));
            fitting.into_iter().any(|layout| layout.margin(set.holders | absent).is_some())
        };
        sets.into_iter()
            .map(|(id, sets)| (id, sets.into_values().filter(may_be_committed).collect()))
            .collect()
    }

    /// The ways in which these shards could be read. Each takes the last row to be full.
    pub fn possible_geometries(&self, id: SegmentId, sighting: Sighting) -> Vec<Geometry> {
        let mut layouts = self.layouts();
        layouts.retain(|layout| {
            sighting.holders.is_subset(layout.member_set()) && layout.margin(sighting.holders).is_some()
        });
        let geometries = layouts.into_iter().filter_map(|layout| {
            let row_bytes = (layout.code.symbols_per_node() * BLOCK) as u64;
            let rows = sighting.shard_bytes / row_bytes;
            let len =
                rows.saturating_mul((layout.code.data_symbols() * PAYLOAD) as u64).min(SEGMENT_BYTES_MAX);
            let segment = Segment { id, stamp: sighting.stamp, layout: layout.id, len: len as u32 };
            Geometry::new(segment, layout)
                .ok()
                .filter(|geometry| geometry.shard_bytes() == sighting.shard_bytes)
        });
        geometries.collect()
    }
}
