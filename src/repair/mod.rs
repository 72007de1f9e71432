//! Watching, rebuilding, scrubbing and reshaping. This layer knows segments, and never files.

mod heal;
mod pace;
mod rebuild;
mod replace;
mod reshape;
mod scrub;
mod survey;

pub use pace::Progress;
pub use scrub::{Loss, NodeScrub, Scrub};
pub use survey::Health;

use crate::array::{Array, Geometry, Segment, SegmentId, ShardName};
use crate::base::sync::{self, Mutex, MutexGuard, Rank};
use crate::base::{Error, Result};
use crate::log::Pin;
use bincode::{Decode, Encode};
use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

pub struct Known {
    pub segments: Vec<Segment>,
    /// The ids for which the catalog cannot be read.
    pub unknown: Vec<Range<u64>>,
}

/// What this layer remembers across mounts. Times are seconds since 1970.
#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct Memo {
    /// When the last scrub ended, or the volume was made.
    pub scrubbed_at: u64,
    /// The segment at which an unfinished scrub goes on.
    pub scrub_from: Option<u64>,
    /// Some of the segments with blocks that cannot be recovered.
    pub lost: BTreeSet<SegmentId>,
}

/// Whoever knows which segments are in use.
pub trait Catalog: Send + Sync {
    fn pin(&self) -> Pin;
    /// The segments with these ids that have been written.
    fn segments(&self, ids: Range<u64>) -> Known;
    /// Whether a part of the index is lost, on which files depend.
    fn has_gaps(&self) -> bool;
    /// The least id in use from `from` on.
    fn first_id(&self, from: u64) -> Option<u64>;
    /// No segment below this id is still to be written for the first time.
    fn next_id(&self) -> u64;
    /// Those of these listed shards that nothing needs, now or after any crash.
    fn unreferenced(&self, names: Vec<ShardName>) -> Result<Vec<ShardName>>;
    /// Switches a segment over to another encoding of the same bytes, if it is still in use.
    fn replace(&self, old: Segment, new: Segment) -> Result<()>;
    /// Publishes a root, and deletes what that frees.
    fn checkpoint_and_free(&self) -> Result<()>;
    /// The decoded bytes of all segments.
    fn stored_bytes(&self) -> u64;
    /// How long nobody has used the volume.
    fn idle_for(&self) -> Duration;
    fn memo(&self) -> Memo;
    fn save_memo(&self, memo: &Memo) -> Result<()>;
}

pub struct Repairer {
    array: Arc<Array>,
    catalog: Arc<dyn Catalog>,
    /// The most bytes per second to read from the nodes, or 0 for no limit.
    pub rate: AtomicU64,
    stopping: AtomicBool,
    interrupted: AtomicBool,
    /// Held while shards are written or deleted.
    work: Mutex<rebuild::Work>,
    /// Held by a replace or the start of a reshape, and by a scrub.
    admin: Mutex<()>,
    scrubbing: Mutex<()>,
    folders: Mutex<survey::Folders>,
    tasks: Mutex<pace::Tasks>,
    memo: Mutex<Memo>,
}

impl Repairer {
    pub fn new(array: Arc<Array>, catalog: Arc<dyn Catalog>) -> Self {
        // Until a survey knows better.
        array.capacity.set_to_reshape(catalog.stored_bytes());
        Self {
            memo: sync::mutex(Rank::Memo, catalog.memo()),
            array,
            catalog,
            rate: AtomicU64::new(0),
            stopping: AtomicBool::new(false),
            interrupted: AtomicBool::new(false),
            work: sync::mutex(Rank::RepairWork, rebuild::Work::default()),
            admin: sync::mutex(Rank::Command, ()),
            scrubbing: sync::mutex(Rank::Scrub, ()),
            folders: sync::mutex(Rank::Survey, survey::Folders::new()),
            tasks: Mutex::default(),
        }
    }

    /// Makes all long work end soon.
    pub fn stop(&self) {
        self.stopping.store(true, Relaxed);
    }

    pub fn is_stopping(&self) -> bool {
        self.stopping.load(Relaxed)
    }

    /// Makes a running step return after the segments in hand.
    pub fn interrupt(&self) {
        self.interrupted.store(true, Relaxed);
    }

    fn ensure_running(&self) -> Result<()> {
        if self.is_stopping() {
            return Err(Error::Refused(
                "the volume is being unmounted; mount it and run this again".to_owned(),
            ));
        }
        Ok(())
    }

    fn lock_admin(&self) -> Result<MutexGuard<'_, ()>> {
        let busy = || Error::Refused("another replace or reshape is running; wait for it".to_owned());
        self.admin.try_lock().ok_or_else(busy)
    }

    pub fn memo(&self) -> Memo {
        self.memo.lock().clone()
    }

    fn update_memo(&self, update: impl FnOnce(&mut Memo)) {
        /// Keeps the memo within one entry of the index.
        const LOST_MAX: usize = 256;
        let mut memo = self.memo.lock();
        let before = memo.clone();
        update(&mut memo);
        while memo.lost.len() > LOST_MAX {
            memo.lost.pop_last();
        }
        if *memo != before {
            // It only saves work. What it forgets is found again.
            let _ = self.catalog.save_memo(&memo);
        }
    }

    /// The segment with this id, while the caller holds a pin.
    fn segment(&self, id: SegmentId) -> Option<Segment> {
        self.catalog.segments(id.0..id.0.saturating_add(1)).segments.pop()
    }

    /// As `segment`, under its layout.
    fn geometry(&self, id: SegmentId) -> Option<Geometry> {
        self.array.view().geometry(self.segment(id)?).ok()
    }

    /// The ids of all segments from `from` on, a folder at a time.
    fn ids_from(&self, from: u64) -> impl Iterator<Item = SegmentId> {
        let (folder, end) =
            (crate::array::FOLDER_SEGMENTS, self.catalog.next_id() + crate::array::FOLDER_SEGMENTS);
        let starts = std::iter::successors(self.catalog.first_id(from), move |start| {
            self.catalog.first_id(start.checked_add(folder)?).filter(|&next| next < end)
        });
        starts.flat_map(move |start| {
            let known = self.catalog.segments(start..start.saturating_add(folder));
            known.segments.iter().map(|segment| segment.id).collect::<BTreeSet<_>>()
        })
    }
}
