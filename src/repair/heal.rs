//! Making the shards of one segment whole again.

use super::Repairer;
use crate::array::MemberSet;
use crate::array::NodeReport;
use crate::array::{Fetched, Geometry, Purpose, SegmentId, Want};
use crate::code::SymbolSet;

impl Repairer {
    /// Gets the whole shards of `members` by the cheapest plan, reading nothing from `without`.
    pub(super) fn fetch_shards(
        &self,
        geometry: &Geometry,
        members: MemberSet,
        without: MemberSet,
    ) -> Fetched {
        let layout = &geometry.layout;
        let nodes = layout.nodes_of(members).iter();
        let symbols: SymbolSet = nodes.flat_map(|node| layout.code.symbols_of(node)).copied().collect();
        let wants: Vec<_> = symbols.iter().map(|symbol| Want { symbol, rows: 0..geometry.rows }).collect();
        self.array.segments.fetch(geometry, &wants, Purpose::Repair { without })
    }

    /// Rebuilds the shards that are `absent`, and mends those that are `damaged`, in one pass.
    /// Returns the members that were written. The caller holds a pin and the work lock.
    pub(super) fn heal(&self, geometry: &Geometry, absent: MemberSet, damaged: MemberSet) -> MemberSet {
        let (id, layout) = (geometry.segment.id, &geometry.layout);
        let mut targets = (absent | damaged) & self.array.view().writable() & layout.member_set();
        if targets.is_empty() {
            return MemberSet::EMPTY;
        }
        let mut fetched = self.fetch_shards(geometry, targets, absent);
        if fetched.is_complete() {
            self.array.segments.damage().forget(id, targets);
            return self.array.segments.restore_shards(fetched, targets);
        }
        let heard = layout.member_set() - absent - fetched.unheard();
        if layout.margin(heard | self.array.view().former_members()).is_none() {
            // Helpers are away. The next survey plans again.
            self.array.segments.damage().forget(id, MemberSet::ALL);
            return MemberSet::EMPTY;
        }
        // Some rows are beyond the code. Save all others, on every node, and never overwrite a
        // shard that could not be read.
        drop(fetched);
        fetched = self.fetch_shards(geometry, layout.member_set(), absent);
        targets = (targets | fetched.mendable()) - (fetched.not_fully_heard() - absent);
        let lost = !fetched.is_complete();
        if lost && self.memo().lost.contains(&id) {
            targets &= absent | fetched.mendable();
        }
        self.note_loss(id, lost);
        self.array.segments.damage().forget(id, MemberSet::ALL);
        self.array.segments.restore_shards(fetched, targets)
    }

    pub(super) fn note_loss(&self, id: SegmentId, lost: bool) {
        self.update_memo(|memo| {
            if !lost {
                memo.lost.remove(&id);
            } else if memo.lost.insert(id) {
                let message = format!(
                    "a part of segment {} cannot be recovered; `regenfs scrub` lists the files",
                    id.0
                );
                self.array.runtime.emit("data_lost", None, message);
            }
        });
    }

    /// Mends all that can be mended of a segment.
    pub(super) fn heal_now(&self, id: SegmentId) {
        let _work = self.work.lock();
        self.heal_reported(id, MemberSet::ALL);
    }

    /// Mends a segment in which a read met damage. Returns whether anything was written.
    pub(super) fn heal_reported(&self, id: SegmentId, members: MemberSet) -> bool {
        let _pin = self.catalog.pin();
        let Some(geometry) = self.geometry(id) else {
            return false;
        };
        let written = self.heal(&geometry, MemberSet::EMPTY, members);
        for node in NodeReport::of_all(&self.array.view()).iter().filter(|node| written.contains(node.member))
        {
            let message = format!("damaged blocks of segment {} on {} were repaired", id.0, node.path);
            self.array.runtime.emit("damage_repaired", Some(&node.path), message);
        }
        !written.is_empty()
    }
}
