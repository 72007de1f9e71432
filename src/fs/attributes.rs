//! Reading and changing an inode's attributes, its size among them.

use super::file::FILE_BYTES_MAX;
use super::inode::{Ino, Inode, Time};
use super::snapshots::{directory, ensure_no_restore_pending};
use super::{Atime, Flags, Fs, acl, errno, orphans};
use crate::base::Result;
use crate::index::Txn;
use crate::log::space::Need;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SetAttributes {
    pub mode: Option<u32>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub size: Option<u64>,
    pub accessed: Option<Time>,
    pub modified: Option<Time>,
    /// Otherwise it is the present time.
    pub changed: Option<Time>,
    /// Whether the times are the present one, as for `touch`.
    pub is_touch: bool,
    pub drop_privileges: bool,
}

impl SetAttributes {
    fn ensure_allowed_by(&self, flags: Flags) -> Result<()> {
        let sets_times = !self.is_touch && self.accessed.or(self.modified).is_some();
        let alters = sets_times || self.size.is_some() || self.mode.or(self.uid).or(self.gid).is_some();
        if alters { flags.ensure_may_alter() } else { flags.ensure_may_append() }
    }
}

/// The inode as programs see it, of a file in the present or in a snapshot.
pub fn shown(txn: &Txn, ino: Ino) -> Result<Inode> {
    if ino == Ino::SNAPDIR {
        return Ok(directory::inode(txn));
    }
    let inode = directory::seen(txn, ino, Inode::load)?;
    Ok(placed(ino, inode))
}

/// Gives a directory in a snapshot the number that its parent has there.
pub fn placed(ino: Ino, inode: Inode) -> Inode {
    match ino.split() {
        (Some(_), Ino::ROOT) => Inode { parent: Ino::SNAPDIR, ..inode },
        (Some(era), _) if inode.is_dir() => Inode { parent: inode.parent.in_snapshot(era), ..inode },
        _ => inode,
    }
}

impl Fs {
    pub fn attributes(&self, ino: Ino) -> Result<Inode> {
        self.view(|txn| shown(txn, ino))
    }

    /// Whether any file of the volume may have flags.
    pub fn uses_flags(&self) -> bool {
        self.index.store.view(|txn| Ok(txn.counters.extra.uses_flags)).unwrap_or(true)
    }

    pub fn set_flags(&self, ino: Ino, flags: Flags) -> Result<()> {
        ino.ensure_changeable()?;
        if !flags.are_all_known() {
            return errno(libc::EOPNOTSUPP);
        }
        let now = self.now();
        // A file must be unprotected before it is deleted from a full volume.
        self.change(Need::Shrink, &[], |txn| {
            let mut inode = Inode::load(txn, ino)?;
            txn.counters.extra.uses_flags |= flags != Flags::default();
            inode.extra.flags = flags;
            inode.changed = now;
            inode.save(txn, ino);
            Ok(())
        })
    }

    /// Moves the access time if `policy` says so. No read is to fail or wait for that, so it is left
    /// undone on a volume that is full or cannot be written.
    pub fn note_access(&self, ino: Ino, policy: Atime) {
        if !policy.is_on() || ino.is_frozen() || !self.index.store.budget().admits(Need::Alter, 0) {
            return;
        }
        let now = self.now();
        let _ = self.index.writer.change_regardless(|txn| {
            ensure_no_restore_pending(txn)?;
            let inode = Inode::load(txn, ino)?;
            if policy.is_due(&inode, now) {
                Inode { accessed: now, ..inode }.save(txn, ino);
            }
            Ok(())
        });
    }

    pub fn set_attributes(&self, ino: Ino, set: SetAttributes) -> Result<Inode> {
        ino.ensure_changeable()?;
        if set.size.is_some_and(|size| size > FILE_BYTES_MAX) {
            return errno(libc::EFBIG);
        }
        let now = self.now();
        let inode = self.without_overhang(ino, || {
            self.change(if set.size.is_some() { Need::Shrink } else { Need::Alter }, &[], |txn| {
                let mut inode =
                    if set.size.is_some() { Inode::load_file(txn, ino)? } else { Inode::load(txn, ino)? };
                set.ensure_allowed_by(inode.extra.flags)?;
                if let Some(size) = set.size {
                    if inode.overhang {
                        return Ok(None);
                    }
                    let old_size = std::mem::replace(&mut inode.size, size);
                    // As on ext4, keeping the size gives up what was reserved past it.
                    if size < old_size || size == old_size && inode.extra.reserved > 0 {
                        orphans::trim(txn, ino, &mut inode)?;
                    }
                    inode.modified = now;
                }
                if set.drop_privileges && !inode.is_dir() {
                    inode.drop_privileges();
                }
                if let Some(mode) = set.mode {
                    inode.mode = inode.kind() | mode & 0o7777;
                    acl::follow_mode(txn, ino, &mut inode)?;
                }
                inode.uid = set.uid.unwrap_or(inode.uid);
                inode.gid = set.gid.unwrap_or(inode.gid);
                inode.accessed = set.accessed.unwrap_or(inode.accessed);
                inode.modified = set.modified.unwrap_or(inode.modified);
                inode.changed = set.changed.unwrap_or(now);
                inode.save(txn, ino);
                Ok(Some(inode))
            })
        })?;
        // The truncation has happened. If its space cannot be freed now, the cleaner does that.
        if inode.overhang && self.finish(ino).is_ok() {
            self.attributes(ino).or(Ok(inode))
        } else {
            Ok(inode)
        }
    }
}
