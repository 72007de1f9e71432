//! Comparing the shards that the nodes have with those that the catalog wants.
//!
//! No record is kept of what a node lacks. So a rebuild resumes by itself after a crash, and a node
//! that returns is sent only what it missed.

use super::Repairer;
use crate::array::MemberSet;
use crate::array::{FOLDER_SEGMENTS, Geometry, Layout, Listing, Listings, MemberId, ShardName, Wait};
use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

/// Who has a shard of a segment.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Holders {
    /// The members whose shard is whole, and those whose shard has the wrong size.
    pub whole: MemberSet,
    pub wrong_size: MemberSet,
    /// The members for which a former node has one.
    pub former: MemberSet,
}

impl Holders {
    fn of(geometry: &Geometry, listings: &Listings) -> Self {
        let (name, mut holders) = (geometry.segment.name(), Self::default());
        let member_bit = |member: &MemberId| MemberSet::only(*member) & geometry.layout.member_set();
        for (member, listing) in &listings.members {
            match listing.sizes.get(&name) {
                Some(&size) if size == geometry.shard_bytes() => holders.whole |= member_bit(member),
                Some(_) => holders.wrong_size |= member_bit(member),
                None => {}
            }
        }
        for (member, _) in listings.formers.iter().filter(|(_, listing)| listing.sizes.contains_key(&name)) {
            holders.former |= member_bit(member);
        }
        holders
    }

    /// How many more nodes can be lost, or `None` if the segment cannot be decoded.
    pub fn margin(self, layout: &Layout) -> Option<usize> {
        // Whether shortened shards hold enough shows only when they are read.
        layout.margin(self.whole).or(layout.margin(self.whole | self.wrong_size | self.former).map(|_| 0))
    }
}

#[derive(Clone)]
pub struct Finding {
    pub geometry: Geometry,
    pub holders: Holders,
}

#[derive(Default)]
pub struct Survey {
    pub findings: Vec<Finding>,
    pub listings: BTreeMap<MemberId, Listing>,
}

/// All that is remembered of a folder, which does not grow with its segments.
#[derive(Default)]
pub struct Folder {
    /// By layout and holders: the bytes of one shard of each such segment.
    groups: BTreeMap<(u32, Holders), u64>,
    /// The array's count of changes at the survey, and its time. `None` before the first.
    surveyed: Option<(u64, Duration)>,
    expired: bool,
    unreadable: bool,
    /// Work on it failed, and is not tried again before this time.
    pub rest_until: Duration,
}

impl Folder {
    /// Makes it due for a survey, while what is known of it still counts.
    pub fn expire(&mut self) {
        self.expired = true;
    }

    /// Sorts those first that need a survey most. The first part says whether it is up to date.
    pub fn freshness(&self, changes: u64) -> (bool, Option<Duration>) {
        let fresh = !self.expired && self.surveyed.is_some_and(|(seen, _)| seen >= changes);
        (fresh, self.surveyed.map(|(_, at)| at))
    }
}

pub type Folders = BTreeMap<u64, Folder>;

#[derive(Default)]
pub struct Health {
    /// How many more nodes can be lost, or `None` if some data cannot be read.
    pub tolerates: Option<usize>,
    /// Whether too few shards of some segment are here.
    pub short_of_shards: bool,
    /// Whether some segment can be decoded only with the help of a former node.
    pub needs_former: bool,
    /// Whether some segments are unknown, because a part of the catalog cannot be read.
    pub catalog_incomplete: bool,
    /// By member: the bytes of shards that it lacks.
    pub lacking: BTreeMap<MemberId, u64>,
    /// The bytes of shards that can be rebuilt now.
    pub to_rebuild: u64,
    /// The decoded bytes that are still in an old layout.
    pub to_reshape: u64,
    /// Folders that have not been looked at since the mount.
    pub unsurveyed: usize,
    /// Whether all were looked at since the nodes last changed.
    pub(super) is_up_to_date: bool,
    /// The folder that has the most endangered segment which can be helped.
    pub(super) most_urgent: Option<(usize, u64)>,
    pub(super) to_reshape_in: Option<u64>,
}

impl Health {
    /// Whether all data is known to be readable, so that no absent node is needed.
    pub fn is_all_readable(&self) -> bool {
        self.tolerates.is_some() && self.unsurveyed == 0
    }

    /// Whether the members alone have all data, so that no other node is needed.
    pub fn is_self_contained(&self) -> bool {
        self.is_all_readable() && !self.needs_former
    }
}

impl Repairer {
    /// Learns which folders exist.
    pub(super) fn find_folders(&self) {
        let mut ids = self.array.folders.list_all();
        ids.extend(self.catalog_folders(0));
        let mut folders = self.folders.lock();
        folders.retain(|id, _| ids.contains(id));
        for id in ids {
            folders.entry(id).or_default();
        }
    }

    fn catalog_folders(&self, from: u64) -> impl Iterator<Item = u64> {
        let next = |folder: u64| {
            Some(self.catalog.first_id(folder.checked_mul(FOLDER_SEGMENTS)?)? / FOLDER_SEGMENTS)
        };
        std::iter::successors(next(from), move |folder| next(folder + 1))
    }

    /// Adds the folders that new segments have opened, looking for at most `time`.
    pub(super) fn find_new_folders(&self, time: Duration) {
        let start = self.array.runtime.now();
        let last = self.catalog.next_id() / FOLDER_SEGMENTS;
        let from = self.folders.lock().keys().rev().find(|&&id| id <= last).copied().unwrap_or(0);
        for id in self.catalog_folders(from).take_while(|_| self.array.runtime.since(start) <= time) {
            self.folders.lock().entry(id).or_default();
        }
    }

    pub(super) fn survey(&self, folder: u64) -> Survey {
        self.try_survey(folder, Wait::Patiently).unwrap_or_default()
    }

    /// `None`, with what was known left as it is, if `wait` was too short for a member.
    fn try_survey(&self, folder: u64, wait: Wait) -> Option<Survey> {
        let (_pin, changes) = (self.catalog.pin(), self.array.view().epoch());
        let start = folder.saturating_mul(FOLDER_SEGMENTS);
        // The catalog comes first: all that it lists was written before the nodes are listed.
        let known = self.catalog.segments(start..start.saturating_add(FOLDER_SEGMENTS));
        let listings = self.array.folders.list(folder, wait)?;
        let is_unexplained = |name: &ShardName| {
            known.unknown.iter().any(|ids| ids.contains(&name.id.0))
                && known.segments.iter().all(|segment| segment.id != name.id)
        };
        let unreadable = listings.members.values().any(|listing| listing.sizes.keys().any(is_unexplained));
        let mut summary = Folder { unreadable, ..Folder::default() };
        let mut findings = Vec::new();
        for segment in known.segments {
            let Ok(geometry) = self.array.view().geometry(segment) else {
                summary.unreadable |= self.segment(segment.id) == Some(segment);
                continue;
            };
            let holders = Holders::of(&geometry, &listings);
            *summary.groups.entry((segment.layout, holders)).or_default() += geometry.shard_bytes();
            findings.push(Finding { geometry, holders });
        }
        summary.surveyed = Some((changes, self.array.runtime.now()));
        let mut folders = self.folders.lock();
        let entry = folders.entry(folder).or_default();
        *entry = Folder { rest_until: entry.rest_until, ..summary };
        Some(Survey { findings, listings: listings.members })
    }

    /// Deletes what crashes and absences have left in a folder. The caller holds the work lock.
    pub(super) fn sweep(&self, folder: u64, survey: &Survey) {
        let wanted: BTreeSet<ShardName> = survey.findings.iter().map(|f| f.geometry.segment.name()).collect();
        let listed =
            survey.listings.values().flat_map(|listing| listing.sizes.keys().chain(&listing.partial));
        let next_id = self.catalog.next_id();
        let strays: BTreeSet<_> = listed.filter(|name| !wanted.contains(name)).copied().collect();
        // Asking holds commits up, so segments that are merely new do not count.
        let is_new = |name: &ShardName| (next_id..next_id + 4).contains(&name.id.0);
        let garbage = if strays.iter().all(is_new) && self.catalog.idle_for() < Duration::from_secs(1)
            || strays.is_empty()
        {
            Vec::new()
        } else {
            self.catalog.unreferenced(strays.into_iter().collect()).unwrap_or_default()
        };
        for (&member, listing) in &survey.listings {
            let whole: Vec<_> =
                garbage.iter().filter(|name| listing.sizes.contains_key(name)).copied().collect();
            let abandoned = |name: &&ShardName| garbage.contains(name) || wanted.contains(name);
            let partial: Vec<_> = listing.partial.iter().filter(abandoned).copied().collect();
            self.array.folders.delete_shards(MemberSet::only(member), &whole);
            self.array.folders.delete_partial_shards(MemberSet::only(member), &partial);
        }
        let empty =
            survey.listings.values().all(|listing| listing.sizes.is_empty() && listing.partial.is_empty());
        if empty && wanted.is_empty() && folder + 1 < next_id / FOLDER_SEGMENTS {
            self.array.folders.delete_folder(folder);
            self.folders.lock().remove(&folder);
        }
    }

    /// Each folder with whether its survey is up to date, the most overdue first.
    pub(super) fn folders_by_need(&self, changes: u64) -> Vec<(bool, u64)> {
        let mut order: Vec<_> =
            self.folders.lock().iter().map(|(id, folder)| (folder.freshness(changes), *id)).collect();
        order.sort_unstable();
        order.into_iter().map(|((fresh, _), id)| (fresh, id)).collect()
    }

    /// Surveys the folders, those first that were left longest, for at most `time`. Only a caller
    /// with no limit waits for slow nodes.
    pub fn survey_all(&self, time: Duration) {
        let wait = if time == Duration::MAX { Wait::Patiently } else { Wait::Briefly };
        self.find_new_folders(time);
        let start = self.array.runtime.now();
        for (_, folder) in self.folders_by_need(self.array.view().epoch()) {
            if self.array.runtime.since(start) > time || self.try_survey(folder, wait).is_none() {
                return;
            }
        }
    }

    /// Surveys everything anew. Nothing is given up or erased on older knowledge. If nodes keep
    /// coming and going meanwhile, the answer is that not all was surveyed.
    pub fn fresh_health(&self) -> Health {
        const TRIES: usize = 3;
        for _ in 0..TRIES {
            let changes = self.array.view().epoch();
            self.find_folders();
            self.survey_all(Duration::MAX);
            let health = self.health();
            if self.array.view().epoch() == changes {
                return health;
            }
        }
        Health { unsurveyed: 1, ..self.health() }
    }

    /// What the latest surveys and the members' present states add up to.
    pub fn health(&self) -> Health {
        let (layouts, current) =
            (self.array.view().layouts().to_vec(), self.array.view().current_layout().clone());
        let (writable, now) = (self.array.view().writable(), self.array.runtime.now());
        let formers = self.array.view().former_members();
        let present =
            Holders { whole: self.array.view().readable(), wrong_size: MemberSet::EMPTY, former: formers };
        let mut health = Health { tolerates: present.margin(&current), ..Health::default() };
        // New data goes to the writable members alone.
        health.tolerates = health.tolerates.map(|margin| margin.min(current.margin(writable).unwrap_or(0)));
        health.is_up_to_date =
            self.folders_by_need(self.array.view().epoch()).iter().all(|(fresh, _)| *fresh);
        let lost = self.memo().lost;
        if self.catalog.has_gaps() || lost.iter().any(|&id| self.segment(id).is_some()) {
            health.tolerates = None;
        }
        for (&id, folder) in self.folders.lock().iter() {
            let Some((changes, _)) = folder.surveyed else {
                health.unsurveyed += 1;
                continue;
            };
            health.tolerates = health.tolerates.filter(|_| !folder.unreadable);
            health.catalog_incomplete |= folder.unreadable;
            let still = self.array.view().readable_since(changes);
            for (&(layout, then), &bytes) in &folder.groups {
                let Some(layout) = layouts.iter().find(|other| other.id == layout) else { continue };
                let holders = Holders {
                    whole: then.whole & still,
                    wrong_size: then.wrong_size & still,
                    former: then.former & formers,
                };
                let (margin, lacking) = (holders.margin(layout), layout.member_set() - holders.whole);
                health.short_of_shards |= margin.is_none();
                health.needs_former |=
                    margin != Holders { former: MemberSet::EMPTY, ..holders }.margin(layout);
                health.tolerates = health.tolerates.min(margin);
                for member in lacking.iter() {
                    *health.lacking.entry(member).or_default() += bytes;
                }
                let awake = now >= folder.rest_until;
                if let Some(margin) = margin.filter(|_| lacking.intersects(writable)) {
                    health.to_rebuild += bytes * (lacking & writable).len() as u64;
                    health.most_urgent =
                        health.most_urgent.into_iter().chain(awake.then_some((margin, id))).min();
                }
                if layout.id != current.id {
                    health.to_reshape += (bytes as f64 / layout.share()) as u64;
                    health.to_reshape_in = health.to_reshape_in.or(awake.then_some(id));
                }
            }
        }
        health
    }
}
