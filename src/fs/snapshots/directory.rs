//! The directory in which the snapshots appear. It is in no tree, and exists only while they do.

use crate::base::Result;
use crate::fs::inode::{Caller, Ino, Inode, Time};
use crate::fs::{DirEntry, errno};
use crate::index::{Snapshot, Txn};

pub const DEFAULT_NAME: &str = ".snapshots";
/// Those of `.` and `..` come first.
const FIRST_COOKIE: u64 = 3;

/// Runs `read` on the state that `ino` belongs to, with the number that the file has there.
pub fn seen<T>(txn: &Txn, ino: Ino, read: impl FnOnce(&Txn, Ino) -> Result<T>) -> Result<T> {
    let (era, own) = ino.split();
    match era.or(txn.snapshots().restoring) {
        None => read(txn, own),
        Some(era) => txn.in_snapshot(era).map_or(errno(libc::ESTALE), |past| read(&past, own)),
    }
}

pub fn exists(txn: &Txn) -> bool {
    txn.snapshots().newest().is_some()
}

/// Anybody may list it who may enter the volume. Each snapshot has the permissions that the volume had.
pub fn inode(txn: &Txn) -> Inode {
    let count = txn.snapshots().all().len();
    let inode = Inode::new(libc::S_IFDIR | 0o555, Caller::of_process(), Time::of(txn.snapshots().changed_at));
    Inode { parent: Ino::ROOT, links: 2 + count as u32, size: count as u64, ..inode }
}

fn top_of(snapshot: &Snapshot) -> Ino {
    Ino::ROOT.in_snapshot(snapshot.era)
}

pub fn lookup(txn: &Txn, name: &[u8]) -> Result<Ino> {
    txn.snapshots().named(name).map_or(errno(libc::ENOENT), |snapshot| Ok(top_of(snapshot)))
}

/// Up to `count` entries after the cookie `after`, without their inodes.
pub fn list(txn: &Txn, after: u64, count: usize) -> Vec<DirEntry> {
    let entry = |snapshot: &Snapshot| DirEntry {
        name: snapshot.name.clone().into(),
        cookie: FIRST_COOKIE + snapshot.era,
        ino: top_of(snapshot),
        kind: libc::S_IFDIR,
        inode: None,
    };
    let later = txn.snapshots().within(&(after.saturating_sub(FIRST_COOKIE - 1)..u64::MAX));
    later.iter().take(count).map(entry).collect()
}
