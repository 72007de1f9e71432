//! Putting a volume together from whichever of its nodes are listed.

use super::Array;
use super::MemberSet;
use super::NodeState;
use super::calls::{Calls, Wait, late};
use super::layout::Layout;
use super::link::Place;
use super::probe::absence;
use super::records::{Member, Root};
use super::roster::{Post, Roster};
use super::sight::{Marks, Seen, Sight, ensure_ours, look_at, look_at_when_free, marked, places, release};
use crate::base::error::Context;
use crate::base::pool::Pool;
use crate::base::sync::Bell;
use crate::base::sync::{self, Mutex, Rank};
use crate::base::{Error, Result, Runtime};
use crate::node::{IN_USE, Node};
use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// Never writes to a node.
    Read,
    /// Needs more than half of the nodes.
    Write,
    /// Writes with any nodes that can decode, at the risk of a fork.
    WriteDegraded,
}

/// The last acknowledged state.
pub struct Recovered {
    pub payload: Vec<u8>,
    /// The records of the journal, in order.
    pub journal: Vec<Vec<u8>>,
    /// Why later commits may exist than these.
    pub journal_loss: Option<Error>,
    /// Whether enough nodes were seen to be sure that no newer root exists.
    pub has_majority: bool,
}

impl Array {
    /// Finds the newest root among `nodes` and `spares`, and reads its journal. In the middle of a
    /// reshape no one list names all nodes, so `reach` is asked for the others.
    pub fn open(
        runtime: Arc<Runtime>,
        nodes: &[Arc<dyn Node>],
        spares: &[Arc<dyn Node>],
        reach: &dyn Fn(&str) -> Option<Arc<dyn Node>>,
        access: Access,
    ) -> Result<(Self, Recovered)> {
        let mut seen =
            look_at_when_free(&runtime, &places(&runtime, &[nodes, spares].concat()), Wait::Patiently);
        let unlisted: Vec<_> = unlisted_in_reshape(&seen).into_iter().filter_map(reach).collect();
        seen.extend(look_at_when_free(&runtime, &places(&runtime, &unlisted), Wait::Patiently));
        let mut assembled = assemble(&runtime, &seen, access);
        if assembled.is_ok() && access != Access::Read && seen.iter().any(|(place, _)| place.node.is_remote())
        {
            // A writer elsewhere may commit until it is fenced, so only a later look counts.
            assembled = claim(&seen).and_then(|claimed| {
                seen.retain(|(place, _)| !claimed.iter().any(|other| Arc::ptr_eq(place, other)));
                for (_, sight) in seen.iter_mut().filter(|(_, sight)| matches!(sight, Sight::Marked(_))) {
                    *sight = Sight::Unreachable(late());
                }
                seen.extend(look_at(&runtime, &claimed, Wait::Patiently));
                assemble(&runtime, &seen, access)
            });
        }
        if access != Access::Read {
            assembled = assembled.and_then(|found| claim_directories(&found.0).map(|()| found));
        }
        let (mut roster, has_majority) = assembled.inspect_err(|_| release(&seen))?;
        for (post, (_, sight)) in roster.posts.iter_mut().zip(&seen) {
            let is_spare = spares.iter().any(|spare| spare.location() == post.place.location());
            if let (true, Sight::Blank { filesystem_id, .. }) = (is_spare, sight) {
                post.spare_filesystem = Some(*filesystem_id);
            }
        }
        let payload = std::mem::take(&mut roster.root.payload);
        let array = Self::new(runtime, roster, access);
        let (journal, journal_loss) = array.read_journal();
        Ok((array, Recovered { payload, journal, journal_loss, has_majority }))
    }

    pub(super) fn new(runtime: Arc<Runtime>, roster: Roster, access: Access) -> Self {
        Self {
            relay: Pool::new(&runtime, "journal", 16),
            runtime,
            volume: roster.root.volume,
            segment_bytes: roster.root.segment_bytes as usize,
            journal_bytes: roster.root.journal_bytes as usize,
            commit_bell: Bell::default(),
            repair_bell: Bell::default(),
            access,
            to_reshape: 0.into(),
            has_large_reserves: false.into(),
            roster: sync::mutex(Rank::Membership, roster),
            probing: sync::mutex(Rank::Locations, ()),
            damaged: Mutex::default(),
        }
    }

    /// Lets go of all nodes that still answer.
    pub fn detach(&self) {
        let _probing = self.probing.lock();
        let mut calls = Calls::new();
        let mut roster = self.roster.lock();
        let posts = std::mem::take(&mut roster.posts);
        roster.formers.clear();
        for seat in roster.seats.values_mut() {
            seat.link = None;
            seat.trouble = Some(super::roster::Trouble::new(NodeState::Missing, "the volume is closed"));
        }
        drop(roster);
        // A node with a write in flight stays locked, so that it cannot land under the next daemon.
        for post in
            posts.iter().filter(|post| post.place.node.is_remote() || post.place.pool.unfinished() == 0)
        {
            calls.start(&post.place, |place| place.node.detach());
        }
        calls.finish_within(Duration::from_secs(1));
    }
}

/// Of two machines that get here at once, at least one fails, so they never share the nodes out.
fn claim_directories(roster: &Roster) -> Result<()> {
    let mut links = roster.links(MemberSet::ALL);
    links.retain(|link| !link.place.node.is_remote());
    let mut calls = Calls::new();
    for link in &links {
        calls.start(&link.place, |place| place.node.claim());
    }
    for (link, result) in links.iter().zip(calls.finish_patiently(0, |_| true)) {
        // Other errors come up again at the first write.
        if matches!(result, Some(Err(error)) if error.kind() == IN_USE) {
            return Err(Error::InUse(link.place.location().to_owned()));
        }
    }
    Ok(())
}

/// Returns the places that are now this writer's.
fn claim(seen: &Seen) -> Result<Vec<Arc<Place>>> {
    let mut calls = Calls::new();
    for (place, _) in marked(seen) {
        // Directories are claimed once it is known which are members.
        calls.start(place, |place| if place.node.is_remote() { place.node.claim() } else { Ok(()) });
    }
    let mut claimed = Vec::new();
    for ((place, _), result) in marked(seen).zip(calls.finish_patiently(0, |_| false)) {
        match result {
            Some(Ok(())) => claimed.push(Arc::clone(place)),
            Some(Err(error)) if error.kind() == std::io::ErrorKind::Unsupported => {
                return Err(error).context(format_args!("cannot write to {}", place.location()));
            }
            _ => {}
        }
    }
    Ok(claimed)
}

fn newest_root(seen: &Seen) -> Result<&Root> {
    let count = |volume| marked(seen).filter(|(_, marks)| marks.volume == volume).count();
    let volume = marked(seen).map(|(_, marks)| marks.volume).max_by_key(|&volume| count(volume));
    let roots = marked(seen).filter(|(_, marks)| Some(marks.volume) == volume);
    let newest =
        roots.filter_map(|(_, marks)| marks.root.as_ref()).max_by_key(|root| (root.term, root.sequence));
    let few_in_use =
        2 * seen.iter().filter(|(_, sight)| matches!(sight, Sight::InUse)).count() < marked(seen).count();
    for (place, sight) in seen {
        let is_member =
            newest.is_some_and(|root| root.members.iter().any(|member| member.location == place.location()));
        match sight {
            Sight::Blank { .. } if volume.is_none() => {}
            // A daemon that has ended keeps its lock on a disk that hangs.
            Sight::InUse if few_in_use && is_member => {}
            _ => ensure_ours(place, sight, volume)?,
        }
    }
    let Some(newest) = newest else {
        let line = |(place, sight): &(Arc<Place>, Sight)| match sight {
            Sight::Unreachable(error) => format!("\n  {}: {error}", place.location()),
            Sight::Blank { remains: None, .. } => format!("\n  {}: missing or empty", place.location()),
            _ => format!("\n  {}: its root is missing or damaged", place.location()),
        };
        let lines: String = seen.iter().map(line).collect();
        return Err(Error::Refused(format!(
            "found no volume; check that the disks are mounted, or make one with `regenfs init`:{lines}"
        )));
    };
    let side = |ours: bool| -> String {
        let nodes = marked(seen).filter(|(_, marks)| marks.has_forked_from(newest) != ours);
        let roots = nodes.filter_map(|(place, marks)| Some((place, marks.root.as_ref()?)));
        roots.map(|(place, root)| format!("\n  {} (commit {})", place.location(), root.sequence)).collect()
    };
    if !side(false).is_empty() {
        return Err(Error::Refused(format!(
            "these nodes were written separately, and their histories have forked.\nOne history:{}\n\
             The other:{}\nNothing was changed. Mount each side alone with -o ro, copy what you need, \
             then empty the nodes of the side that you give up, and mount all with -o degraded.",
            side(true),
            side(false)
        )));
    }
    Ok(newest)
}

fn unlisted_in_reshape(seen: &Seen) -> Vec<&str> {
    let Some(root) = newest_root(seen).ok().filter(|root| root.layouts.len() > 1) else { return Vec::new() };
    let unlisted = |member: &&Member| {
        let is_it = |marks: &Marks| marks.label.as_ref().is_some_and(|label| label.serial == member.serial);
        !seen.iter().any(|(place, _)| place.location() == member.location)
            && !marked(seen).any(|(_, m)| is_it(m))
    };
    root.members.iter().filter(unlisted).map(|member| member.location.as_str()).collect()
}

/// Gives each node that was seen its seat, or admits it as a former node. Returns the seated members
/// that would know of a newer root.
fn seat_all(roster: &mut Roster, seen: &Seen, now: Duration) -> Result<MemberSet> {
    let age = |marks: &Marks| marks.root.as_ref().map(|root| (root.term, root.sequence));
    let mut newest_first: Vec<_> = marked(seen).collect();
    newest_first.sort_by_key(|(_, marks)| Reverse(age(marks)));

    let (mut seated, mut witnesses) = (BTreeMap::new(), MemberSet::EMPTY);
    for (place, marks) in newest_first {
        roster.witness(marks);
        let member = roster.identify(marks, place.location());
        match (member, member.and_then(|member| seated.get(&member))) {
            (Some(member), None) => {
                roster.seat(member, place, marks.filesystem_id, now);
                seated.insert(member, (place.location(), age(marks)));
                // A crash can leave a new node with the newest term promised and its root not yet written.
                let last_promise = marks.label.as_ref().and_then(|label| label.promised.last());
                let is_witness = marks.root.is_some() || last_promise == Some(&roster.root.term);
                if is_witness {
                    witnesses.insert(member);
                }
            }
            (_, Some(&(first, same_age))) if same_age == age(marks) => {
                return Err(Error::Refused(format!(
                    "{first} and {} are copies of one node; list only the one that is current",
                    place.location()
                )));
            }
            // It was replaced, or rebuilt in place while it had only been moved away.
            _ => {
                if let Some(role) = roster.former_role(marks, place.location()) {
                    roster.admit_former(role, place);
                }
            }
        }
    }
    Ok(witnesses)
}

/// If every member is here, and bears a root or has promised the newest term, no newer root can exist.
fn is_everyone_here(roster: &Roster, seen: &Seen, witnesses: MemberSet) -> bool {
    let labels = marked(seen).filter_map(|(_, marks)| marks.label.as_ref());
    let promised: Vec<_> = labels.filter(|label| label.promised.contains(&roster.root.term)).collect();
    roster.seats.values().all(|seat| {
        witnesses.contains(seat.record.id) || promised.iter().any(|label| label.serial == seat.record.serial)
    })
}

/// Seats the members that were seen. Also returns whether more than half of them bear a root.
fn assemble(runtime: &Runtime, seen: &Seen, access: Access) -> Result<(Roster, bool)> {
    let posts = seen.iter().map(|(place, _)| Post::new(Arc::clone(place))).collect();
    let mut roster = Roster::new(newest_root(seen)?.clone(), posts, runtime.now())?;
    let witnesses = seat_all(&mut roster, seen, runtime.now())?;
    for (place, sight) in seen {
        let expected = roster.seats.values_mut().find(|seat| seat.record.location == place.location());
        if let Some(seat) = expected.filter(|seat| seat.link.is_none()) {
            seat.trouble = Some(absence(&seat.record, sight));
        }
    }
    let (readable, writers) = (roster.readable(), roster.root.writers);
    let formers = if access == Access::Read { roster.former_members() } else { MemberSet::EMPTY };
    if roster.layouts.iter().any(|layout| layout.margin(readable | formers).is_none())
        || roster.current().margin(readable & writers | formers).is_none()
    {
        let needed = roster.describe(if writers.is_subset(readable) {
            MemberSet::ALL - readable
        } else {
            writers - readable
        });
        return Err(Error::Away(format!(
            "too few nodes hold the newest state of volume {}; it needs some of these:{needed}",
            roster.root.volume
        )));
    }
    let is_majority =
        |layout: &Arc<Layout>| 2 * (witnesses & layout.member_set()).len() > layout.members.len();
    let has_majority = roster.layouts.iter().all(is_majority) || is_everyone_here(&roster, seen, witnesses);
    if access == Access::Write && !has_majority {
        return Err(Error::Refused(format!(
            "no more than half of the nodes are here, so the others may hold newer data:{}\n\
             Bring them back, mount with -o ro, or use -o degraded if they are lost for good.",
            roster.describe(MemberSet::ALL - witnesses)
        )));
    }
    roster.relied.insert((roster.current().id, writers));
    Ok((roster, has_majority))
}
