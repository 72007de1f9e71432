//! What the kernel must forget after a restore.

use crate::base::Result;
use crate::fs::Stale;
use crate::fs::inode::{Ino, NAME};
use crate::index::history::{keys, undo};
use crate::index::{Era, Key, Store};

/// Calls `forget` for the file and for each of its names that has changed since the snapshot of this era.
pub fn find(store: &Store, ino: Ino, era: Era, forget: &impl Fn(&Stale)) -> Result<()> {
    let snapshots = store.snapshots();
    let Some(snapshot) = snapshots.get(era) else { return Ok(()) };
    let history = Key::of_object(keys::object_of(ino.0));
    if ino.0 <= snapshot.last_object && store.view(|txn| txn.list::<()>(&history, 1))?.is_empty() {
        return Ok(());
    }

    let mut names = Key::onward(ino.0, NAME, 0);
    while !names.is_empty() {
        let (undone, end) = store.view(|txn| undo::next_undone(txn, snapshot, &names))?;
        for key in undone.into_keys() {
            forget(&Stale::Name(ino, key.name.into()));
        }
        names.start = end;
    }
    forget(&Stale::Inode(ino));
    Ok(())
}
