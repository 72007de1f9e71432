//! Watching the places: noticing that a member has left, taking it back, or starting it afresh.

use super::MemberSet;
use super::NodeState;
use super::calls::{self, Calls, late};
use super::link::{Link, Place};
use super::records::{Label, Member};
use super::roster::{Post, Roster, Trouble};
use super::sight::{self, Marks, Sight};
use super::{Array, MemberId};
use std::io;
use std::sync::Arc;
use std::time::Duration;

/// How long a directory stays blank before it is rebuilt, so that an `rm -rf` or `mv` is over.
const SETTLE: Duration = Duration::from_millis(700);

/// What a probe may do by itself.
#[derive(Clone, Copy)]
pub struct Policy {
    /// Whether a member that was deleted or emptied is started afresh.
    pub rebuild: bool,
    /// Whether to look at every place, also at those that are not due.
    pub thorough: bool,
    /// Whether data may be wanting that a node which was given up during this mount still has.
    pub seek_retired: bool,
}

/// Why a member is not at its location, given what is there.
pub(super) fn absence(member: &Member, sight: &Sight) -> Trouble {
    match sight {
        Sight::Blank { filesystem_id, .. } if *filesystem_id != member.filesystem_id => Trouble::new(
            NodeState::Unmounted,
            "it lies on another filesystem now, so its disk seems not to be mounted",
        ),
        Sight::Blank { .. } => Trouble::new(NodeState::Missing, "it is missing or empty"),
        Sight::Foreign(why) => Trouble::new(NodeState::Foreign, why),
        Sight::Marked(_) => Trouble::new(NodeState::Foreign, "another node is in its place"),
        Sight::InUse => Trouble::new(NodeState::Foreign, "another regenfs process is using it"),
        Sight::Unreachable(error) if error.kind() == io::ErrorKind::TimedOut => {
            Trouble::new(NodeState::Slow, error)
        }
        Sight::Unreachable(error) if error.kind() == crate::node::GONE => {
            Trouble::new(NodeState::Missing, error)
        }
        Sight::Unreachable(error) => Trouble::new(NodeState::Unreachable, error),
    }
}

impl Array {
    /// Looks at the places that are due, and acts on what it finds.
    pub fn probe(&self, policy: Policy) {
        let _probing = self.probing.lock();
        if !policy.seek_retired {
            self.release_retired();
        }
        let due = self.due_places(policy);
        let (reserve, roster) = (self.reserve_bytes(), self.roster.lock());
        let keep_reserves =
            if self.is_read_only() || roster.fenced { MemberSet::EMPTY } else { roster.deletable() };
        drop(roster);
        let mut calls = Calls::new();
        for (place, link) in &due {
            let seated = link.is_some();
            let keeps_reserve =
                link.as_ref().is_some_and(|link| !link.is_former && keep_reserves.contains(link.member));
            calls.start(place, move |place| {
                if keeps_reserve {
                    place.node.keep_reserve(reserve, policy.thorough);
                }
                let checked = seated.then(|| place.node.check().and_then(|()| place.measure()));
                if !seated {
                    let sight = sight::look(place);
                    *place.seen.lock() = Some(sight);
                }
                *place.probed_since.lock() = None;
                checked
            });
        }

        let allowance = due.iter().map(|(place, _)| place.allowance(0)).max().unwrap_or_default();
        for ((_, link), result) in due.iter().zip(calls.finish_within(allowance)) {
            match (link, result.flatten()) {
                (Some(link), Some(checked)) => self.on_checked(link, checked),
                (Some(link), None) => link.note_lag(),
                (None, _) => {}
            }
        }
        let places: Vec<_> = self.roster.lock().posts.iter().map(|post| Arc::clone(&post.place)).collect();
        for place in &places {
            let seen = place.seen.lock().take();
            if let Some(sight) = seen {
                self.on_seen(place, &sight, policy);
            }
        }
        self.set_aside_hung();
    }

    /// Lets go of the nodes that were given up, so that their disks can be unmounted.
    fn release_retired(&self) {
        let mut roster = self.roster.lock();
        let retired = roster.posts.iter().filter(|post| post.retired);
        let links: Vec<_> = retired.filter_map(|post| roster.former_at(&post.place)).collect();
        for link in &links {
            roster.drop_former(&link.place);
        }
        drop(roster);
        for link in &links {
            calls::detach(&link.place);
        }
    }

    pub fn has_retired_places(&self) -> bool {
        self.roster.lock().posts.iter().any(|post| post.retired)
    }

    fn due_places(&self, policy: Policy) -> Vec<(Arc<Place>, Option<Arc<Link>>)> {
        let now = self.runtime.now();
        let mut due = Vec::new();
        let mut roster = self.roster.lock();
        let link_at = |place| roster.seated_at(place).or_else(|| roster.former_at(place));
        let links: Vec<_> = roster.posts.iter().map(|post| link_at(&post.place)).collect();
        for (post, link) in roster.posts.iter_mut().zip(links) {
            let mut probed_since = post.place.probed_since.lock();
            // A call from before it was set aside must not land after it is taken back.
            let busy = link.is_none() && post.place.pool.unfinished() > 0;
            let unanswered = probed_since.is_some() || post.place.seen.lock().is_some();
            let wanted = !post.retired || policy.seek_retired;
            if wanted && !busy && !unanswered && (policy.thorough || now >= post.next_look) {
                let pause = match (post.place.node.is_remote(), &link) {
                    (true, Some(_)) => 30,
                    (true, None) => 2,
                    (false, _) => 0,
                };
                post.next_look = now + Duration::from_secs(pause);
                *probed_since = Some(now);
                due.push((Arc::clone(&post.place), link));
            }
        }
        due
    }

    /// Sets aside the members at which a probe or a read has hung for longer than the patience,
    /// unless the volume cannot do without them.
    fn set_aside_hung(&self) {
        let links = self.roster.lock().links(MemberSet::ALL);
        for link in &links {
            let probed_since = *link.place.probed_since.lock();
            let Some(since) = probed_since.into_iter().chain(link.stuck_since()).min() else { continue };
            link.note_lag();

            let roster = self.roster.lock();
            let dispensable = roster.is_quorum(roster.writable().without(link.member));
            drop(roster);
            let limit = self.runtime.patience().max(2 * link.place.allowance(0));
            if dispensable && self.runtime.since(since.max(link.place.advanced_at())) > limit {
                self.set_aside(link, &late());
            }
        }
    }

    fn on_checked(&self, link: &Arc<Link>, result: io::Result<()>) {
        if let Err(error) = result {
            let kind = match error.kind() {
                kind @ (crate::node::FENCED | crate::node::GONE | io::ErrorKind::TimedOut) => kind,
                _ => io::ErrorKind::NotConnected,
            };
            return self.set_aside(link, &io::Error::new(kind, error));
        }
        if link.is_former {
            return;
        }
        let now = self.runtime.now();
        let mut roster = self.roster.lock();
        let wanted = (roster.current().share() * self.segment_bytes as f64) as u64;
        // Where the volume cannot be written without it, any room is worth a try.
        let has_room = link.place.space.lock().is_none_or(|(_, space)| space.free + space.reserved >= wanted)
            || !roster.is_quorum(roster.writable());
        let retry = roster.seats.get(&link.member).is_some_and(|seat| {
            seat.link.is_some() && seat.trouble.is_some() && has_room && now >= seat.retry_at()
        });
        if retry {
            roster.restore(link.member, now);
            self.announce("node_returned", &link.place, "is written to again");
        }
    }

    fn on_seen(&self, place: &Arc<Place>, sight: &Sight, policy: Policy) {
        let now = self.runtime.now();
        let verdict = match sight {
            Sight::Marked(marks) => match self.take_back(place, marks) {
                Ok(()) => return,
                Err(trouble) => {
                    calls::detach(place);
                    trouble
                }
            },
            _ => None,
        };
        let mut roster = self.roster.lock();
        if let Sight::Unreachable(error) = sight {
            self.note_fence(&mut roster, place, error);
        }
        let Roster { posts, seats, .. } = &mut *roster;
        let Some(post) = post_of(posts, place) else { return };
        let is_blank =
            matches!(sight, Sight::Blank { remains, .. } if remains.is_none_or(|id| id == self.volume));
        post.blank_since = is_blank.then(|| post.blank_since.unwrap_or(now));
        let settled = post.blank_since.is_some_and(|since| now >= since + SETTLE);
        if verdict.is_some() || matches!(sight, Sight::Foreign(_)) {
            post.next_look = now + Duration::from_secs(2);
        }
        let expected =
            seats.values_mut().find(|seat| seat.link.is_none() && seat.record.location == place.location());
        let Some(seat) = expected else {
            post.remark =
                Some(verdict.map_or_else(|| "it holds no node of this volume".to_owned(), |t| t.why));
            return;
        };
        if verdict.is_some() || !matches!(sight, Sight::Marked(_)) {
            seat.trouble = Some(verdict.unwrap_or_else(|| absence(&seat.record, sight)));
        }
        let (member, due) = (seat.record.clone(), now >= seat.retry_at());
        let same_filesystem =
            matches!(sight, Sight::Blank { filesystem_id, .. } if *filesystem_id == member.filesystem_id);
        // Nodes that cannot be rebuilt are left as they are, in case they come back.
        let rebuildable = roster.can_rebuild();
        drop(roster);
        if policy.rebuild && !self.is_read_only() && settled && due && same_filesystem && rebuildable {
            self.start_afresh(place, &member);
        }
    }

    /// The error is `None` if it is only too early.
    fn take_back(&self, place: &Arc<Place>, marks: &Marks) -> Result<(), Option<Trouble>> {
        let refuse = |state, why| Err(Some(Trouble::new(state, why)));
        let mut roster = self.roster.lock();
        if marks.volume != self.volume {
            return refuse(NodeState::Foreign, "it belongs to another volume");
        }
        if marks.has_forked_from(&roster.root) {
            return refuse(
                NodeState::Forked,
                "it was written separately from the others, and is left untouched",
            );
        }
        let Some(seat) = roster.identify(marks, place.location()).and_then(|id| roster.seats.get(&id)) else {
            let Some(role) = roster.former_role(marks, place.location()) else {
                return refuse(NodeState::Foreign, "it is no longer a node of this volume");
            };
            roster.admit_former(role, place);
            for seat in roster.seats.values_mut().filter(|seat| seat.record.location == place.location()) {
                seat.trouble =
                    Some(Trouble::new(NodeState::Foreign, "a node that was replaced is in its place"));
            }
            self.repair_bell.ring();
            return Ok(());
        };
        if let Some(link) = &seat.link {
            // Of two nodes that were swapped, one is seen in its new place first.
            return if link.place.location() == place.location() {
                Err(None)
            } else {
                refuse(NodeState::Foreign, "it is a copy of another node")
            };
        }
        let member = seat.record.id;
        if self.runtime.now() < seat.retry_at() || roster.fenced {
            return Err(None);
        }
        drop(roster);
        if !self.is_read_only() {
            // A directory that cannot be written is still worth reading. Each write claims it anew.
            let claim = |place: &Place| if place.node.is_remote() { place.node.claim() } else { Ok(()) };
            calls::call(place, claim).map_err(|error| {
                self.note_fence(&mut self.roster.lock(), place, &error);
                Some(Trouble::new(NodeState::Unreachable, error))
            })?;
        }
        let mut roster = self.roster.lock();
        roster.witness(marks);
        roster.seat(member, place, marks.filesystem_id, self.runtime.now());
        self.announce("node_returned", place, "is back, and is being caught up");
        Ok(())
    }

    fn start_afresh(&self, place: &Arc<Place>, member: &Member) {
        let label =
            Label { volume: self.volume, member: member.id, serial: member.serial, promised: Vec::new() };
        let filesystem_id = member.filesystem_id;
        let result = calls::call(place, move |place| sight::inscribe(place, &label, Some(filesystem_id)));
        let mut roster = self.roster.lock();
        match result {
            Ok(filesystem_id) => {
                roster.forget_contents(member.id);
                roster.seat(member.id, place, filesystem_id, self.runtime.now());
                self.announce("rebuild_started", place, "is being rebuilt in place");
            }
            Err(error) => {
                if let Some(seat) = roster.seats.get_mut(&member.id) {
                    seat.trouble =
                        Some(Trouble::new(NodeState::Failing, format!("it cannot be rebuilt: {error}")));
                    seat.setbacks += 1;
                    seat.tried = self.runtime.now();
                }
            }
        }
    }

    /// A member that has been away for `delay`, and a spare that could take over from it.
    fn due_spare(&self, delay: Duration) -> Option<(MemberId, Arc<Place>, u64)> {
        let roster = self.roster.lock();
        let overdue = roster.seats.values().find(|seat| {
            seat.link.is_none()
                && self.runtime.since(seat.since) >= delay.max(2 * SETTLE)
                && roster.current().members.contains(&seat.record.id)
                && self.ensure_dispensable(&roster, seat.record.id).is_ok()
        })?;
        let spare = roster.posts.iter().find(|post| {
            post.spare_filesystem.is_some()
                && post.blank_since.is_some()
                && roster.seated_at(&post.place).is_none()
        })?;
        Some((overdue.record.id, Arc::clone(&spare.place), spare.spare_filesystem?))
    }

    pub fn is_spare_due(&self, delay: Duration) -> bool {
        self.due_spare(delay).is_some()
    }

    /// Lets a spare take over from a member that has been away for `delay`. The caller has found that
    /// nothing depends on an absent node, at a time when `changes()` returned `changes`.
    pub fn call_in_spare(&self, delay: Duration, changes: u64) {
        let _probing = self.probing.lock();
        let Some((member, place, filesystem_id)) =
            self.due_spare(delay).filter(|_| self.changes() == changes)
        else {
            return;
        };
        let serial = self.runtime.random();
        let label = Label { volume: self.volume, member, serial, promised: Vec::new() };
        let result = calls::call(&place, move |place| {
            // Shards that it holds for another member would pass for this one's.
            if matches!(sight::look_attached(place), Sight::Blank { remains, .. } if remains == Some(label.volume))
            {
                place.node.claim()?;
                super::members::erase(place, label.volume)?;
            }
            sight::inscribe(place, &label, Some(filesystem_id))
        });
        let mut roster = self.roster.lock();
        if let Some(post) = post_of(&mut roster.posts, &place) {
            post.spare_filesystem = None;
        }
        match result {
            Ok(filesystem_id) => {
                roster.substitute(member, serial, &place, filesystem_id, self.runtime.now());
                self.announce("spare_used", &place, "takes over from a node that stayed away");
            }
            Err(error) => self.announce("spare_failed", &place, &format!("cannot serve as a spare: {error}")),
        }
    }

    pub(super) fn announce(&self, event: &'static str, place: &Place, what: &str) {
        self.runtime.emit(event, Some(place.location()), format!("{} {what}", place.location()));
        self.commit_bell.ring();
        self.repair_bell.ring();
    }
}

fn post_of<'a>(posts: &'a mut [Post], place: &Arc<Place>) -> Option<&'a mut Post> {
    posts.iter_mut().find(|post| Arc::ptr_eq(&post.place, place))
}
