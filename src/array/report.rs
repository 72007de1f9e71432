//! What `status` shows of the nodes.

use super::endpoint::attachment::{Attachment, members_of};
use super::member_set::{MemberId, MemberSet};
use super::membership::member::MemberEntry;
use super::membership::node_state::NodeState;
use super::membership::view::View;
use super::pool::per_disk_max;
use super::space::member_spaces;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct NodeReport {
    /// Its position in the current code. Nodes that a reshape is emptying come after.
    pub index: usize,
    pub path: String,
    pub state: NodeState,
    pub reason: Option<String>,
    pub free_bytes: Option<u64>,
    pub total_bytes: Option<u64>,
    pub read_errors: u64,
    pub write_errors: u64,
    pub checksum_errors: u64,
    pub repair_bytes_read: u64,
    pub repair_bytes_written: u64,
    /// The shards that it holds or should hold. An older daemon sends neither this nor the next.
    #[serde(default)]
    pub shard_bytes: u64,
    /// What it has more than the other nodes can match.
    #[serde(default)]
    pub unusable_bytes: u64,
    #[serde(skip)]
    pub member: MemberId,
}

impl NodeReport {
    pub fn of_all(view: &View) -> Vec<Self> {
        let spaces: BTreeMap<_, _> = member_spaces(view).into_iter().collect();
        let report = |(index, entry): (usize, &MemberEntry)| {
            let (space, counters) = (spaces.get(&entry.record.id), &entry.counters);
            Self {
                index,
                path: entry.record.location.clone(),
                state: entry.state(),
                reason: entry.trouble.as_ref().map(|trouble| trouble.why.clone()),
                free_bytes: space.map(|space| space.free),
                total_bytes: space.map(|space| space.total).filter(|&total| total > 0),
                read_errors: counters.read_errors.load(Relaxed),
                write_errors: counters.write_errors.load(Relaxed),
                checksum_errors: counters.checksum_errors.load(Relaxed),
                repair_bytes_read: counters.repair_bytes_read.load(Relaxed),
                repair_bytes_written: counters.repair_bytes_written.load(Relaxed),
                member: entry.record.id,
                ..Self::default()
            }
        };

        let current = view.current_layout().members();
        let staying = current.iter().filter_map(|&id| view.member(id));
        let leaving = view.members().filter(|entry| !current.contains(&entry.record.id));
        staying.chain(leaving).enumerate().map(report).collect()
    }
}

/// Nodes that would be lost together.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SharedDisk {
    pub disk: String,
    pub nodes: Vec<String>,
    /// How many more nodes could be lost after that disk, or `None` if data would be lost with it.
    pub tolerates_after: Option<usize>,
}

impl SharedDisk {
    pub fn find_all(view: &View) -> Vec<Self> {
        let mut by_disk: BTreeMap<String, Vec<Arc<Attachment>>> = BTreeMap::new();
        for member in view.attachments(MemberSet::ALL) {
            for disk in member.endpoint.node().disks() {
                by_disk.entry(disk).or_default().push(Arc::clone(&member));
            }
        }
        by_disk.retain(|_, members| members.len() > 1);

        let report = |(disk, members): (String, Vec<Arc<Attachment>>)| {
            // In a pool that is in order, only so many of them have a shard of any one segment.
            let at_once = per_disk_max(view).min(members.len());
            let left = view.readable() - members_of(&members[..at_once]);
            Self {
                disk,
                nodes: members.iter().map(|member| member.endpoint.location().to_owned()).collect(),
                tolerates_after: view
                    .layouts()
                    .iter()
                    .map(|layout| layout.least_margin(left))
                    .min()
                    .flatten(),
            }
        };
        by_disk.into_iter().map(report).collect()
    }
}
