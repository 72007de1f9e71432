//! Scrubbing: reading every block on every node, and mending what is bad.

use super::Repairer;
use crate::array::MemberSet;
use crate::array::verify_records;
use crate::array::{BLOCK, FOLDER_SEGMENTS, Geometry, MemberId, PAYLOAD, Purpose, SegmentId, Wait, Want};
use crate::base::Result;
use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

/// Lost stretches are noted one by one up to this many, and after that as whole segments.
const RANGES_MAX: usize = 100_000;
/// Stripes that are read at once.
const STRIPES: usize = 4;

/// By segment, the decoded bytes that cannot be recovered.
pub type Loss = BTreeMap<SegmentId, Vec<Range<u32>>>;

#[derive(Clone, Copy, Debug, Default, serde::Serialize, serde::Deserialize)]
pub struct NodeScrub {
    pub bad_blocks: u64,
    /// A damaged label or root.
    pub bad_records: u64,
    pub repaired_shards: u64,
    /// Also counts shards that were missing altogether.
    pub repaired_bytes: u64,
}

#[derive(Default)]
pub struct Scrub {
    pub bytes_checked: u64,
    pub nodes: BTreeMap<MemberId, NodeScrub>,
    pub loss: Loss,
    /// Whether the members alone lack something that a former node has.
    pub needs_former: bool,
    ranges: usize,
}

impl Repairer {
    /// Whether a scrub was left unfinished, or the last was more than `interval` ago.
    pub fn scrub_is_due(&self, interval: Duration) -> bool {
        let now = self.array.runtime.wall().as_secs();
        let memo = self.memo();
        memo.scrub_from.is_some() || now >= memo.scrubbed_at.saturating_add(interval.as_secs())
    }

    /// Counts the present as the time of the last scrub.
    pub fn mark_scrubbed(&self) {
        let now = self.array.runtime.wall().as_secs();
        self.update_memo(|memo| (memo.scrubbed_at, memo.scrub_from) = (now, None));
    }

    /// Verifies everything, or with `resume` what an unfinished scrub has left. It mends what it
    /// finds, unless the volume is read-only.
    pub fn scrub(&self, resume: bool) -> Result<Scrub> {
        let _scrubbing = self.scrubbing.lock();
        let (runtime, mut report) = (&self.array.runtime, Scrub::default());
        let from = self.memo().scrub_from.filter(|_| resume).unwrap_or(0);
        let _running = self.run_task("scrub", self.catalog.stored_bytes());
        for member in verify_records(&self.array.membership).iter() {
            report.nodes.entry(member).or_default().bad_records += 1;
        }
        if self.array.view().ensure_writable().is_ok() {
            // This rewrites damaged records, and brings what is only in the journal into segments.
            self.catalog.checkpoint_and_free()?;
        }
        let (mut saved, mut folder) = (None, None);
        for id in self.ids_from(from) {
            let stopping = self.ensure_running();
            if stopping.is_err() || saved.is_none_or(|at| runtime.since(at) > Duration::from_secs(30)) {
                self.update_memo(|memo| memo.scrub_from = Some(id.0));
                saved = Some(runtime.now());
            }
            stopping?;
            if folder.replace(id.0 / FOLDER_SEGMENTS) != Some(id.0 / FOLDER_SEGMENTS) {
                // Listing makes a node open its shards anew, in case one was swapped behind its back.
                self.array.folders.list(id.0 / FOLDER_SEGMENTS, Wait::Patiently);
            }
            let (started, before) = (runtime.now(), report.bytes_checked);
            let damaged = self.verify(id, &mut report);
            if !damaged.is_empty() && !self.array.info.is_read_only() {
                self.mend(id, damaged, &mut report);
            }
            self.pace(started, report.bytes_checked - before);
        }
        self.mark_scrubbed();
        Ok(report)
    }

    fn mend(&self, id: SegmentId, damaged: MemberSet, report: &mut Scrub) {
        let (_work, _pin) = (self.work.lock(), self.catalog.pin());
        let Some(geometry) = self.geometry(id) else {
            return;
        };
        for member in self.heal(&geometry, MemberSet::EMPTY, damaged).iter() {
            report.nodes.entry(member).or_default().repaired_shards += 1;
        }
    }

    /// Reads all shards of a segment. Returns the members with bad blocks.
    pub(super) fn verify(&self, id: SegmentId, report: &mut Scrub) -> MemberSet {
        let _pin = self.catalog.pin();
        let Some(geometry) = self.geometry(id) else {
            self.note_loss(id, false);
            return MemberSet::EMPTY;
        };
        let (layout, mut damaged) = (&geometry.layout, MemberSet::EMPTY);
        let symbols = layout.code.symbols();
        for first in (0..geometry.stripes()).step_by(STRIPES) {
            let rows = geometry.stripe_rows(first).start..geometry.stripe_rows(first + STRIPES - 1).end;
            let wants: Vec<_> = (0..symbols).map(|symbol| Want { symbol, rows: rows.clone() }).collect();
            let fetched = self.array.segments.fetch(&geometry, &wants, Purpose::Verify);
            report.bytes_checked += fetched.good_blocks() * BLOCK as u64;
            for (node, &member) in layout.members.iter().enumerate() {
                let bad = fetched.bad_blocks(node);
                report.nodes.entry(member).or_default().bad_blocks += bad;
                report.bytes_checked += bad * BLOCK as u64;
                if bad > 0 {
                    damaged.insert(member);
                }
            }
            let mut lost = fetched.undecodable();
            if !lost.is_empty() && !self.array.view().former_members().is_empty() {
                let data = &wants[..layout.code.data_symbols()];
                let helped =
                    self.array.segments.fetch(&geometry, data, Purpose::Repair { without: MemberSet::EMPTY });
                report.needs_former |= helped.lost().count() < lost.len();
                lost = helped.lost().collect();
            }
            for (symbol, row) in lost {
                report.add_loss(&geometry, geometry.block_at(symbol, row) * PAYLOAD);
            }
        }
        self.note_loss(id, report.loss.contains_key(&id));
        self.advance_task("scrub", geometry.segment.len.into());
        damaged
    }

    /// Notes that what was lost belongs to no file.
    pub fn forgive_losses(&self) {
        self.update_memo(|memo| memo.lost.clear());
    }
}

impl Scrub {
    fn add_loss(&mut self, geometry: &Geometry, offset: usize) {
        let (len, offset) = (geometry.segment.len, offset as u32);
        if offset < len {
            let ranges = self.loss.entry(geometry.segment.id).or_default();
            self.ranges += 1;
            if self.ranges > RANGES_MAX {
                ranges.clear();
            }
            ranges.push(if ranges.is_empty() && self.ranges > RANGES_MAX {
                0..len
            } else {
                offset..offset + PAYLOAD as u32
            });
        }
    }
}
