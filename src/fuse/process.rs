//! What `/proc` tells about the process behind a request, where FUSE does not.
//!
//! FUSE passes only the primary group, and no ids at all once a mount can be idmapped.

use crate::fs::Ino;
use fuser::Request;
use std::os::fd::AsRawFd;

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
    if let Some(answer) = query_mappings(request, ino) {
        return answer;
    }
    let number = ino.0.to_string();
    read(request, "maps").lines().any(|line| {
        let mut fields = line.split_ascii_whitespace();
        let (permissions, inode) = (fields.nth(1), fields.nth(2));
        permissions.is_some_and(|permissions| permissions.ends_with('s')) && inode == Some(&number)
    })
}

/// `struct procmap_query`, with names for the fields that are used.
#[repr(C)]
#[derive(Default)]
struct MappingQuery {
    size: u64,
    flags: u64,
    from: u64,
    start: u64,
    end: u64,
    before_inode: [u64; 3],
    inode: u64,
    after_inode: [u64; 4],
}

/// As `may_have_mapped`, several times as fast. That counts, since `tar` and `rsync` set the time of every
/// file. `None` before Linux 6.11.
fn query_mappings(request: &Request, ino: Ino) -> Option<bool> {
    const PROCMAP_QUERY: libc::Ioctl = libc::_IOWR::<MappingQuery>(b'f' as u32, 17);
    /// Shared, backed by a file, and at or after the address.
    const NEXT_SHARED_FILE: u64 = 0x08 | 0x20 | 0x10;
    let maps = std::fs::File::open(format!("/proc/{}/maps", request.pid())).ok()?;
    let mut query = MappingQuery {
        size: size_of::<MappingQuery>() as u64,
        flags: NEXT_SHARED_FILE,
        ..MappingQuery::default()
    };
    // SAFETY: the request reads and writes the structure, which asks for no name and so holds no pointer.
    while unsafe { libc::ioctl(maps.as_raw_fd(), PROCMAP_QUERY, &raw mut query) } == 0 {
        if query.inode == ino.0 {
            return Some(true);
        }
        query.from = query.end;
    }
    (std::io::Error::last_os_error().raw_os_error() == Some(libc::ENOENT)).then_some(false)
}
