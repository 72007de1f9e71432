//! The filesystem's types as `fuser`'s, and back.

use crate::base::Error;
use crate::fs::{Caller, Ino, Inode, Time};
use fuser::{Errno, FileAttr, FileType, Generation, INodeNo, Owner};
use std::time::{Duration, SystemTime};

/// Programs size their buffers by this, and each buffer is a round trip.
const PREFERRED_IO_BYTES: u32 = 128 << 10;

pub fn errno(error: &Error) -> Errno {
    if !matches!(error, Error::Errno(_)) {
        tracing::error!(error = error.to_string(), "a request failed");
    }
    Errno::from_i32(error.errno())
}

/// Inode numbers are never used twice, so one generation serves. For the root the kernel demands 0.
pub fn generation(ino: Ino) -> Generation {
    Generation((ino != Ino::ROOT).into())
}

pub fn caller(owner: Owner) -> Caller {
    Caller { uid: owner.uid, gid: owner.gid }
}

pub fn kind(mode: u32) -> FileType {
    match mode & libc::S_IFMT {
        libc::S_IFDIR => FileType::Directory,
        libc::S_IFLNK => FileType::Symlink,
        libc::S_IFCHR => FileType::CharDevice,
        libc::S_IFBLK => FileType::BlockDevice,
        libc::S_IFIFO => FileType::NamedPipe,
        libc::S_IFSOCK => FileType::Socket,
        _ => FileType::RegularFile,
    }
}

pub fn system_time(time: Time) -> SystemTime {
    let (epoch, seconds) = (SystemTime::UNIX_EPOCH, Duration::from_secs(time.seconds.unsigned_abs()));
    let whole = if time.seconds < 0 { epoch.checked_sub(seconds) } else { epoch.checked_add(seconds) };
    whole.and_then(|whole| whole.checked_add(Duration::from_nanos(time.nanos.into()))).unwrap_or(epoch)
}

pub fn time(time: SystemTime) -> Time {
    let nanos = match time.duration_since(SystemTime::UNIX_EPOCH) {
        Ok(after) => after.as_nanos() as i128,
        Err(before) => -(before.duration().as_nanos() as i128),
    };
    Time { seconds: nanos.div_euclid(1_000_000_000) as i64, nanos: nanos.rem_euclid(1_000_000_000) as u32 }
}

pub fn attributes(ino: Ino, inode: &Inode) -> FileAttr {
    FileAttr {
        ino: INodeNo(ino.0),
        size: inode.size,
        blocks: inode.stored.saturating_add(inode.extra.reserved).div_ceil(512),
        atime: system_time(inode.accessed),
        mtime: system_time(inode.modified),
        ctime: system_time(inode.changed),
        crtime: system_time(inode.born),
        kind: kind(inode.mode),
        perm: (inode.mode & 0o7777) as u16,
        nlink: inode.links,
        uid: inode.uid,
        gid: inode.gid,
        rdev: inode.device,
        blksize: PREFERRED_IO_BYTES,
        flags: 0,
    }
}

/// For a file whose inode is lost. They must be sent as expired, so that no program gets to see them.
pub fn lost_attributes(ino: Ino, mode: u32) -> FileAttr {
    attributes(ino, &Inode::new(mode, Caller::of_process(), Time::default()))
}
