//! What the latest surveys and the members' present states add up to.

use super::folder::{Folder, Holders};
use crate::array::{Layout, MemberId, MemberSet, View};
use std::collections::BTreeMap;
use std::time::Duration;

/// A folder with a segment that can be rebuilt. The least is the most urgent.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Urgency {
    /// How many more nodes that segment can lose.
    pub margin: usize,
    pub folder: u64,
}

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
    pub(in crate::repair) is_up_to_date: bool,
    /// Where to work next. Folders that are postponed do not count.
    pub(in crate::repair) most_urgent: Option<Urgency>,
    pub(in crate::repair) to_reshape_in: Option<u64>,
}

impl Health {
    pub(super) fn of(view: &View, folders: &BTreeMap<u64, Folder>, now: Duration) -> Self {
        let layout = view.current_layout();
        let present = Holders { whole: view.readable(), former: view.former_members(), ..Holders::default() };
        // New data goes to the writable members alone.
        let for_new_data = layout.margin(view.writable()).unwrap_or(0);
        let mut health = Self {
            tolerates: present.margin(layout).map(|margin| margin.min(for_new_data)),
            is_up_to_date: folders.values().all(|folder| folder.is_fresh(view.epoch())),
            ..Self::default()
        };
        for (&number, folder) in folders {
            health.add_folder(view, number, folder, now);
        }
        health
    }

    fn add_folder(&mut self, view: &View, number: u64, folder: &Folder, now: Duration) {
        let Some(summary) = &folder.summary else {
            self.unsurveyed += 1;
            return;
        };
        if summary.has_unknown {
            self.tolerates = None;
            self.catalog_incomplete = true;
        }

        // A member that has left since the survey began may have come back empty.
        let still_here = view.readable_since(summary.epoch);
        let workable = (now >= folder.postponed_until).then_some(number);
        for (&(layout, then), &bytes) in &summary.groups {
            let Some(layout) = view.layout(layout) else { continue };
            let holders = Holders {
                whole: then.whole & still_here,
                wrong_size: then.wrong_size & still_here,
                former: then.former & view.former_members(),
            };
            self.add_group(view, layout, holders, bytes, workable);
        }
    }

    /// Adds segments with shards of `bytes` in all. `workable` is their folder, unless that is postponed.
    fn add_group(
        &mut self,
        view: &View,
        layout: &Layout,
        holders: Holders,
        bytes: u64,
        workable: Option<u64>,
    ) {
        let margin = holders.margin(layout);
        self.tolerates = self.tolerates.min(margin);
        self.short_of_shards |= margin.is_none();
        self.needs_former |= margin != Holders { former: MemberSet::EMPTY, ..holders }.margin(layout);

        let lacking = layout.member_set() - holders.whole;
        for member in lacking.iter() {
            *self.lacking.entry(member).or_default() += bytes;
        }
        let targets = lacking & view.writable();
        if let Some(margin) = margin.filter(|_| !targets.is_empty()) {
            self.to_rebuild += bytes * targets.len() as u64;
            let urgency = workable.map(|folder| Urgency { margin, folder });
            self.most_urgent = self.most_urgent.into_iter().chain(urgency).min();
        }

        if layout.id != view.current_layout().id {
            self.to_reshape += (bytes as f64 / layout.share()) as u64;
            self.to_reshape_in = self.to_reshape_in.or(workable);
        }
    }

    /// Whether all data is known to be readable, so that no absent node is needed.
    pub fn is_all_readable(&self) -> bool {
        self.tolerates.is_some() && self.unsurveyed == 0
    }

    /// Whether the members alone have all data, so that no other node is needed.
    pub fn is_self_contained(&self) -> bool {
        self.is_all_readable() && !self.needs_former
    }
}
