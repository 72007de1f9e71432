//! What the array can tell about its members.

use super::MemberSet;
use super::NodeState;
use super::calls::{Calls, succeeded, utmost_patience};
use super::records::{Label, RECORD_BYTES_MAX, Record, Root};
use super::{Array, MemberId};
use crate::base::{Error, Result};
use crate::node::{LABEL, Node, ROOT};
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

#[derive(Clone, Debug, Default, serde::Serialize, serde::Deserialize)]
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
    #[serde(skip)]
    pub member: MemberId,
}

impl Array {
    pub fn readable(&self) -> MemberSet {
        self.roster.lock().readable()
    }

    /// The members that have been attached without a break since `changes()` returned `changes`.
    pub fn readable_since(&self, changes: u64) -> MemberSet {
        let links = self.roster.lock().links(MemberSet::ALL);
        links.iter().filter(|link| link.since < changes).map(|link| link.member).collect()
    }

    /// The members whose shards an attached former node may hold.
    pub fn former_members(&self) -> MemberSet {
        self.roster.lock().former_members()
    }

    pub fn former_locations(&self) -> Vec<String> {
        self.roster.lock().formers.iter().map(|link| link.place.location().to_owned()).collect()
    }

    pub fn writable(&self) -> MemberSet {
        self.roster.lock().writable()
    }

    /// Changes whenever a member may lack shards that it had, or should have.
    pub fn changes(&self) -> u64 {
        self.roster.lock().changes
    }

    pub fn is_fenced(&self) -> bool {
        self.roster.lock().fenced
    }

    /// Whether every member has the last root, and so takes part in the journal.
    pub fn has_all_writers(&self) -> bool {
        let roster = self.roster.lock();
        roster.seats.values().all(|seat| seat.has_root)
    }

    /// Whether every member can be read, so that what cannot be decoded is not merely away.
    pub fn has_all_members(&self) -> bool {
        self.roster.lock().seats.values().all(|seat| seat.link.is_some())
    }

    pub fn has_remote_nodes(&self) -> bool {
        self.roster.lock().posts.iter().any(|post| post.place.node.is_remote())
    }

    pub fn node_reports(&self) -> Vec<NodeReport> {
        let (spaces, roster) = (self.spaces(), self.roster.lock());
        let current = &roster.current().members;
        let order = current.iter().chain(roster.seats.keys().filter(|id| !current.contains(id)));
        let report = |(index, seat): (usize, &super::roster::Seat)| {
            let space = spaces.iter().find(|(member, _)| *member == seat.record.id).map(|(_, space)| space);
            NodeReport {
                index,
                path: seat.record.location.clone(),
                state: seat.trouble.as_ref().map_or(NodeState::Ok, |trouble| trouble.state),
                reason: seat.trouble.as_ref().map(|trouble| trouble.why.clone()),
                free_bytes: space.map(|space| space.free),
                total_bytes: space.map(|space| space.total),
                read_errors: seat.counters.read_errors.load(Relaxed),
                write_errors: seat.counters.write_errors.load(Relaxed),
                checksum_errors: seat.counters.checksum_errors.load(Relaxed),
                repair_bytes_read: seat.counters.repair_bytes_read.load(Relaxed),
                repair_bytes_written: seat.counters.repair_bytes_written.load(Relaxed),
                member: seat.record.id,
            }
        };
        order.filter_map(|id| roster.seats.get(id)).enumerate().map(report).collect()
    }

    /// Listed places that hold no member, each with whether it is a spare, and otherwise why.
    pub fn bystanders(&self) -> Vec<(String, Option<String>)> {
        let roster = self.roster.lock();
        let expected = |location: &str| roster.seats.values().any(|seat| seat.record.location == location);
        let idle = roster.posts.iter().filter(|post| !expected(post.place.location()));
        idle.filter(|post| !post.retired && (post.spare_filesystem.is_some() || post.remark.is_some()))
            .map(|post| {
                (
                    post.place.location().to_owned(),
                    post.remark.clone().filter(|_| post.spare_filesystem.is_none()),
                )
            })
            .collect()
    }

    /// Whether a member that is missing would be rebuilt in place if it stayed so.
    pub fn awaits_rebuild(&self) -> bool {
        let roster = self.roster.lock();
        let listed = |location: &str| roster.posts.iter().any(|post| post.place.location() == location);
        let waits = |seat: &super::roster::Seat| {
            seat.trouble.as_ref().is_some_and(|trouble| trouble.state == NodeState::Missing)
                && listed(&seat.record.location)
        };
        roster.can_rebuild() && roster.seats.values().any(waits)
    }

    /// Fails unless the nodes that answer a read right now can decode.
    pub fn ensure_answering(&self) -> Result<()> {
        let roster = self.roster.lock();
        let links = [roster.links(MemberSet::ALL), roster.formers.clone()].concat();
        drop(roster);
        let mut calls = Calls::new();
        for link in &links {
            calls.start_linked(link, |place| place.node.get(LABEL, RECORD_BYTES_MAX));
        }
        let decode = |members| self.layouts().iter().all(|layout| layout.margin(members).is_some());
        let results = calls.finish_while_progressing(|results| {
            if decode(succeeded(&links, results)) { Duration::ZERO } else { utmost_patience(&self.runtime) }
        });
        if decode(succeeded(&links, &results)) {
            return Ok(());
        }
        Err(Error::Away("too few nodes can be read; see `regenfs status`".to_owned()))
    }

    /// The members with a damaged copy of their label or root. The next root repairs them.
    pub fn verify_records(&self) -> MemberSet {
        fn is_whole<R: Record>(node: &dyn Node, name: &str) -> bool {
            node.get(name, RECORD_BYTES_MAX).is_ok_and(|object| {
                matches!(R::from_object(&object), Ok(Some(record)) if *record.to_object() == *object)
            })
        }
        let links = self.roster.lock().links(MemberSet::ALL);
        let mut calls = Calls::new();
        for link in &links {
            calls.start(&link.place, |place| {
                is_whole::<Label>(&*place.node, LABEL) && is_whole::<Root>(&*place.node, ROOT)
            });
        }
        let results = links.iter().zip(calls.finish_patiently(0, |_| true));
        let damaged: Vec<_> =
            results.filter(|(_, whole)| *whole == Some(false)).map(|(link, _)| link).collect();
        for link in &damaged {
            link.counters.checksum_errors.fetch_add(1, Relaxed);
            self.roster.lock().unsettle();
        }
        damaged.iter().map(|link| link.member).collect()
    }
}
