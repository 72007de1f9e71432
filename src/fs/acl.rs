//! POSIX ACLs. The kernel enforces them; inheritance, and agreement with the mode, are left to us.

use super::inode::{Ino, Inode};
use super::{errno, xattr};
use crate::base::Result;
use crate::index::{Condition, Txn};

pub const ACCESS: &[u8] = b"system.posix_acl_access";
pub const DEFAULT: &[u8] = b"system.posix_acl_default";

/// The value is a version, then entries of tag, permissions and id.
const HEADER: usize = 4;
const ENTRY: usize = 8;
const OWNER: u8 = 0x01;
const GROUP: u8 = 0x04;
const MASK: u8 = 0x10;
const OTHERS: u8 = 0x20;

/// Where the permissions lie that stand for the mode's three classes, each with the class's shift.
fn classes(acl: &[u8]) -> Result<[(usize, u32); 3]> {
    let find = |tag: u8| {
        let index = acl.get(HEADER..)?.chunks_exact(ENTRY).position(|entry| entry[0] == tag)?;
        Some(HEADER + index * ENTRY + 2)
    };
    match (find(OWNER), find(MASK).or(find(GROUP)), find(OTHERS)) {
        (Some(owner), Some(group), Some(others)) => Ok([(owner, 6), (group, 3), (others, 0)]),
        _ => errno(libc::EINVAL),
    }
}

/// Whether this is a directory that is marked as damaged, and may have had this ACL.
pub fn is_lost(txn: &Txn, ino: Ino, inode: &Inode, name: &[u8]) -> Result<bool> {
    if !inode.is_dir() || txn.condition == Condition::Unmended {
        return Ok(false);
    }
    match xattr::get(txn, ino, inode, name) {
        Err(error) if error.is_unreadable() => Ok(true),
        result => result.map(|_| false),
    }
}

/// An ACL that gives the owner what `mode` does, and nothing to anybody else.
pub fn for_owner_alone(mode: u32) -> Vec<u8> {
    const VERSION: u32 = 2;
    let entry = |tag: u8, permissions: u8| [tag, 0, permissions, 0, 0xff, 0xff, 0xff, 0xff];
    let entries = [entry(OWNER, (mode >> 6 & 7) as u8), entry(GROUP, 0), entry(MASK, 0), entry(OTHERS, 0)];
    [&VERSION.to_le_bytes(), entries.as_flattened()].concat()
}

/// Sets the mode from `acl`, and stores it unless the mode says it all.
pub fn set_access(txn: &mut Txn, ino: Ino, inode: &mut Inode, acl: &[u8]) -> Result<()> {
    for (at, shift) in classes(acl)? {
        inode.mode = inode.mode & !(7 << shift) | u32::from(acl[at] & 7) << shift;
    }
    xattr::set(txn, ino, inode, ACCESS, Some(acl).filter(|acl| acl.len() > HEADER + 3 * ENTRY))
}

/// Call after the mode has changed.
pub fn follow_mode(txn: &mut Txn, ino: Ino, inode: &mut Inode) -> Result<()> {
    let Some(mut acl) = xattr::get(txn, ino, inode, ACCESS)? else { return Ok(()) };
    for (at, shift) in classes(&acl)? {
        acl[at] = (inode.mode >> shift & 7) as u8;
    }
    set_access(txn, ino, inode, &acl)
}

/// Gives a new file its directory's default ACL. Returns false if there is none, so the umask applies.
pub fn inherit(txn: &mut Txn, parent: (Ino, &Inode), (ino, inode): (Ino, &mut Inode)) -> Result<bool> {
    if parent.1.xattr_names == 0 || is_lost(txn, parent.0, parent.1, DEFAULT)? {
        return Ok(false);
    }
    let Some(mut acl) = xattr::get(txn, parent.0, parent.1, DEFAULT)? else { return Ok(false) };
    if inode.is_dir() {
        xattr::set(txn, ino, inode, DEFAULT, Some(&acl))?;
    }
    for (at, shift) in classes(&acl)? {
        acl[at] &= (inode.mode >> shift & 7) as u8;
    }
    set_access(txn, ino, inode, &acl).map(|()| true)
}
