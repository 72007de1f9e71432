//! Changing the members and the code on request.

use super::calls::{self};
use super::fetched::Fetched;
use super::layout::Layout;
use super::link::{Link, Place};
use super::records::{Label, Member, VolumeId};
use super::roster::{Post, Roster, Seat};
use super::sight::{self, Sight, ensure_ours, shard_folder};
use super::{Access, Array, MemberId};
use crate::base::error::Context;
use crate::base::{Error, Result, human};
use crate::code::Code;
use crate::node::{CLAIM, JOURNAL, LABEL, Node, PARTIAL, ROOT, Space};
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

/// A place that was found fit to become a member. No root knows it yet.
pub struct Recruit {
    place: Arc<Place>,
    pub space: Option<Space>,
    /// Its serial number and filesystem, once it is labelled.
    labelled: Option<(u64, u64)>,
}

/// Removes what a node of `volume` consists of, and nothing else. The folder of shards goes last,
/// so that whatever a crash leaves is still known as ours.
pub(super) fn erase(place: &Place, volume: VolumeId) -> io::Result<()> {
    fn remove_tree(node: &dyn Node, folder: &str, depth: u32) -> io::Result<()> {
        for entry in node.list(folder)? {
            let path = format!("{folder}/{}", entry.name);
            match entry.size {
                None if depth > 0 => remove_tree(node, &path, depth - 1)?,
                _ => node.delete(&path)?,
            }
        }
        node.delete(folder)
    }
    let node = &*place.node;
    node.delete(ROOT)?;
    if node.is_remote() {
        remove_tree(node, JOURNAL, 0)?;
    }
    for name in [ROOT, JOURNAL, LABEL] {
        node.delete(&format!("{name}{PARTIAL}"))?;
    }
    node.delete(JOURNAL)?;
    node.delete(LABEL)?;
    remove_tree(node, &shard_folder(volume), 1)?;
    if node.is_remote() {
        node.delete(CLAIM)?;
    }
    node.detach();
    Ok(())
}

impl Array {
    /// The member that a user means by a location or by its index in `status`.
    pub fn find_member(&self, name: &str) -> Option<MemberId> {
        let roster = self.roster.lock();
        let by_location = roster.seats.values().find(|seat| seat.record.location == name);
        let by_index = || roster.current().members.get(name.parse::<usize>().ok()?).copied();
        by_location.map(|seat| seat.record.id).or_else(by_index)
    }

    /// Checks that `node` may become a member. Creates its directory, and writes nothing into it.
    pub fn recruit(&self, node: Arc<dyn Node>) -> Result<Recruit> {
        let _probing = self.probing.lock();
        let location = node.location().to_owned();
        let refuse = |why: &str| Err(Error::Refused(format!("cannot use {location}: {why}")));
        let roster = self.roster.lock();
        let listed = roster.posts.iter().find(|post| post.place.location() == location);
        let place = listed.map_or_else(|| Place::new(&self.runtime, node), |post| Arc::clone(&post.place));
        if roster.seated_at(&place).is_some() {
            return refuse("it is a node of this volume already");
        }
        drop(roster);
        let reach = |result: io::Result<Sight>| result.context(format_args!("cannot reach {location}"));
        let sight = reach(calls::call(&place, |place| Ok(sight::look(place))))?;
        calls::detach(&place);
        ensure_ours(&place, &sight, Some(self.volume))?;
        let roster = self.roster.lock();
        match sight {
            Sight::Marked(marks) if roster.identify(&marks, &location).is_some() => {
                return refuse("it holds a node of this volume, or a copy of one");
            }
            Sight::Marked(marks) if marks.root.as_ref().is_some_and(|root| !roster.root.supersedes(root)) => {
                return refuse("it holds a history that has forked from this one");
            }
            Sight::Unreachable(error) => drop(reach(Err(error))?),
            _ => {}
        }
        drop(roster);
        let space = calls::call(&place, sight::create_and_measure);
        Ok(Recruit { space: space.context(format_args!("cannot create {location}"))?, place, labelled: None })
    }

    /// Refuses a recruit that cannot take `bytes` of shards.
    pub fn ensure_fits(&self, recruit: &Recruit, bytes: u64) -> Result<()> {
        let needed = bytes + self.journal_bytes as u64 + self.segment_bytes as u64;
        match recruit.space {
            Some(space) if space.free < needed => Err(Error::Refused(format!(
                "{} is too small: it has {} free, and needs {}. Nothing was changed; use a larger disk",
                recruit.place.location(),
                human(space.free),
                human(needed)
            ))),
            _ => Ok(()),
        }
    }

    /// Labels a recruit as `member`, clearing away what an earlier node of this volume left.
    pub fn enlist(&self, recruit: &mut Recruit, member: MemberId) -> Result<()> {
        let _probing = self.probing.lock();
        let (volume, serial) = (self.volume, self.runtime.random());
        // Probes would let go of a node that is no member.
        self.roster.lock().posts.retain(|post| !Arc::ptr_eq(&post.place, &recruit.place));
        let home = calls::call(&recruit.place, move |place| {
            if matches!(sight::look(place), Sight::Marked(marks) if marks.volume == volume) {
                place.node.claim()?;
                erase(place, volume)?;
            }
            sight::inscribe(place, &Label { volume, member, serial, promised: Vec::new() }, None)
        });
        recruit.labelled =
            Some((serial, home.context(format_args!("cannot write to {}", recruit.place.location()))?));
        Ok(())
    }

    /// Gives a recruit one of the shards that it will be responsible for.
    pub fn stock(&self, recruit: &Recruit, member: MemberId, fetched: Fetched) -> Result<()> {
        let bytes = fetched.geometry.shard_bytes();
        calls::call(&recruit.place, self.shard_writer(&Arc::new(fetched), member))
            .context(format_args!("cannot write to {}", recruit.place.location()))?;
        if let Some(seat) = self.roster.lock().seats.get(&member) {
            seat.counters.repair_bytes_written.fetch_add(bytes, Relaxed);
        }
        Ok(())
    }

    /// Whether the user has accepted the risks of going on without nodes that may come back.
    pub fn is_forced(&self) -> bool {
        self.access == Access::WriteDegraded
    }

    pub fn ensure_replaceable(&self, member: MemberId) -> Result<()> {
        if self.is_read_only() {
            return Err(Error::Errno(libc::EROFS));
        }
        self.ensure_dispensable(&self.roster.lock(), member)
    }

    pub(super) fn ensure_dispensable(&self, roster: &Roster, member: MemberId) -> Result<()> {
        // New nodes must not make a quorum of a minority, while the others may come back as a majority.
        if !self.is_forced() || roster.fenced {
            roster.ensure_writable()?;
        }
        if !roster.can_build_on(roster.readable() & !(1 << member)) {
            let why = "the other nodes cannot decode without this one; first replace one that is missing";
            return Err(Error::Refused(why.to_owned()));
        }
        Ok(())
    }

    /// Puts an enlisted recruit in the seat of `member`. Returns the old node if it is attached.
    pub fn substitute(&self, member: MemberId, recruit: &Recruit) -> Result<Option<Recruit>> {
        let _probing = self.probing.lock();
        let (serial, home) = recruit.labelled.ok_or(Error::Errno(libc::EINVAL))?;
        let mut roster = self.roster.lock();
        self.ensure_dispensable(&roster, member)?;
        let old = roster.links(1 << member).pop();
        roster.substitute(member, serial, &recruit.place, home, self.runtime.now());
        roster.posts.push(Post::new(Arc::clone(&recruit.place)));
        self.announce("node_replaced", &recruit.place, "has taken over from another node");
        Ok(old.map(|link| Recruit { place: Arc::clone(&link.place), space: None, labelled: None }))
    }

    /// Empties a node that no published root counts as a member.
    pub fn dismiss(&self, node: &Recruit) {
        let volume = self.volume;
        let mut calls = calls::Calls::new();
        calls.start(&node.place, move |place| erase(place, volume).inspect_err(|_| place.node.detach()));
        if let Some(Some(Err(error))) = calls.finish_patiently(0, |_| true).pop() {
            tracing::warn!(node = node.place.location(), %error, "could not empty a former node");
        }
    }

    /// Member ids that are not taken.
    pub fn free_ids(&self) -> Vec<MemberId> {
        let roster = self.roster.lock();
        (0..64).filter(|id| !roster.seats.contains_key(id)).collect()
    }

    /// Makes `code` on `members` the layout of new segments. `recruits` are enlisted as their ids.
    pub fn add_layout(&self, code: Code, members: Vec<MemberId>, recruits: Vec<(MemberId, Recruit)>) {
        let _probing = self.probing.lock();
        let (mut roster, now) = (self.roster.lock(), self.runtime.now());
        for (id, Recruit { place, labelled, .. }) in recruits {
            let Some((serial, home)) = labelled else { continue };
            let record = Member { id, serial, location: String::new(), home, promised: Vec::new() };
            roster.seats.insert(id, Seat::new(record, now));
            roster.seat(id, &place, home, now);
            roster.posts.push(Post::new(place));
        }
        let layout = Layout::new(roster.current().id + 1, code, members, self.segment_bytes);
        roster.layouts.push(Arc::new(layout));
        roster.unsettle();
    }

    /// Forgets all layouts but the current, which every segment and the last root must use.
    /// Returns the nodes that have no part any more.
    pub fn drop_old_layouts(&self) -> Vec<Recruit> {
        let _probing = self.probing.lock();
        let mut roster = self.roster.lock();
        let current = Arc::clone(roster.current());
        let leaving = roster.seats.values().filter(|seat| !current.members.contains(&seat.record.id));
        let locations: Vec<_> = leaving.map(|seat| seat.record.location.clone()).collect();
        let links = roster.links(!current.member_mask());
        roster.posts.retain(|post| !locations.iter().any(|location| location == post.place.location()));
        roster.seats.retain(|id, _| current.members.contains(id));
        roster.layouts = vec![current];
        roster.unsettle();
        let retire = |link: &Arc<Link>| {
            link.cut.store(true, SeqCst);
            Recruit { place: Arc::clone(&link.place), space: None, labelled: None }
        };
        links.iter().map(retire).collect()
    }
}
