//! POSIX semantics over the index. It needs no mount. Permissions are checked by the kernel.

mod acl;
mod allocate;
mod atime;
mod attributes;
mod check;
mod extents;
mod file;
mod flags;
mod inode;
mod mend;
mod names;
mod orphans;
mod rename;
mod reservations;
mod walk;
mod xattr;

pub use allocate::Allocation;
pub use atime::{Atime, AtimeRule};
pub use attributes::SetAttributes;
pub use extents::Extents;
pub use flags::Flags;
pub use inode::{Caller, Ino, Inode, Time};
pub use mend::{Mender, Stale};
pub use names::{DirEntry, NAME_MAX, New};
pub use rename::Rename;
pub use walk::Step;

use crate::base::sync::Mutex;
use crate::base::{Error, Result, Runtime};
use crate::index::{Index, Txn};
use crate::log::space::Need;
use std::sync::Arc;

pub struct Fs {
    index: Arc<Index>,
    /// Whether every change is committed before it returns.
    pub synchronous: bool,
    pub mender: Mender,
    holds: Mutex<orphans::Holds>,
}

pub struct Usage {
    pub capacity: u64,
    pub available: u64,
    pub files: u64,
}

fn errno<T>(errno: i32) -> Result<T> {
    Err(Error::Errno(errno))
}

impl Fs {
    pub fn new(index: Arc<Index>) -> Self {
        Self { mender: Mender::new(Arc::clone(&index)), index, synchronous: false, holds: Mutex::default() }
    }

    /// Makes the root directory of an empty store.
    pub fn format(&self, owner: Caller) -> Result<()> {
        let root = Inode { parent: Ino::ROOT, ..Inode::new(libc::S_IFDIR | 0o755, owner, self.now()) };
        self.index.writer.change_regardless(|txn| {
            (txn.counters.last_object, txn.counters.objects) = (Ino::ROOT.0, 1);
            root.save(txn, Ino::ROOT);
            Ok(())
        })
    }

    pub fn runtime(&self) -> &Runtime {
        &self.index.runtime
    }

    pub fn now(&self) -> Time {
        Time::of(self.index.runtime.wall())
    }

    /// Makes all changes so far durable, to any file.
    pub fn sync(&self) -> Result<()> {
        self.index.last_use.set_now();
        let commit = || self.index.through_outage(|| self.index.committer.commit());
        match commit() {
            Err(error) if error.is_no_space() && self.await_deletions() => commit(),
            result => result,
        }
    }

    pub fn usage(&self) -> Result<Usage> {
        let budget = self.index.store.budget();
        let files = self.index.store.view(|txn| Ok(txn.counters.objects))?;
        Ok(Usage { capacity: budget.capacity(), available: budget.available(), files })
    }

    /// One round of giving space back. Returns whether there may be more to do.
    pub fn clean(&self) -> Result<bool> {
        self.mender.catch_up();
        self.finish_pending();
        self.mender.around_damage(|| self.index.cleaner.clean::<Extents>())
    }

    fn view<T>(&self, mut read: impl FnMut(&Txn) -> Result<T>) -> Result<T> {
        self.index.last_use.set_now();
        self.persevere(|| self.index.store.view(&mut read))
    }

    /// Repeats `operation` after an outage of stores, and after damage was mended.
    fn persevere<T>(&self, mut operation: impl FnMut() -> Result<T>) -> Result<T> {
        self.mender.around_damage(|| self.index.through_outage(&mut operation))
    }

    /// Runs a transaction, and commits it if the mount is synchronous.
    fn change<T>(&self, need: Need, data: &[u8], change: impl FnMut(&mut Txn) -> Result<T>) -> Result<T> {
        let value = self.change_unsynced(need, data, change)?;
        self.sync_if_synchronous().map(|()| value)
    }

    /// As `change`, for a transaction that returns the file whose last name it has removed. That file is
    /// freed before the commit, which may need its space.
    fn unlinking(&self, need: Need, change: impl FnMut(&mut Txn) -> Result<Option<Ino>>) -> Result<()> {
        self.orphaned(self.change_unsynced(need, &[], change)?);
        self.sync_if_synchronous()
    }

    fn sync_if_synchronous(&self) -> Result<()> {
        if self.synchronous { self.sync() } else { Ok(()) }
    }

    fn change_unsynced<T>(
        &self,
        need: Need,
        data: &[u8],
        mut change: impl FnMut(&mut Txn) -> Result<T>,
    ) -> Result<T> {
        self.index.last_use.set_now();
        self.mender.catch_up();
        let make_room = || self.make_room(need, data.len() as u64);
        self.persevere(|| self.index.writer.change(need, data, make_room, &mut change))
    }

    /// Returns whether it has freed enough. New data also waits for files that were just deleted.
    fn make_room(&self, need: Need, bytes: u64) -> Result<bool> {
        let reclaim = || self.index.cleaner.reclaim::<Extents>(need, bytes);
        Ok(reclaim()? || (need == Need::Grow && self.await_deletions() && reclaim()?))
    }
}
