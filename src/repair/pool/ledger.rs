//! Choosing where shards go, with a tally of what the moves so far will have changed.

use crate::array::{MemberId, MemberSet, Outlook, Placement, Prospect, UNLIMITED};
use std::collections::BTreeMap;

pub struct Ledger {
    /// Those that can be given shards.
    members: Vec<Prospect>,
    /// By member: the bytes that the moves so far give it.
    received: BTreeMap<MemberId, u64>,
    per_disk_max: usize,
    /// Members that differ by less than this are in balance.
    tolerance: u64,
}

/// Negative for a member that holds less than its share.
fn excess(member: &Prospect) -> i64 {
    member.held as i64 - member.target as i64
}

impl Ledger {
    pub fn new(outlook: Outlook, full_shard_bytes: u64) -> Self {
        Self {
            members: outlook.members,
            received: BTreeMap::new(),
            per_disk_max: outlook.per_disk_max,
            tolerance: full_shard_bytes / 4,
        }
    }

    /// The bytes that members hold beyond their shares.
    pub fn imbalance(&self) -> u64 {
        self.members.iter().map(|member| excess(member).max(0) as u64).sum()
    }

    /// Shares the shards of `sources` out in proportion to the room, so that all members write at once. Those
    /// that find no room stay.
    pub fn vacate(&mut self, mut placement: Placement, sources: MemberSet, bytes: u64) -> Placement {
        let before = placement.member_set();
        // A store has no end of room, and would get everything.
        let room_max = self
            .members
            .iter()
            .map(|member| member.free)
            .filter(|&free| free < UNLIMITED / 2)
            .fold(bytes, u64::max);
        for from in sources.iter() {
            let targets = self.targets(placement, from, bytes).filter(|to| !before.contains(to.member));
            let turn = |to: &&Prospect| {
                let received = self.received.get(&to.member).copied().unwrap_or(0);
                (received + bytes) as f64 / (to.free + received).min(room_max) as f64
            };
            if let Some(to) = targets.min_by(|a, b| turn(a).total_cmp(&turn(b))).map(|to| to.member) {
                placement = self.book(placement, from, to, bytes);
            }
        }
        placement
    }

    /// Moves one shard, if that takes it off a disk with too many, or evens the members out.
    pub fn relieve(&mut self, placement: Placement, bytes: u64) -> Option<Placement> {
        let is_crowded =
            |from: &Prospect| self.on_disk(placement.member_set(), from.disk) > self.per_disk_max;
        // Over one shard, or the two would only trade places.
        let least_gain = (bytes * 3 / 2).max(self.tolerance) as i64;
        let best_for = |from: &Prospect| {
            let to = self.targets(placement, from.member, bytes).min_by_key(|to| excess(to))?;
            let gain = excess(from) - excess(to);
            let evens_out = excess(from) > 0 && excess(to) < 0 && gain > least_gain;
            (is_crowded(from) || evens_out).then_some((is_crowded(from), gain, from.member, to.member))
        };
        let holders = self.members.iter().filter(|from| placement.contains(&from.member));
        let (.., from, to) = holders.filter_map(best_for).max()?;
        Some(self.book(placement, from, to, bytes))
    }

    fn targets(&self, placement: Placement, from: MemberId, bytes: u64) -> impl Iterator<Item = &Prospect> {
        let others = placement.member_set().without(from);
        self.members.iter().filter(move |to| {
            !placement.contains(&to.member)
                && to.free >= bytes
                && self.on_disk(others, to.disk) < self.per_disk_max
        })
    }

    fn on_disk(&self, members: MemberSet, disk: usize) -> usize {
        self.members.iter().filter(|other| other.disk == disk && members.contains(other.member)).count()
    }

    /// The source's room does not grow until the next root.
    fn book(&mut self, placement: Placement, from: MemberId, to: MemberId, bytes: u64) -> Placement {
        for entry in &mut self.members {
            if entry.member == from {
                entry.held = entry.held.saturating_sub(bytes);
            } else if entry.member == to {
                entry.held += bytes;
                entry.free -= bytes;
            }
        }
        *self.received.entry(to).or_default() += bytes;
        placement.moved(from, to)
    }
}
