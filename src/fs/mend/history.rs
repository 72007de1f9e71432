//! What lost pages mean for snapshots. None of them may ever take a lost key not to have existed.

use crate::base::Result;
use crate::fs::inode::{Ino, UNLINKED};
use crate::index::history::{keys, undo};
use crate::index::{Key, Mending};

/// Gives up lost history once the snapshots that it may belong to are deleted. Returns whether any remains.
pub fn close_unneeded_gaps(mending: &Mending) -> Result<bool> {
    let snapshots = mending.store().snapshots();
    let newest_in_need = snapshots.all().iter().rfind(|snapshot| snapshot.predates_gaps);
    let last_in_need = newest_in_need.map_or(0, |snapshot| snapshot.last_object);
    mending.close_gaps(&keys::history_from(last_in_need + 1))?;
    mending.close_gaps(&keys::tables())?;
    Ok(mending.store().gaps().overlaps(&keys::history_from(Ino::ROOT.0)))
}

/// Call before the last gaps are given up. A file in them has no name now, but may have one in a snapshot.
/// One without a history has no inode there either, and a name only if that was deleted.
pub fn scar_files_in_gaps(mending: &Mending) -> Result<()> {
    let (store, files) = (mending.store(), keys::files_from(Ino::ROOT.0));
    if store.snapshots().newest().is_none() {
        return Ok(());
    }
    for (gap, _) in store.gaps().within(&files) {
        let objects =
            Key::at(gap.start.object, 0, 0)..Key::of_object(gap.end.object).end.min(files.end.clone());
        store.scan_known(&objects, |key, _| {
            if key.kind == UNLINKED { mending.change(|txn| undo::scar(txn, key.object)) } else { Ok(()) }
        })?;

        let mut from = gap.start.object;
        while let Some((first, ())) = store.view(|txn| txn.list_known(&keys::history_from(from), 1))?.pop()
            && let Some(file) = keys::file_of(first.object).filter(|&file| Key::at(file, 0, 0) < gap.end)
        {
            mending.change(|txn| undo::scar(txn, file))?;
            from = file + 1;
        }
    }
    Ok(())
}
