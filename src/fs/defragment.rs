//! Putting files back in order while the volume is idle.
//!
//! Each byte that is written or read out of order earns its file credit, and the work is paid from that. So it stays
//! in proportion to what programs have done, and an idle volume comes to rest.

use super::extents::{self, Extents};
use super::inode::Ino;
use super::rewrite::read_pieces;
use super::snapshots::ensure_no_restore_pending;
use crate::base::Result;
use crate::base::sync::Mutex;
use crate::index::{Extent, Index, move_piece_compressed};
use crate::log::space::Need;
use lru::LruCache;
use std::num::NonZeroUsize;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

const FILES_MAX: NonZeroUsize = NonZeroUsize::new(1024).unwrap();
const IDLE_AFTER: Duration = Duration::from_secs(3);
/// A window is judged and moved as a whole. It is scattered if it has more pieces than this, and they are shorter on
/// average than so many would be in a full one.
const PIECES_MAX: u64 = 32;
const WINDOWS_PER_SEGMENT: u64 = 3;
/// The cleaner gets its turn after so many.
const WINDOWS_PER_ROUND: usize = 24;
/// Overwriting half of a window's blocks may leave none beside its neighbour.
const CREDIT_PER_BYTE: u64 = 2;

/// What is left to look at in a file.
struct Work {
    range: Range<u64>,
    credit: u64,
}

pub struct Defragmenter {
    index: Arc<Index>,
    /// 8 MiB, except on small volumes.
    window: u64,
    files: Mutex<LruCache<Ino, Work>>,
}

/// How often a reader of these extents has to jump, the first included.
fn jumps(extents: impl Iterator<Item = Extent>) -> u64 {
    let mut end = None;
    extents.filter(|extent| end.replace(extent.at.plus(extent.len.into())) != Some(extent.at)).count() as u64
}

impl Defragmenter {
    pub fn new(index: &Arc<Index>) -> Self {
        let window = index.store.budget().segment / WINDOWS_PER_SEGMENT;
        Self { index: Arc::clone(index), window, files: Mutex::new(LruCache::new(FILES_MAX)) }
    }

    fn are_short(&self, pieces: u64, bytes: u64) -> bool {
        bytes < pieces * (self.window / PIECES_MAX)
    }

    /// Notes a write that does not go on where the bytes before it lie.
    pub fn note_jump(&self, ino: Ino, range: &Range<u64>) {
        if self.are_short(1, range.end - range.start) {
            self.earn(ino, range);
        }
    }

    /// Notes a read, so that files which have aged in earlier mounts are found too.
    pub fn note_read(&self, ino: Ino, range: &Range<u64>, extents: impl Iterator<Item = Extent>) {
        let inner_jumps = jumps(extents).saturating_sub(1);
        if inner_jumps > 1 && self.are_short(inner_jumps, range.end - range.start) && !ino.is_frozen() {
            self.earn(ino, range);
        }
    }

    fn earn(&self, ino: Ino, range: &Range<u64>) {
        let mut files = self.files.lock();
        let work = files.get_or_insert_mut(ino, || Work { range: range.clone(), credit: 0 });
        work.range = work.range.start.min(range.start)..work.range.end.max(range.end);
        work.credit = work.credit.saturating_add(CREDIT_PER_BYTE * (range.end - range.start));
    }

    fn is_idle(&self) -> bool {
        self.index.last_use.elapsed() > IDLE_AFTER
    }

    /// One round of work. Returns whether there may be more.
    pub fn run(&self) -> Result<bool> {
        for _ in 0..WINDOWS_PER_ROUND {
            if !self.is_idle() {
                return Ok(false);
            }
            let Some((ino, work)) = self.take_work() else { return Ok(false) };
            // The work is given up where it cannot be done now. Later, it would wake the disks.
            if !self.index.can_afford_tidying() {
                continue;
            }
            match self.advance(ino, work) {
                Ok(rest) if !rest.range.is_empty() => drop(self.files.lock().put(ino, rest)),
                Err(error) if !error.is_unreadable() && !error.is_no_space() => return Err(error),
                _ => {}
            }
        }
        Ok(true)
    }

    fn take_work(&self) -> Option<(Ino, Work)> {
        let mut files = self.files.lock();
        let (&ino, _) = files.iter().find(|(_, work)| work.credit >= self.window)?;
        files.pop_entry(&ino)
    }

    /// Deals with the next window that has data.
    fn advance(&self, ino: Ino, mut work: Work) -> Result<Work> {
        let (window, extents) = self.index.store.view(|txn| {
            let first = extents::overlapping(txn, ino, &work.range, 1)?.pop();
            let start = first.map_or(work.range.end, |first| first.range.start.max(work.range.start));
            let window = start..work.range.end.min(start.saturating_add(self.window));
            let found = extents::overlapping(txn, ino, &window, usize::MAX)?;
            let extents: Vec<_> = found.iter().map(|mapped| mapped.clipped(&window).extent()).collect();
            Ok((window, extents))
        })?;

        let bytes = extents.iter().map(|extent| u64::from(extent.len)).sum();
        let pieces = jumps(extents.into_iter());
        if pieces > PIECES_MAX && self.are_short(pieces, bytes) {
            work.range.start = self.move_while_idle(ino, &window)?;
            work.credit -= work.range.start - window.start;
        } else {
            // Looking costs something too.
            (work.range.start, work.credit) = (window.end, work.credit - self.window / PIECES_MAX);
        }
        Ok(work)
    }

    /// Returns how far it got. The bytes move as they do for the cleaner.
    fn move_while_idle(&self, ino: Ino, window: &Range<u64>) -> Result<u64> {
        let (step, mut at) = (self.index.store.data_bytes_max() as u64, window.start);
        while at < window.end && self.is_idle() {
            let part = at..window.end.min(at.saturating_add(step));
            for (piece, copy) in read_pieces(&self.index, ino, &part)? {
                self.index.writer.try_change(Need::Grow, &copy, |txn| {
                    ensure_no_restore_pending(txn)?;
                    move_piece_compressed::<Extents>(txn, piece, true)
                })?;
            }
            at = part.end;
        }
        Ok(at)
    }
}
