//! POSIX ACLs. The kernel enforces them; inheritance, and agreement with the mode, are left to us.

use super::inode::{Ino, Inode};
use super::{errno, xattr};
use crate::base::Result;
use crate::index::Txn;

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
    let Some(mut acl) = xattr::get(txn, parent.0, parent.1, DEFAULT)? else { return Ok(false) };
    if inode.is_dir() {
        xattr::set(txn, ino, inode, DEFAULT, Some(&acl))?;
    }
    for (at, shift) in classes(&acl)? {
        acl[at] &= (inode.mode >> shift & 7) as u8;
    }
    set_access(txn, ino, inode, &acl).map(|()| true)
}
