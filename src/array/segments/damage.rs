//! Damage that reads have met, until the repair layer takes it up.

use crate::array::layout::SegmentId;
use crate::array::member_set::{MemberId, MemberSet};
use crate::base::sync::Mutex;
use std::collections::BTreeMap;

/// Further reports are dropped. A later read or a scrub finds that damage again.
const SEGMENTS_MAX: usize = 4096;

/// By segment, the members that hold bad blocks of it.
#[derive(Default)]
pub struct DamageReports(Mutex<BTreeMap<SegmentId, MemberSet>>);

impl DamageReports {
    /// Returns whether the report was kept.
    pub(super) fn add(&self, id: SegmentId, member: MemberId) -> bool {
        let mut reports = self.0.lock();
        let has_room = reports.len() < SEGMENTS_MAX;
        if has_room {
            reports.entry(id).or_default().insert(member);
        }
        has_room
    }

    pub fn take_one(&self) -> Option<(SegmentId, MemberSet)> {
        self.0.lock().pop_first()
    }

    /// Drops the reports about shards that have just been dealt with.
    pub fn forget(&self, id: SegmentId, members: MemberSet) {
        let mut reports = self.0.lock();
        let rest = reports.remove(&id).unwrap_or_default() - members;
        if !rest.is_empty() {
            reports.insert(id, rest);
        }
    }
}
