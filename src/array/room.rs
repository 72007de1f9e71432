//! How much more the members can take, and which of them share a disk.

use super::MemberSet;
use super::layout::Layout;
use super::link::members_of;
use super::{Array, MemberId};
use crate::base::{KIB, MIB};
use crate::node::Space;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

/// What a volume on stores alone reports as its size.
const UNLIMITED: u64 = 1 << 50;

/// Nodes that would be lost together.
#[derive(Clone, Debug, serde::Serialize, serde::Deserialize)]
pub struct SharedDisk {
    pub disk: String,
    pub nodes: Vec<String>,
    /// How many more nodes could be lost after that disk, or `None` if data would be lost with it.
    pub tolerates_after: Option<usize>,
}

/// The members of the current layout that draw on one pool of space.
#[derive(Default)]
struct Pool {
    members: MemberSet,
    /// The least that one of them reports, and what all have set aside.
    free: Option<u64>,
    reserved: u64,
    free_files: Option<u64>,
    /// What a reshape will add, or free if it is negative.
    growth: f64,
}

/// What a member's shards grow by for each decoded byte that goes from an old layout to the last.
fn growth_of(member: MemberId, layouts: &[Arc<Layout>]) -> f64 {
    let share = |layout: &Arc<Layout>| if layout.members.contains(&member) { layout.share() } else { 0.0 };
    let Some((new, old)) = layouts.split_last() else { return 0.0 };
    old.iter().map(|old| share(new) - share(old)).reduce(f64::max).unwrap_or(0.0)
}

impl Array {
    /// The last measured space of each attached member. Those on one filesystem get one figure.
    pub fn spaces(&self) -> Vec<(MemberId, Space)> {
        let links = self.roster.lock().links(MemberSet::ALL);
        let measured: Vec<_> =
            links.iter().filter_map(|link| Some((link.member, (*link.place.space.lock())?))).collect();
        let latest = |own: Space| {
            let is_same = |other: &Space| other.pool == own.pool && other.total == own.total;
            let same = measured.iter().map(|(_, sample)| sample).filter(|(_, other)| is_same(other));
            let newest = same.max_by_key(|(order, _)| order).map_or(own, |(_, space)| *space);
            Space { reserved: own.reserved, ..newest }
        };
        measured.iter().map(|&(member, (_, space))| (member, latest(space))).collect()
    }

    /// Says how many decoded bytes are still in an old layout, so that room is kept for them.
    pub fn set_to_reshape(&self, bytes: u64) {
        self.to_reshape.store(bytes, Relaxed);
    }

    /// How many more decoded bytes the fullest writable member has room for, once a reshape has had its share.
    pub fn room(&self) -> u64 {
        self.room_after(self.to_reshape.load(Relaxed))
    }

    /// As `room`, for the reshape itself.
    pub fn room_for_reshape(&self) -> u64 {
        self.room_after(0)
    }

    fn room_after(&self, to_reshape: u64) -> u64 {
        let (layouts, writable) = (self.layouts(), self.writable());
        let Some(layout) = layouts.last() else { return 0 };
        let mut pools: BTreeMap<u64, Pool> = BTreeMap::new();
        for (member, space) in self.spaces() {
            let pool = pools.entry(space.pool).or_default();
            pool.growth += to_reshape as f64 * growth_of(member, &layouts);
            if layout.members.contains(&member) {
                pool.members.insert(member);
                pool.free = Some(pool.free.map_or(space.free, |free| free.min(space.free)));
                pool.reserved += space.reserved;
                pool.free_files = space.free_files;
            }
        }
        pools.retain(|_, pool| !pool.members.is_empty());

        // An absent member will most likely be rebuilt beside the others if they all share one pool.
        let is_only_pool = pools.len() == 1 && !self.has_remote_nodes();
        let decoded = |pool: &Pool| {
            let attached = pool.members.len();
            let sharers = if is_only_pool && attached > 1 { layout.members.len() } else { attached };
            let free = pool.free.unwrap_or(0).saturating_add(pool.reserved) as f64 - pool.growth.max(0.0);
            let by_bytes = (free / sharers as f64 / layout.share()) as u64;
            // Each segment takes a file on every node.
            let segments = pool.free_files.map_or(u64::MAX, |files| files / sharers as u64);
            by_bytes.min(segments.saturating_mul(self.segment_bytes as u64))
        };
        let any_writable = writable.intersects(layout.member_set());
        let counted = pools.values().filter(|pool| pool.members.intersects(writable) || !any_writable);
        counted.map(decoded).min().unwrap_or(UNLIMITED)
    }

    /// Says how many decoded bytes the volume holds, which decides how much its nodes set aside.
    pub fn size_reserves(&self, stored: u64) {
        let (segment, was_large) = (self.segment_bytes as u64, self.has_large_reserves.load(Relaxed));
        let is_filling = self.room() < if was_large { 20 } else { 16 } * segment;
        self.has_large_reserves.store(is_filling || stored > 1000 * segment, Relaxed);
    }

    /// What each node sets aside: enough for a commit, or where that is cheap or likely to be needed,
    /// also for the segments that were accepted before it.
    pub(super) fn reserve_bytes(&self) -> u64 {
        let commit = (self.journal_bytes as u64 / 4).clamp(64 * KIB, MIB);
        let accepted = (4.0 * self.segment_bytes as f64 * self.current_layout().share()) as u64;
        commit + if self.has_large_reserves.load(Relaxed) { accepted } else { 0 }
    }

    pub fn shared_disks(&self) -> Vec<SharedDisk> {
        let roster = self.roster.lock();
        let (links, layouts) = (roster.links(MemberSet::ALL), roster.layouts.clone());
        drop(roster);
        let mut by_disk: BTreeMap<String, Vec<_>> = BTreeMap::new();
        for link in &links {
            for disk in link.place.node.disks() {
                by_disk.entry(disk).or_default().push(Arc::clone(link));
            }
        }
        by_disk.retain(|_, links| links.len() > 1);

        let attached = members_of(&links);
        let report = by_disk.into_iter().map(|(disk, links)| {
            let left = attached - members_of(&links);
            SharedDisk {
                disk,
                nodes: links.iter().map(|link| link.place.location().to_owned()).collect(),
                tolerates_after: layouts.iter().map(|layout| layout.margin(left)).min().flatten(),
            }
        });
        report.collect()
    }
}
