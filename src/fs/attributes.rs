//! Reading and changing an inode's attributes, its size among them.

use super::file::FILE_BYTES_MAX;
use super::inode::{Ino, Inode, Time};
use super::{Fs, acl, errno, orphans};
use crate::base::Result;
use crate::log::space::Need;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SetAttributes {
    pub mode: Option<u32>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub size: Option<u64>,
    pub accessed: Option<Time>,
    pub modified: Option<Time>,
    pub drop_privileges: bool,
}

impl Fs {
    pub fn attributes(&self, ino: Ino) -> Result<Inode> {
        self.view(|txn| Inode::load(txn, ino))
    }

    pub fn set_attributes(&self, ino: Ino, set: SetAttributes) -> Result<Inode> {
        if set.size.is_some_and(|size| size > FILE_BYTES_MAX) {
            return errno(libc::EFBIG);
        }
        let now = self.now();
        let inode = self.without_overhang(ino, || {
            self.change(if set.size.is_some() { Need::Shrink } else { Need::Alter }, &[], |txn| {
                let mut inode =
                    if set.size.is_some() { Inode::load_file(txn, ino)? } else { Inode::load(txn, ino)? };
                if let Some(size) = set.size {
                    if inode.overhang {
                        return Ok(None);
                    }
                    if size < std::mem::replace(&mut inode.size, size) {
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
                inode.changed = now;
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
