//! Membership and health of the nodes, and segments read and written as checksummed stripes.

mod assemble;
mod block;
mod calls;
mod create;
mod fetch;
mod fetched;
mod health;
mod journal;
mod layout;
mod link;
mod member_set;
mod members;
mod node_state;
mod probe;
mod publish;
pub mod records;
mod relay;
mod room;
mod roster;
mod shards;
mod sight;
mod sighting;

pub use assemble::{Access, Recovered};
pub use block::{BLOCK, PAYLOAD, copy_in, copy_out, segment_buffer};
pub use calls::Wait;
pub use fetch::{Purpose, Want};
pub use fetched::Fetched;
pub use health::NodeReport;
pub use layout::{Geometry, Layout, Segment, SegmentId, ShardName};
pub use member_set::{MemberId, MemberSet};
pub use members::{Outgoing, Recruit};
pub use node_state::NodeState;
pub use probe::Policy;
pub use records::VolumeId;
pub use room::SharedDisk;
pub use shards::{Encoded, FOLDER_SEGMENTS, Listing, Listings};
pub use sighting::Sighting;

use crate::base::Runtime;
use crate::base::pool::Pool;
use crate::base::sync::Bell;
use crate::base::sync::Mutex;
use roster::Roster;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64};

/// The nodes of one volume.
pub struct Array {
    pub runtime: Arc<Runtime>,
    pub volume: VolumeId,
    /// The decoded bytes that a segment is filled up to.
    pub segment_bytes: usize,
    /// Rung when a checkpoint is wanted.
    pub commit_bell: Bell,
    /// Rung when there may be something to repair.
    pub repair_bell: Bell,
    journal_bytes: usize,
    /// Writes journal records. It has a second thread only while the first is stuck at a node.
    relay: Pool,
    access: Access,
    /// The decoded bytes that are still in an old layout.
    to_reshape: AtomicU64,
    has_large_reserves: AtomicBool,
    roster: Mutex<Roster>,
    /// Held by a probe, or a change of members.
    probing: Mutex<()>,
    /// Segments in which reads met bad blocks, with the members that hold them.
    damaged: Mutex<BTreeMap<SegmentId, MemberSet>>,
}

impl Array {
    pub fn is_read_only(&self) -> bool {
        self.access == Access::Read
    }
}
