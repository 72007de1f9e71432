//! Making the present equal to a snapshot, file by file. No data is copied.
//!
//! Meanwhile the snapshot stands for the present, and other changes wait. Each step leaves what is equal
//! already, so after a crash the work simply begins again.

use crate::base::sync::{self, Mutex, Rank};
use crate::base::{Error, Result};
use crate::fs::file::EXTENT_BATCH;
use crate::fs::inode::{EXTENT, INODE, Ino, Inode, PENDING};
use crate::fs::mapped::Lifetime;
use crate::fs::{extents, orphans, retained};
use crate::index::history::keys;
use crate::index::history::undo::{self, Undone};
use crate::index::{Index, Key, Snapshot, Txn, VOLUME};
use crate::log::space::Need;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// Stays within the filesystem, and means nothing else there.
const PENDING_ERRNO: i32 = libc::EINPROGRESS;

/// Fails while a restore is unfinished.
pub fn ensure_none_pending(txn: &Txn) -> Result<()> {
    if txn.snapshots().restoring.is_some() { Err(Error::Errno(PENDING_ERRNO)) } else { Ok(()) }
}

pub fn is_pending_error(error: &Error) -> bool {
    error.errno() == PENDING_ERRNO
}

/// What is to be done next.
#[derive(Clone)]
enum Step {
    /// Find the first file from this one on that may differ.
    FindFile(Ino),
    UndoKeys(Ino, Key),
    /// Both go on at this offset.
    DropNewExtents(Ino, u64),
    ReviveExtents(Ino, u64),
    Done,
}

pub struct Restorer {
    index: Arc<Index>,
    /// Held while it works. After an error it goes on where it was.
    next: Mutex<Step>,
    finished: AtomicU64,
}

impl Restorer {
    pub fn new(index: &Arc<Index>) -> Self {
        let next = sync::mutex(Rank::Restore, Step::FindFile(Ino::ROOT));
        Self { index: Arc::clone(index), next, finished: AtomicU64::new(0) }
    }

    pub fn finished(&self) -> u64 {
        self.finished.load(Relaxed)
    }

    pub fn finish(&self, make_room: impl Fn() -> Result<bool>) -> Result<()> {
        let mut next = self.next.lock();
        if self.index.store.snapshots().restoring.is_none() {
            return Ok(());
        }
        while !matches!(*next, Step::Done) {
            let step = |txn: &mut Txn| take_step(txn, next.clone());
            *next = self
                .index
                .through_outage(|| self.index.writer.change(Need::Shrink, &[], &make_room, step))?;
        }
        *next = Step::FindFile(Ino::ROOT);
        self.finished.fetch_add(1, Relaxed);
        Ok(())
    }
}

fn take_step(txn: &mut Txn, step: Step) -> Result<Step> {
    let snapshots = txn.snapshots_before();
    let Some(target) = snapshots.restoring.and_then(|era| snapshots.get(era)) else { return Ok(Step::Done) };
    Ok(match step {
        Step::FindFile(from) => {
            if let Some(ino) = next_file(txn, target, from)? {
                Step::UndoKeys(ino, Key::at(ino.0, 0, 0))
            } else {
                txn.snapshots_mut().restoring = None;
                Step::Done
            }
        }
        Step::UndoKeys(ino, from) => match undo_keys(txn, target, ino, from)? {
            Some(rest) => Step::UndoKeys(ino, rest),
            None => Step::DropNewExtents(ino, 0),
        },
        Step::DropNewExtents(ino, from) => match drop_new_extents(txn, target, ino, from)? {
            Some(rest) => Step::DropNewExtents(ino, rest),
            None => Step::ReviveExtents(ino, 0),
        },
        Step::ReviveExtents(ino, from) => match revive_extents(txn, target, ino, from)? {
            Some(rest) => Step::ReviveExtents(ino, rest),
            None => Step::FindFile(Ino(ino.0 + 1)),
        },
        Step::Done => Step::Done,
    })
}

/// Of the snapshot's files only those with a history can differ. All later files must go.
fn next_file(txn: &Txn, target: &Snapshot, from: Ino) -> Result<Option<Ino>> {
    let first_later = target.last_object + 1;
    let first_in =
        |range: Range<Key>| Ok::<_, Error>(txn.list::<()>(&range, 1)?.pop().map(|(key, ())| key.object));
    if from.0 < first_later
        && let Some(object) =
            first_in(keys::history_from(from.0).start..keys::history_from(first_later).start)?
    {
        return Ok(keys::file_of(object).map(Ino));
    }
    Ok(first_in(keys::files_from(from.0.max(first_later)))?.map(Ino))
}

/// Sets a batch of keys other than extents back. Returns where to go on.
fn undo_keys(txn: &mut Txn, target: &Snapshot, ino: Ino, from: Key) -> Result<Option<Key>> {
    let keys = from..Key::of_object(ino.0).end;
    let (undone, end) = if ino.0 <= target.last_object {
        undo::next_undone(txn, target, &keys)?
    } else {
        next_to_delete(txn, &keys)?
    };
    for (key, value) in undone {
        if key.kind == INODE {
            count_inode(txn, ino, value.as_deref().map(Inode::decode).transpose()?)?;
        }
        txn.set_encoded(key, value);
    }
    Ok((end < keys.end).then_some(end))
}

/// As [`undo::next_undone`], for a file that the snapshot does not have.
fn next_to_delete(txn: &Txn, keys: &Range<Key>) -> Result<(Undone, Key)> {
    const BATCH: usize = 64;
    let extents = Key::onward(keys.start.object, EXTENT, 0);
    let (stop, resume) = if keys.start < extents.start {
        (extents.start, extents.end)
    } else {
        (keys.end.clone(), keys.end.clone())
    };
    let batch = txn.list::<()>(&(keys.start.clone()..stop), BATCH)?;
    let end = batch.get(BATCH - 1).map_or(resume, |(last, ())| last.borrowed().successor());
    Ok((batch.into_iter().map(|(key, ())| (key, None)).collect(), end))
}

/// Brings the volume's totals and its list of pending files in line with an inode that is about to be `new`.
fn count_inode(txn: &mut Txn, ino: Ino, new: Option<Inode>) -> Result<()> {
    let old = Inode::find(txn, ino)?;
    let reserved = |inode: Option<Inode>| inode.map_or(0, |inode| inode.extra.reserved);
    let counters = &mut txn.counters;
    counters.objects =
        counters.objects.saturating_add(new.is_some().into()).saturating_sub(old.is_some().into());
    counters.extra.reserved =
        counters.extra.reserved.saturating_add(reserved(new)).saturating_sub(reserved(old));
    match new {
        Some(inode) => orphans::note(txn, ino, &inode),
        None => txn.delete(Key::at(VOLUME, PENDING, ino.0)),
    }
    Ok(())
}

fn drop_new_extents(txn: &mut Txn, target: &Snapshot, ino: Ino, from: u64) -> Result<Option<u64>> {
    let batch = extents::overlapping(txn, ino, &(from..u64::MAX), EXTENT_BATCH)?;
    for mapped in batch.iter().filter(|mapped| !mapped.lifetime.includes(target.era)) {
        extents::punch(txn, ino, &mapped.range, usize::MAX)?;
    }
    Ok(batch.get(EXTENT_BATCH - 1).map(|last| last.range.end))
}

fn revive_extents(txn: &mut Txn, target: &Snapshot, ino: Ino, from: u64) -> Result<Option<u64>> {
    undo::ensure_known(txn, target, &retained::keys_of(ino))?;
    let found = retained::search(txn, ino, &(from..u64::MAX), EXTENT_BATCH, |mapped| {
        mapped.lifetime.includes(target.era)
    })?;
    for mut mapped in found.extents {
        retained::remove(txn, ino, &mapped)?;
        mapped.lifetime = Lifetime { since: txn.snapshots().era, ..mapped.lifetime };
        mapped.lifetime.earlier.prune(txn.snapshots());
        extents::fill(txn, ino, mapped)?;
    }
    Ok((found.end < u64::MAX).then_some(found.end))
}
