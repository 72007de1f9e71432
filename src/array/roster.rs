//! Who is attached where, who may be written to, and whether they are enough.

use super::MemberSet;
use super::NodeState;
use super::layout::Layout;
use super::link::members_of;
use super::link::{Counters, Link, Place};
use super::records::{Label, Member, Root, Term};
use super::sight::Marks;
use super::{Array, MemberId};
use crate::base::{Error, Result, Runtime};
use crate::node::{FENCED, GONE};
use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::Duration;

const HISTORY_MAX: usize = 128;
const PROMISES_MAX: usize = 16;

/// Why a member is not written to.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Trouble {
    pub state: NodeState,
    pub why: String,
}

impl Trouble {
    pub fn new(state: NodeState, why: impl std::fmt::Display) -> Self {
        Self { state, why: why.to_string() }
    }
}

pub struct Seat {
    pub record: Member,
    /// Present while it can be read.
    pub link: Option<Arc<Link>>,
    /// Absent while it can be written.
    pub trouble: Option<Trouble>,
    /// Whether a root was published to it since it was last in trouble.
    pub has_root: bool,
    pub counters: Arc<Counters>,
    /// When it last went from well to troubled, or back.
    pub since: Duration,
    /// When it last had a setback.
    pub tried: Duration,
    /// Setbacks in quick succession. Each doubles the time until it is tried again.
    pub setbacks: u32,
}

impl Seat {
    pub fn new(record: Member, now: Duration) -> Self {
        let trouble = Some(Trouble::new(NodeState::Missing, "it was not among the nodes listed"));
        Self {
            record,
            link: None,
            trouble,
            has_root: false,
            counters: Arc::default(),
            since: now,
            tried: now,
            setbacks: 0,
        }
    }

    pub fn retry_at(&self) -> Duration {
        let wait = if self.setbacks == 0 { 0 } else { 250 << self.setbacks.min(7) };
        self.tried + Duration::from_millis(wait)
    }
}

/// A listed location, and what the probes remember of it.
pub struct Post {
    pub place: Arc<Place>,
    pub next_look: Duration,
    pub blank_since: Option<Duration>,
    /// For a spare, the filesystem that it was on at the mount.
    pub spare_filesystem: Option<u64>,
    /// Why it is no member, if it holds none.
    pub remark: Option<String>,
    /// Its node was given up during this mount. It is looked at only while data is wanting.
    pub retired: bool,
}

impl Post {
    pub fn new(place: Arc<Place>) -> Self {
        let next_look = Duration::ZERO;
        Self { place, next_look, blank_since: None, spare_filesystem: None, remark: None, retired: false }
    }
}

pub struct Roster {
    /// The newest root that may be on any node, without its payload.
    pub root: Root,
    pub seats: BTreeMap<MemberId, Seat>,
    pub posts: Vec<Post>,
    /// Attached nodes that once played a member. Every block is verified, so reading them is safe.
    pub formers: Vec<Arc<Link>>,
    pub layouts: Vec<Arc<Layout>>,
    /// The highest term number that any node was seen to have promised.
    pub promised_max: u64,
    /// Whether the last root is on all its writers, and they are still exactly the writable members.
    pub settled: bool,
    /// Layouts and sets of members that alone hold something which the next root builds on.
    pub relied: BTreeSet<(u32, MemberSet)>,
    pub fenced: bool,
    /// Counts the times that a member came or went.
    pub changes: u64,
    pub journal_at: usize,
    pub journal_records: u64,
}

impl Roster {
    pub fn new(root: Root, posts: Vec<Post>, now: Duration) -> Result<Self> {
        let layouts: Result<Vec<_>> =
            root.layouts.iter().map(|record| Layout::from_record(record).map(Arc::new)).collect();
        Ok(Self {
            seats: root.members.iter().map(|member| (member.id, Seat::new(member.clone(), now))).collect(),
            layouts: layouts?,
            promised_max: root.term.number,
            formers: Vec::new(),
            settled: false,
            relied: BTreeSet::new(),
            fenced: false,
            changes: 0,
            journal_at: 0,
            journal_records: 0,
            posts,
            root,
        })
    }

    pub fn current(&self) -> &Arc<Layout> {
        &self.layouts[self.layouts.len() - 1]
    }

    fn members_where(&self, chosen: impl Fn(&Seat) -> bool) -> MemberSet {
        self.seats.values().filter(|seat| chosen(seat)).map(|seat| seat.record.id).collect()
    }

    pub fn readable(&self) -> MemberSet {
        self.members_where(|seat| seat.link.is_some())
    }

    pub fn writable(&self) -> MemberSet {
        self.members_where(|seat| seat.trouble.is_none())
    }

    /// A full member would stay full for ever if nothing were deleted from it.
    pub fn deletable(&self) -> MemberSet {
        self.writable() | self.full()
    }

    pub fn full(&self) -> MemberSet {
        self.members_where(|seat| {
            seat.trouble.as_ref().is_some_and(|trouble| trouble.state == NodeState::Full)
        })
    }

    pub fn links(&self, members: MemberSet) -> Vec<Arc<Link>> {
        let chosen = self.seats.values().filter(|seat| members.contains(seat.record.id));
        chosen.filter_map(|seat| seat.link.clone()).collect()
    }

    pub fn seated_at(&self, place: &Arc<Place>) -> Option<Arc<Link>> {
        let mut links = self.seats.values().filter_map(|seat| seat.link.as_ref());
        links.find(|link| Arc::ptr_eq(&link.place, place)).cloned()
    }

    pub fn former_at(&self, place: &Arc<Place>) -> Option<Arc<Link>> {
        self.formers.iter().find(|link| Arc::ptr_eq(&link.place, place)).cloned()
    }

    /// The members that an attached former node has played.
    pub fn former_members(&self) -> MemberSet {
        members_of(&self.formers)
    }

    /// Reads from the attached node at `place` whatever `member` and the others lack.
    pub fn admit_former(&mut self, member: MemberId, place: &Arc<Place>) {
        self.formers.push(Arc::new(Link::former(member, Arc::clone(place))));
        self.changes += 1;
        for post in self.posts.iter_mut().filter(|post| Arc::ptr_eq(&post.place, place)) {
            post.remark = Some(
                "it was replaced or never took over, and is read only for what the others lack".to_owned(),
            );
        }
    }

    pub fn drop_former(&mut self, place: &Arc<Place>) {
        for link in self.formers.extract_if(.., |link| Arc::ptr_eq(&link.place, place)) {
            link.cut.store(true, SeqCst);
        }
    }

    /// Stops watching `place`.
    pub fn forget_place(&mut self, place: &Arc<Place>) {
        self.drop_former(place);
        self.posts.retain(|post| !Arc::ptr_eq(&post.place, place));
    }

    /// Whether writes to these members alone may be acknowledged.
    pub fn is_quorum(&self, members: MemberSet) -> bool {
        self.layouts.iter().all(|layout| layout.is_quorum(members))
    }

    /// Whether these members can decode all that the next root builds on.
    pub fn can_build_on(&self, members: MemberSet) -> bool {
        self.relied.iter().all(|&(id, holders)| {
            let mut layouts = self.layouts.iter().filter(|layout| layout.id == id);
            layouts.all(|layout| layout.margin(holders & members).is_some())
        })
    }

    pub fn ensure_writable(&self) -> Result<()> {
        if self.fenced {
            let why = "another machine has taken over this volume; unmount it here";
            return Err(Error::Unavailable(why.to_owned()));
        }
        if self.is_quorum(self.writable()) && self.can_build_on(self.readable()) {
            return Ok(());
        }
        if self.is_quorum(self.writable() | self.full()) && self.can_build_on(self.readable()) {
            return Err(Error::NO_SPACE);
        }
        let away = self.describe(MemberSet::ALL - self.writable());
        Err(Error::Unavailable(format!("too few nodes can be written; bring some back:{away}")))
    }

    /// A line for each of these members.
    pub fn describe(&self, members: MemberSet) -> String {
        let chosen = self.seats.values().filter(|seat| members.contains(seat.record.id));
        let line = |seat: &Seat| match &seat.trouble {
            Some(trouble) => format!("\n  {}: {}", seat.record.location, trouble.why),
            None => format!("\n  {}", seat.record.location),
        };
        chosen.map(line).collect()
    }

    /// The member that a node of this volume is. One whose label is lost is known by its location.
    pub fn identify(&self, marks: &Marks, location: &str) -> Option<MemberId> {
        let is = |member: &Member| match (&marks.label, &marks.root) {
            (Some(label), _) => label.serial == member.serial,
            (None, Some(root)) => {
                root.members.iter().any(|then| then.location == location && then.serial == member.serial)
            }
            (None, None) => false,
        };
        self.seats.values().map(|seat| &seat.record).find(|member| is(member)).map(|member| member.id)
    }

    /// The member whose shards a node that is none may still hold.
    pub fn former_role(&self, marks: &Marks, location: &str) -> Option<MemberId> {
        marks.role(location).filter(|member| self.seats.contains_key(member))
    }

    /// Takes over the promises of a node whose root this history supersedes.
    pub fn witness(&mut self, marks: &Marks) {
        for &term in marks.label.iter().flat_map(|label| &label.promised) {
            self.promised_max = self.promised_max.max(term.number);
            // It was asked to take part and holds no root of that term, so the term never began.
            if marks.root.as_ref().is_some_and(|root| root.term.number < term.number)
                && term != self.root.term
                && !self.root.lineage.iter().any(|(ours, _)| *ours == term)
                && !self.root.abandoned.contains(&term)
            {
                push_bounded(&mut self.root.abandoned, term, HISTORY_MAX);
            }
        }
    }

    pub fn seat(&mut self, member: MemberId, place: &Arc<Place>, filesystem_id: u64, now: Duration) {
        let Some(seat) = self.seats.get_mut(&member) else { return };
        let (place, counters) = (Arc::clone(place), Arc::clone(&seat.counters));
        place.location().clone_into(&mut seat.record.location);
        seat.record.filesystem_id = filesystem_id;
        let link = Link::new(member, place, counters, self.changes);
        if let Some(old) = seat.link.replace(Arc::new(link)) {
            old.cut.store(true, SeqCst);
        }
        self.restore(member, now);
    }

    /// Lets an attached member be written to.
    pub fn restore(&mut self, member: MemberId, now: Duration) {
        if let Some(seat) = self.seats.get_mut(&member) {
            (seat.trouble, seat.has_root, seat.since) = (None, false, now);
            self.unsettle();
        }
    }

    /// Makes the next commit begin a new term.
    pub fn unsettle(&mut self) {
        self.settled = false;
        self.changes += 1;
    }

    /// Whether the attached members can decode, so that a blank one could be filled.
    pub fn can_rebuild(&self) -> bool {
        !self.fenced && self.layouts.iter().all(|layout| layout.margin(self.readable()).is_some())
    }

    /// Seats another node as `member`. The old one becomes a former node.
    pub fn substitute(
        &mut self,
        member: MemberId,
        serial: u64,
        place: &Arc<Place>,
        filesystem_id: u64,
        now: Duration,
    ) {
        let Some(seat) = self.seats.get_mut(&member) else { return };
        let old = seat.link.clone();
        for post in self.posts.iter_mut().filter(|post| post.place.location() == seat.record.location) {
            post.retired = true;
        }
        (seat.record.serial, seat.setbacks) = (serial, 0);
        for errors in
            [&seat.counters.read_errors, &seat.counters.write_errors, &seat.counters.checksum_errors]
        {
            errors.store(0, Relaxed);
        }
        self.forget_contents(member);
        self.seat(member, place, filesystem_id, now);
        if let Some(old) = old {
            self.admit_former(member, &old.place);
        }
    }

    /// Notes that a member starts again with nothing.
    pub fn forget_contents(&mut self, member: MemberId) {
        self.relied = self.relied.iter().map(|&(id, holders)| (id, holders.without(member))).collect();
    }

    /// Opens a term for the writable members, and returns the label for each.
    pub fn invite(&mut self, runtime: &Runtime) -> (Term, BTreeMap<MemberId, Label>) {
        self.promised_max += 1;
        let term = Term { number: self.promised_max, id: runtime.random() };
        let volume = self.root.volume;
        let invite = |seat: &mut Seat| {
            let Member { id, serial, promised, .. } = &mut seat.record;
            push_bounded(promised, term, PROMISES_MAX);
            (*id, Label { volume, member: *id, serial: *serial, promised: promised.clone() })
        };
        (term, self.seats.values_mut().filter(|seat| seat.trouble.is_none()).map(invite).collect())
    }

    /// Call once every writer has promised `term`.
    pub fn enter(&mut self, term: Term, writers: MemberSet) {
        let root = &mut self.root;
        push_bounded(&mut root.lineage, (root.term, root.sequence), HISTORY_MAX);
        (root.term, root.writers) = (term, writers);
        root.members = self.seats.values().map(|seat| seat.record.clone()).collect();
        root.layouts = self.layouts.iter().map(|layout| layout.record()).collect();
    }
}

fn push_bounded<T>(list: &mut Vec<T>, item: T, len_max: usize) {
    list.push(item);
    list.drain(..list.len().saturating_sub(len_max));
}

impl Array {
    /// One node that a later writer has claimed ends all writing for good.
    pub(super) fn note_fence(&self, roster: &mut Roster, place: &Place, error: &io::Error) {
        if error.kind() == FENCED && !std::mem::replace(&mut roster.fenced, true) {
            self.runtime.emit("fenced", Some(place.location()), error.to_string());
        }
    }

    /// Stops writing to a member after `error`, and reading from it too if it is gone or hangs.
    pub(super) fn set_aside(&self, link: &Arc<Link>, error: &io::Error) {
        let (state, readable) = match error.kind() {
            ErrorKind::StorageFull | ErrorKind::QuotaExceeded => (NodeState::Full, true),
            ErrorKind::TimedOut => (NodeState::Slow, false),
            ErrorKind::NotFound | GONE => (NodeState::Missing, false),
            ErrorKind::NotConnected | ErrorKind::ConnectionAborted | FENCED => {
                (NodeState::Unreachable, false)
            }
            _ => (NodeState::Failing, true),
        };
        let now = self.runtime.now();
        let mut roster = self.roster.lock();
        if link.is_former {
            link.cut.store(true, SeqCst);
            return roster.formers.retain(|other| !Arc::ptr_eq(other, link));
        }
        self.note_fence(&mut roster, &link.place, error);
        let Some(seat) = roster.seats.get_mut(&link.member) else { return };
        if !seat.link.as_ref().is_some_and(|current| Arc::ptr_eq(current, link)) {
            return;
        }
        if !readable {
            link.cut.store(true, SeqCst);
            seat.link = None;
        }
        if seat.trouble.replace(Trouble::new(state, error)).is_none() {
            let relapse =
                now.saturating_sub(seat.since) < Duration::from_secs(60) && state != NodeState::Missing;
            (seat.setbacks, seat.since) = (if relapse { seat.setbacks + 1 } else { 1 }, now);
            seat.tried = now;
            let location = link.place.location();
            self.runtime.emit("node_lost", Some(location), format!("{location} is {state}: {error}"));
        }
        roster.unsettle();
        self.commit_bell.ring();
        self.repair_bell.ring();
    }
}
