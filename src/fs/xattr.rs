//! Extended attributes. A long value is stored in pieces, which keeps index pages small.

use super::inode::{INODE, Ino, Inode, XATTR};
use super::{Fs, acl, errno};
use crate::base::{Error, Result};
use crate::index::{Gaps, Key, Txn};
use crate::log::space::Need;

const NAME_MAX: usize = 255;
/// Linux can pass no longer value, and no longer list of names.
const VALUE_MAX: usize = 64 << 10;
const NAMES_MAX: u32 = 64 << 10;
/// A value ends with the first piece that is shorter than this.
pub const PIECE: usize = 4000;

fn key(ino: Ino, name: &[u8], piece: usize) -> Key {
    Key::named(ino.0, XATTR, piece as u64, name)
}

pub fn get(txn: &Txn, ino: Ino, inode: &Inode, name: &[u8]) -> Result<Option<Vec<u8>>> {
    let mut value = Vec::new();
    for index in (0..=VALUE_MAX / PIECE).filter(|_| inode.xattr_names > 0) {
        match txn.get::<Vec<u8>>(&key(ino, name, index))? {
            None if index == 0 => break,
            None => return Err(Error::malformed("an extended attribute")),
            Some(piece) if piece.len() < PIECE => return Ok(Some([value, piece].concat())),
            Some(piece) => value.extend(piece),
        }
    }
    Ok(None)
}

/// Whether all pieces of a value are there.
pub fn is_whole(txn: &Txn, ino: Ino, name: &[u8]) -> Result<bool> {
    for index in 0..=VALUE_MAX / PIECE {
        match txn.get_known::<Vec<u8>>(&key(ino, name, index))? {
            None => break,
            Some(piece) if piece.len() < PIECE => return Ok(true),
            Some(_) => {}
        }
    }
    Ok(false)
}

/// Sets or removes a value. The caller saves the inode.
pub fn set(txn: &mut Txn, ino: Ino, inode: &mut Inode, name: &[u8], value: Option<&[u8]>) -> Result<()> {
    if let Some(old) = get(txn, ino, inode, name)? {
        (0..=old.len() / PIECE).for_each(|index| txn.delete(key(ino, name, index)));
        inode.xattr_names = inode.xattr_names.saturating_sub(name.len() as u32 + 1);
    }
    let Some(value) = value else { return Ok(()) };
    inode.xattr_names = inode.xattr_names.saturating_add(name.len() as u32 + 1);
    if inode.xattr_names > NAMES_MAX || value.len() > VALUE_MAX {
        return errno(libc::E2BIG);
    }
    for index in 0..=value.len() / PIECE {
        txn.put(key(ino, name, index), &&value[index * PIECE..value.len().min((index + 1) * PIECE)]);
    }
    Ok(())
}

fn check_name(name: &[u8]) -> Result<()> {
    let spaces = ["user.", "trusted.", "security."];
    match spaces.iter().find_map(|space| name.strip_prefix(space.as_bytes())) {
        _ if name.len() > NAME_MAX => errno(libc::ERANGE),
        Some(b"") => errno(libc::EINVAL),
        None if name != acl::ACCESS && name != acl::DEFAULT => errno(libc::EOPNOTSUPP),
        _ => Ok(()),
    }
}

impl Fs {
    pub fn xattr(&self, ino: Ino, name: &[u8]) -> Result<Vec<u8>> {
        check_name(name)?;
        if ino == Ino::SNAPDIR {
            return errno(libc::ENODATA);
        }
        let value = self.view_of(ino, |txn, ino| {
            let inode = Inode::load(txn, ino)?;
            // The kernel lets nobody into a directory whose ACL it cannot get, not even to delete.
            if name == acl::ACCESS && acl::is_lost(txn, ino, &inode, name)? {
                return Ok(Some(acl::for_owner_alone(inode.mode)));
            }
            get(txn, ino, &inode, name)
        })?;
        value.map_or(errno(libc::ENODATA), Ok)
    }

    pub fn xattr_names(&self, ino: Ino) -> Result<Vec<Box<[u8]>>> {
        /// Each name may have a page to itself, and a transaction holds all that it has read.
        const BATCH: usize = 64;
        let (_, own) = ino.split();
        let mut firsts = Key::at(own.0, XATTR, 0)..Key::at(own.0, XATTR, 1);
        let mut names = Vec::new();
        while names.len() < NAMES_MAX as usize && ino != Ino::SNAPDIR {
            let batch = self.view_of(ino, |txn, ino| match Inode::load(txn, ino)?.xattr_names {
                0 => Ok(Vec::new()),
                _ => txn.list::<()>(&firsts, BATCH),
            })?;
            let next = batch.get(BATCH - 1).map(|(last, ())| last.borrowed().successor());
            names.extend(batch.into_iter().map(|(key, ())| key.name));
            let Some(next) = next else { break };
            firsts.start = next;
        }
        Ok(names)
    }

    /// Sets an attribute, with the `flags` of `setxattr`, or removes it. Setting an ACL clears the
    /// setgid bit if `drop_setgid` says so.
    pub fn set_xattr(
        &self,
        ino: Ino,
        name: &[u8],
        value: Option<&[u8]>,
        flags: i32,
        drop_setgid: bool,
    ) -> Result<()> {
        ino.ensure_changeable()?;
        check_name(name)?;
        let (now, is_acl) = (self.now(), name.starts_with(b"system."));
        self.change(if value.is_some() { Need::Grow } else { Need::Shrink }, &[], |txn| {
            let mut inode = Inode::load(txn, ino)?;
            inode.extra.flags.ensure_may_alter()?;
            // A stand-in does not know which attributes its directory has.
            if txn.is_lost(&Key::at(ino.0, INODE, 0)) {
                return Err(Gaps::error());
            }
            match get(txn, ino, &inode, name)? {
                Some(_) if flags & libc::XATTR_CREATE != 0 => return errno(libc::EEXIST),
                None if !is_acl && (value.is_none() || flags & libc::XATTR_REPLACE != 0) => {
                    return errno(libc::ENODATA);
                }
                _ => {}
            }
            match value {
                Some(value) if name == acl::ACCESS => {
                    acl::set_access(txn, ino, &mut inode, value)?;
                    inode.mode &= !if drop_setgid { libc::S_ISGID } else { 0 };
                }
                Some(_) if is_acl && !inode.is_dir() => return errno(libc::EACCES),
                _ => set(txn, ino, &mut inode, name, value)?,
            }
            inode.changed = now;
            inode.save(txn, ino);
            Ok(())
        })
    }
}
