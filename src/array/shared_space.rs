//! The arithmetic of members that draw on the same space, such as directories of one filesystem.

use super::layout::Layout;
use super::member_set::{MemberId, MemberSet};
use crate::node::Space;
use std::collections::BTreeMap;

/// Members that draw on the same space, each with what it reports.
pub struct SharedSpace(Vec<(MemberId, Space)>);

impl SharedSpace {
    pub fn group(spaces: impl IntoIterator<Item = (MemberId, Space)>) -> Vec<Self> {
        let mut groups: BTreeMap<u64, Vec<_>> = BTreeMap::new();
        for (member, space) in spaces {
            groups.entry(space.pool).or_default().push((member, space));
        }
        groups.into_values().map(Self).collect()
    }

    pub fn members(&self) -> MemberSet {
        self.0.iter().map(|(member, _)| *member).collect()
    }

    fn spaces_of(&self, members: MemberSet) -> impl Iterator<Item = &Space> {
        self.0.iter().filter(move |(member, _)| members.contains(*member)).map(|(_, space)| space)
    }

    /// The size of the space, divided evenly.
    pub fn size_for_each(&self) -> u64 {
        let size = self.spaces_of(MemberSet::ALL).map(|space| space.total).min().unwrap_or(0);
        size / self.0.len() as u64
    }

    /// The least that one of `members` reports, since a quota may bind only some.
    pub fn free(&self, members: MemberSet) -> u64 {
        self.spaces_of(members).map(|space| space.free).min().unwrap_or(0)
    }

    pub fn reserved(&self, members: MemberSet) -> u64 {
        self.spaces_of(members).map(|space| space.reserved).sum()
    }

    /// `None` if their number has no limit.
    pub fn free_files(&self, members: MemberSet) -> Option<u64> {
        self.spaces_of(members).filter_map(|space| space.free_files).min()
    }

    /// What the shards of so many `decoded` bytes take up here.
    pub fn shard_bytes(&self, layout: &Layout, decoded: u64) -> u64 {
        (self.members() & layout.member_set()).len() as u64 * layout.shard_bytes(decoded)
    }

    /// The most that is added here when `decoded` bytes go from any of the `old` layouts to the `new`.
    pub fn growth<'a>(&self, old: impl Iterator<Item = &'a Layout>, new: &Layout, decoded: u64) -> u64 {
        let least_freed = old.map(|old| self.shard_bytes(old, decoded)).min();
        least_freed.map_or(0, |freed| self.shard_bytes(new, decoded).saturating_sub(freed))
    }
}
