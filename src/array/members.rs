//! Changing the members and the code on request.

use super::MemberSet;
use super::calls::{self};
use super::fetched::Fetched;
use super::layout::Layout;
use super::link::Place;
use super::records::{Label, Member, Record, VolumeId};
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
    remains: Option<Remains>,
    /// Its serial number and filesystem, once it is labelled.
    labelled: Option<(u64, u64)>,
}

/// Shards of this volume in a place that holds no member.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Remains {
    Of(MemberId),
    Unlabelled,
}

impl Recruit {
    pub fn location(&self) -> &str {
        self.place.location()
    }

    pub fn was_blank(&self) -> bool {
        self.remains.is_none()
    }

    /// Whether it holds shards from an earlier time as `member`. Those are kept.
    pub fn has_played(&self, member: MemberId) -> bool {
        self.remains == Some(Remains::Of(member))
    }

    /// Whether making it `member` erases shards of this volume.
    pub fn must_be_erased_for(&self, member: MemberId) -> bool {
        self.remains.is_some() && !self.has_played(member)
    }

    /// For a recruit that is not going to be seated after all.
    pub fn into_outgoing(self) -> Option<Outgoing> {
        Some(Outgoing { serial: self.labelled?.0, place: self.place })
    }
}

/// A node that is no member any more, or never became one.
pub struct Outgoing {
    place: Arc<Place>,
    serial: u64,
}

impl Outgoing {
    pub fn location(&self) -> &str {
        self.place.location()
    }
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

/// Makes a new node of a former one, with its shards. The label comes first, so that a crash never
/// leaves them without one.
fn relabel(place: &Place, label: &Label) -> io::Result<()> {
    place.node.claim()?;
    place.node.put(LABEL, &[&label.to_object()])?;
    place.node.delete(ROOT)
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
        let mut roster = self.roster.lock();
        let listed = roster.posts.iter().find(|post| post.place.location() == location);
        let place = listed.map_or_else(|| Place::new(&self.runtime, node), |post| Arc::clone(&post.place));
        if roster.seated_at(&place).is_some() {
            return refuse("it is a node of this volume already");
        }
        roster.drop_former(&place);
        drop(roster);
        let reach = |result: io::Result<Sight>| result.context(format_args!("cannot reach {location}"));
        let sight = reach(calls::call(&place, |place| Ok(sight::look(place))))?;
        calls::detach(&place);
        ensure_ours(&place, &sight, Some(self.volume))?;
        let roster = self.roster.lock();
        let remains = match sight {
            Sight::Marked(marks) if roster.identify(&marks, &location).is_some() => {
                return refuse("it holds a node of this volume, or a copy of one");
            }
            Sight::Marked(marks) if marks.has_forked_from(&roster.root) => {
                return refuse("it holds a history that has forked from this one");
            }
            Sight::Marked(marks) => Some(marks.role(&location).map_or(Remains::Unlabelled, Remains::Of)),
            Sight::Blank { remains, .. } => remains.map(|_| Remains::Unlabelled),
            Sight::Unreachable(error) => return Err(error).context(format_args!("cannot reach {location}")),
            Sight::Foreign(_) | Sight::InUse => None,
        };
        drop(roster);
        let space = calls::call(&place, sight::create_and_measure);
        let space = space.context(format_args!("cannot create {location}"))?;
        Ok(Recruit { place, space, remains, labelled: None })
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

    /// Labels a recruit as `member`. The caller has made sure that what this erases is not needed.
    pub fn enlist(&self, recruit: &mut Recruit, member: MemberId) -> Result<()> {
        let _probing = self.probing.lock();
        let (volume, serial) = (self.volume, self.runtime.random());
        // Probes would let go of a node that is no member.
        self.roster.lock().forget_place(&recruit.place);
        let (keeps, erases) = (recruit.has_played(member), recruit.must_be_erased_for(member));
        let filesystem_id = calls::call(&recruit.place, move |place| {
            let label = Label { volume, member, serial, promised: Vec::new() };
            match sight::look_attached(place) {
                Sight::Marked(marks)
                    if keeps && marks.volume == volume && marks.role(place.location()) == Some(member) =>
                {
                    return relabel(place, &label).map(|()| marks.filesystem_id);
                }
                sight if erases && sight.volume() == Some(volume) => {
                    place.node.claim()?;
                    erase(place, volume)?;
                }
                _ => {}
            }
            sight::inscribe(place, &label, None)
        });
        recruit.labelled = Some((
            serial,
            filesystem_id.context(format_args!("cannot write to {}", recruit.place.location()))?,
        ));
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
        if !roster.can_build_on(roster.readable().without(member)) {
            let why = "the other nodes cannot decode without this one; first replace one that is missing";
            return Err(Error::Refused(why.to_owned()));
        }
        Ok(())
    }

    /// Puts an enlisted recruit in the seat of `member`. Returns the old node if it is attached.
    pub fn substitute(&self, member: MemberId, recruit: &Recruit) -> Result<Option<Outgoing>> {
        let _probing = self.probing.lock();
        let (serial, filesystem_id) = recruit.labelled.ok_or(Error::Errno(libc::EINVAL))?;
        let mut roster = self.roster.lock();
        self.ensure_dispensable(&roster, member)?;
        let old = roster.seats.get(&member).and_then(outgoing);
        roster.substitute(member, serial, &recruit.place, filesystem_id, self.runtime.now());
        roster.posts.push(Post::new(Arc::clone(&recruit.place)));
        self.announce("node_replaced", &recruit.place, "has taken over from another node");
        Ok(old)
    }

    /// Empties a node that no published root counts as a member, and on which nothing depends.
    pub fn dismiss(&self, node: &Outgoing) {
        let probing = self.probing.lock();
        self.roster.lock().forget_place(&node.place);
        drop(probing);
        let (volume, serial) = (self.volume, node.serial);
        let mut calls = calls::Calls::new();
        calls.start(&node.place, move |place| {
            let erased = match sight::look(place) {
                Sight::Marked(marks) if marks.label.as_ref().is_some_and(|label| label.serial == serial) => {
                    place.node.claim().and_then(|()| erase(place, volume))
                }
                _ => Err(io::Error::other("it is no longer there")),
            };
            erased.inspect_err(|_| place.node.detach())
        });
        if let Some(Some(Err(error))) = calls.finish_patiently(0, |_| true).pop() {
            tracing::warn!(node = node.location(), %error, "could not empty a former node");
        }
    }

    /// Leaves a node as it is, to be read as a former node.
    pub fn keep_as_former(&self, node: &Outgoing) {
        let _probing = self.probing.lock();
        let mut roster = self.roster.lock();
        if roster.posts.iter().all(|post| post.place.location() != node.location()) {
            roster.posts.push(Post::new(Arc::clone(&node.place)));
            drop(roster);
            calls::detach(&node.place);
        }
    }

    /// Member ids that are not taken.
    pub fn free_ids(&self) -> Vec<MemberId> {
        let roster = self.roster.lock();
        (0..super::member_set::MEMBERS_MAX).filter(|id| !roster.seats.contains_key(id)).collect()
    }

    /// Makes `code` on `members` the layout of new segments. `recruits` are enlisted as their ids.
    pub fn add_layout(&self, code: Code, members: Vec<MemberId>, recruits: Vec<(MemberId, Recruit)>) {
        let _probing = self.probing.lock();
        let (mut roster, now) = (self.roster.lock(), self.runtime.now());
        for (id, Recruit { place, labelled, .. }) in recruits {
            let Some((serial, filesystem_id)) = labelled else { continue };
            let record = Member { id, serial, location: String::new(), filesystem_id, promised: Vec::new() };
            roster.seats.insert(id, Seat::new(record, now));
            roster.seat(id, &place, filesystem_id, now);
            roster.posts.push(Post::new(place));
        }
        let layout = Layout::new(roster.current().id + 1, code, members, self.segment_bytes);
        roster.layouts.push(Arc::new(layout));
        roster.unsettle();
    }

    /// Forgets all layouts but the current, which every segment and the last root must use.
    /// Returns the nodes that have no part any more.
    pub fn drop_old_layouts(&self) -> Vec<Outgoing> {
        let _probing = self.probing.lock();
        let mut roster = self.roster.lock();
        let current = Arc::clone(roster.current());
        let leaving = roster.seats.values().filter(|seat| !current.members.contains(&seat.record.id));
        let locations: Vec<_> = leaving.clone().map(|seat| seat.record.location.clone()).collect();
        let attached = leaving.filter_map(outgoing).collect();
        for link in roster.links(MemberSet::ALL - current.member_set()) {
            link.cut.store(true, SeqCst);
        }
        roster.posts.retain(|post| !locations.iter().any(|location| location == post.place.location()));
        roster.seats.retain(|id, _| current.members.contains(id));
        roster.layouts = vec![current];
        roster.unsettle();
        attached
    }
}

/// The seat's node, if it is attached.
fn outgoing(seat: &Seat) -> Option<Outgoing> {
    Some(Outgoing { place: Arc::clone(&seat.link.as_ref()?.place), serial: seat.record.serial })
}
