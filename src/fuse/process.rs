//! What `/proc` tells about the process behind a request, where FUSE does not.
//!
//! FUSE passes only the primary group, and no ids at all once a mount can be idmapped.

use crate::fs::Ino;
use fuser::Request;

fn read(request: &Request, file: &str) -> String {
    let bytes = std::fs::read(format!("/proc/{}/{file}", request.pid())).unwrap_or_default();
    String::from_utf8_lossy(&bytes).into_owned()
}

/// The numbers in one line of its status.
fn ids(request: &Request, field: &str) -> Vec<u32> {
    let status = read(request, "status");
    let line = status.lines().find_map(|line| line.strip_prefix(field)).unwrap_or_default();
    line.split_whitespace().filter_map(|id| id.parse().ok()).collect()
}

pub fn is_root(request: &Request) -> bool {
    // The last of the four is the one that filesystems go by.
    request.uid().or_else(|| ids(request, "Uid:").pop()) == Some(0)
}

pub fn is_in_group(request: &Request, group: u32) -> bool {
    request.gid().or_else(|| ids(request, "Gid:").pop()) == Some(group)
        || ids(request, "Groups:").contains(&group)
}

/// Whether it has a shared mapping of a file with this number, on whichever filesystem.
pub fn may_have_mapped(request: &Request, ino: Ino) -> bool {
    let number = ino.0.to_string();
    read(request, "maps").lines().any(|line| {
        let mut fields = line.split_ascii_whitespace();
        let (permissions, inode) = (fields.nth(1), fields.nth(2));
        permissions.is_some_and(|permissions| permissions.ends_with('s')) && inode == Some(&number)
    })
}
