//! One `fuser` callback for each operation of the filesystem.
//!
//! Locks and `copy_file_range` are left to the kernel, which does them right for a local mount.

use super::caching::{Caching, HANDLE, OPENED, TTL, ttl};
use super::convert::{self, attributes, caller, errno, generation};
use super::ioctl::Ioctl;
use super::listeners::Listeners;
use super::overflow::Overflow;
use super::process;
use crate::base::pool::Pool;
use crate::base::{Error, Result};
use crate::fs::{Allocation, Flags, Fs, Ino, Inode, NAME_MAX, New, Rename, SetAttributes, Writing};
use fuser::{
    BsdFileFlags, Errno, FileHandle, Filesystem, INodeNo, IoctlFlags, KernelConfig, LockOwner, Notifier,
    OpenFlags, Owner, RenameFlags, ReplyAttr, ReplyCreate, ReplyData, ReplyDirectory, ReplyDirectoryPlus,
    ReplyEmpty, ReplyEntry, ReplyIoctl, ReplyLseek, ReplyOpen, ReplyStatfs, ReplyStatx, ReplyWrite,
    ReplyXattr, Request, StatxAttr, StatxMask, TimeOrNow, WriteFlags,
};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, SystemTime};

pub struct Adapter {
    pub fs: Arc<Fs>,
    pub caching: Caching,
    pub listeners: Listeners,
    pub overflow: Overflow,

    pub flushes: Pool,
    /// Set as soon as the mount exists.
    pub notifier: Arc<OnceLock<Notifier>>,
}

/// Replies with the error, or else as the body says.
macro_rules! answer {
    ($reply:ident, $result:expr) => {
        answer!($reply, $result, |()| $reply.ok())
    };
    ($reply:ident, $result:expr, |$value:pat_param| $body:expr) => {
        match $result {
            Ok($value) => $body,
            Err(error) => $reply.error(errno(&error)),
        }
    };
}

impl Adapter {
    fn entry(&self, reply: ReplyEntry, result: Result<(Ino, Inode)>) {
        answer!(reply, result, |(ino, inode)| {
            self.fs.hold(ino);
            reply.entry(&ttl(ino), &attributes(ino, &inode), generation(ino));
        });
    }

    fn make(&self, parent: INodeNo, name: &OsStr, new: New, reply: ReplyEntry) {
        self.entry(reply, self.fs.create(Ino(parent.0), Some(name.as_bytes()), new));
    }

    fn make_open(&self, parent: INodeNo, name: Option<&OsStr>, new: New, flags: i32, reply: ReplyCreate) {
        answer!(reply, self.fs.create(Ino(parent.0), name.map(OsStr::as_bytes), new), |(ino, inode)| {
            self.fs.hold(ino);
            // The kernel takes one link off a new nameless file by itself.
            reply.created(
                &TTL,
                &attributes(ino, &Inode { links: 1, ..inode }),
                generation(ino),
                self.caching.handle(ino, flags),
                OPENED,
            );
        });
    }

    fn sync(&self, reply: ReplyEmpty) {
        let fs = Arc::clone(&self.fs);
        let sync = move || answer!(reply, fs.sync());
        match self.overflow.permit() {
            Some(_permit) => sync(),
            None => self.overflow.serve(sync),
        }
    }

    /// Has the kernel write back what was changed through `mmap`, and drop the file's pages. `then`
    /// follows. It runs apart from the listening threads, which have to serve those writes.
    fn flush_pages(&self, ino: INodeNo, then: impl FnOnce(&Fs) + Send + 'static) {
        let (fs, notifier) = (Arc::clone(&self.fs), Arc::clone(&self.notifier));
        self.flushes.spawn(
            move || {
                let _ = notifier.get().map(|kernel| kernel.inval_inode(ino, 0, 0));
                then(&fs);
            },
            drop,
        );
    }
}

fn send_xattr(reply: ReplyXattr, room: u32, result: Result<Vec<u8>>) {
    answer!(reply, result, |bytes| match room as usize {
        0 => reply.size(bytes.len() as u32),
        room if room < bytes.len() => reply.error(Errno::ERANGE),
        _ => reply.data(&bytes),
    });
}

impl Filesystem for Adapter {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> std::io::Result<()> {
        self.caching.agree_with(config)
    }

    fn lookup(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let _serving = self.listeners.begin_request(request.pid());
        match self.fs.lookup(Ino(parent.0), name.as_bytes()) {
            // Inode 0 lets the kernel remember that the name does not exist.
            Err(Error::Errno(libc::ENOENT)) => {
                let ttl =
                    if self.fs.is_volatile(Ino(parent.0), name.as_bytes()) { Duration::ZERO } else { TTL };
                reply.entry(&ttl, &attributes(Ino(0), &Inode::default()), generation(Ino(0)));
            }
            Err(error) if error.is_unreadable() => {
                match self.fs.lookup_lost(Ino(parent.0), name.as_bytes()) {
                    // The kernel deletes only what it can look up. It asks again for the attributes, and fails then.
                    Ok(Some((ino, mode))) => {
                        self.fs.hold(ino);
                        let generation = self.caching.generation_of_lost(ino, mode);
                        reply.entry(&Duration::ZERO, &convert::lost_attributes(ino, mode), generation);
                    }
                    _ => reply.error(errno(&error)),
                }
            }
            result => self.entry(reply, result),
        }
    }

    fn forget(&self, _: &Request, ino: INodeNo, count: u64) {
        self.fs.release(Ino(ino.0), count);
    }

    fn getattr(&self, request: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let _serving = self.listeners.begin_request(request.pid());
        answer!(reply, self.fs.attributes(Ino(ino.0)), |inode| reply
            .attr(&ttl(Ino(ino.0)), &attributes(Ino(ino.0), &inode)));
    }

    fn statx(
        &self,
        request: &Request,
        ino: INodeNo,
        _: Option<FileHandle>,
        _: u32,
        _: StatxMask,
        reply: ReplyStatx,
    ) {
        let _serving = self.listeners.begin_request(request.pid());
        answer!(reply, self.fs.attributes(Ino(ino.0)), |inode| {
            let mut statx = StatxAttr::from(attributes(Ino(ino.0), &inode));
            statx.btime = Some(statx.attr.crtime);
            reply.statx(&ttl(Ino(ino.0)), &statx);
        });
    }

    fn setattr(
        &self,
        request: &Request,
        ino: INodeNo,
        mode: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size: Option<u64>,
        accessed: Option<TimeOrNow>,
        modified: Option<TimeOrNow>,
        changed: Option<SystemTime>,
        _: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        drop_privileges: bool,
        reply: ReplyAttr,
    ) {
        let _serving = self.listeners.begin_request(request.pid());
        let now = self.fs.now();
        let time = |time| if let TimeOrNow::SpecificTime(time) = time { convert::time(time) } else { now };
        let is_touch = matches!((accessed, modified), (Some(TimeOrNow::Now), Some(TimeOrNow::Now)));
        let (accessed, modified) = (accessed.map(time), modified.map(time));
        let changed = changed.map(convert::time);
        let mut set =
            SetAttributes { mode, uid, gid, size, accessed, modified, changed, is_touch, drop_privileges };
        // The kernel sends an empty change before it modifies a file whose privileges must go.
        set.drop_privileges |= set == SetAttributes::default();

        let apply = move |fs: &Fs| {
            answer!(reply, fs.set_attributes(Ino(ino.0), set), |inode| reply
                .attr(&ttl(Ino(ino.0)), &attributes(Ino(ino.0), &inode)));
        };
        // Pages that were changed before the time was set would otherwise move it when they are written.
        // During a truncation the kernel writes none, and with `writeback` they move no time.
        let sets_time = modified.is_some() && !is_touch && size.is_none() && !self.caching.writeback;
        let has_pages = |inode: Inode| inode.kind() == libc::S_IFREG && inode.size > 0;
        if sets_time
            && self.fs.attributes(Ino(ino.0)).is_ok_and(has_pages)
            && process::may_have_mapped(request, Ino(ino.0))
        {
            self.flush_pages(ino, apply);
        } else {
            apply(&self.fs);
        }
    }

    fn readlink(&self, request: &Request, ino: INodeNo, reply: ReplyData) {
        let _serving = self.listeners.begin_request(request.pid());
        self.fs.note_access(Ino(ino.0), self.caching.atime);
        answer!(reply, self.fs.read_link(Ino(ino.0)), |target| reply.data(&target));
    }

    fn mknod(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        device: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let _serving = self.listeners.begin_request(request.pid());
        self.make(parent, name, New { mode, umask, owner: caller(owner), device, target: &[] }, reply);
    }

    fn mkdir(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let _serving = self.listeners.begin_request(request.pid());
        self.make(
            parent,
            name,
            New { mode: libc::S_IFDIR | mode, umask, owner: caller(owner), ..New::default() },
            reply,
        );
    }

    fn symlink(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        target: &Path,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let _serving = self.listeners.begin_request(request.pid());
        let (mode, target) = (libc::S_IFLNK | 0o777, target.as_os_str().as_bytes());
        self.make(parent, name, New { mode, owner: caller(owner), target, ..New::default() }, reply);
    }

    fn create(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        flags: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        let _serving = self.listeners.begin_request(request.pid());
        // The kernel then uses `mknod` and `open`, and so learns that it needs neither `open` nor `release`.
        if !self.caching.needs_open(&self.fs) {
            return reply.error(Errno::ENOSYS);
        }
        self.make_open(
            parent,
            Some(name),
            New { mode, umask, owner: caller(owner), ..New::default() },
            flags,
            reply,
        );
    }

    fn tmpfile(
        &self,
        request: &Request,
        parent: INodeNo,
        mode: u32,
        umask: u32,
        flags: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        let _serving = self.listeners.begin_request(request.pid());
        self.make_open(
            parent,
            None,
            New { mode, umask, owner: caller(owner), ..New::default() },
            flags,
            reply,
        );
    }

    fn link(&self, request: &Request, ino: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let _serving = self.listeners.begin_request(request.pid());
        self.entry(
            reply,
            self.fs.link(Ino(ino.0), Ino(parent.0), name.as_bytes()).map(|inode| (Ino(ino.0), inode)),
        );
    }

    fn unlink(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let _serving = self.listeners.begin_request(request.pid());
        answer!(reply, self.fs.remove(Ino(parent.0), name.as_bytes(), false));
    }

    fn rmdir(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let _serving = self.listeners.begin_request(request.pid());
        answer!(reply, self.fs.remove(Ino(parent.0), name.as_bytes(), true));
    }

    fn rename(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        new_parent: INodeNo,
        new_name: &OsStr,
        flags: RenameFlags,
        whiteout: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let _serving = self.listeners.begin_request(request.pid());
        let how = match flags.bits() & !libc::RENAME_WHITEOUT {
            0 => Rename::Replace,
            libc::RENAME_NOREPLACE => Rename::NoReplace,
            libc::RENAME_EXCHANGE => Rename::Exchange,
            _ => return reply.error(Errno::EINVAL),
        };
        let (from, to) = ((Ino(parent.0), name.as_bytes()), (Ino(new_parent.0), new_name.as_bytes()));
        answer!(reply, self.fs.rename_leaving(from, to, how, whiteout.map(caller)));
    }

    /// Told once that it is not needed, the kernel stops asking.
    fn open(&self, request: &Request, ino: INodeNo, how: OpenFlags, _: bool, reply: ReplyOpen) {
        let _serving = self.listeners.begin_request(request.pid());
        if !self.caching.needs_open(&self.fs) {
            return reply.error(Errno::ENOSYS);
        }
        let opened = self.caching.open_file(&self.fs, Ino(ino.0), how);
        answer!(reply, opened, |flags| reply.opened(self.caching.handle(Ino(ino.0), how.0), flags));
    }

    /// Without it, the kernel also caches listings.
    fn opendir(&self, _: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        if self.caching.needs_opendir() {
            reply.opened(HANDLE, OPENED);
        } else {
            reply.error(Errno::ENOSYS);
        }
    }

    fn read(
        &self,
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        len: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let _serving = self.listeners.begin_request(request.pid());
        self.fs.note_access(Ino(ino.0), self.caching.atime);
        answer!(reply, self.fs.read(Ino(ino.0), offset, len as usize), |bytes| reply.data(&bytes));
    }

    fn write(
        &self,
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        data: &[u8],
        flags: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let _serving = self.listeners.begin_request(request.pid());
        let is_protected = |inode: Inode| inode.extra.flags.ensure_may_alter().is_err();
        let is_frozen = Ino(ino.0).is_frozen();
        if is_frozen
            || flags.contains(WriteFlags::FUSE_WRITE_CACHE)
                && self.fs.uses_flags()
                && self.fs.attributes(Ino(ino.0)).is_ok_and(is_protected)
        {
            // The page has been changed already, and must not be shown to readers either.
            reply.error(if is_frozen { Errno::EROFS } else { Errno::EPERM });
            return self.flush_pages(ino, |_| ());
        }
        let how = Writing {
            drop_privileges: flags.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID),
            // The kernel sends the times of the program's calls.
            keep_times: self.caching.writeback && flags.contains(WriteFlags::FUSE_WRITE_CACHE),
            // The kernel takes any count for success, and forgets the pages.
            must_be_whole: flags.contains(WriteFlags::FUSE_WRITE_CACHE),
        };
        let write = move |fs: &Fs, data: &[u8]| {
            let written = fs.write_as(Ino(ino.0), offset, data, how);
            answer!(reply, written, |len| reply.written(len as u32));
        };
        if let Some(_permit) = self.overflow.permit() {
            write(&self.fs, data);
        } else {
            let (fs, data) = (Arc::clone(&self.fs), data.to_vec());
            self.overflow.serve(move || write(&fs, &data));
        }
    }

    fn flush(&self, _: &Request, _: INodeNo, _: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        reply.error(Errno::ENOSYS);
    }

    fn release(
        &self,
        request: &Request,
        ino: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        let _serving = self.listeners.begin_request(request.pid());
        self.caching.writers.release(Ino(ino.0), handle);
        reply.ok();
    }

    fn ioctl(
        &self,
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        _: IoctlFlags,
        command: u32,
        input: &[u8],
        _: u32,
        reply: ReplyIoctl,
    ) {
        let _serving = self.listeners.begin_request(request.pid());
        match Ioctl::parse(command, input) {
            Ok(Ioctl::Get(encode)) => {
                answer!(reply, self.fs.attributes(Ino(ino.0)), |inode| reply
                    .ioctl(0, &encode(inode.extra.flags)));
            }
            Ok(Ioctl::Set(flags)) => {
                let set = move |fs: &Fs, reply: ReplyIoctl| {
                    answer!(reply, fs.set_flags(Ino(ino.0), flags), |()| reply.ioctl(0, &[]));
                };
                // What was changed through `mmap` until now is still to be accepted.
                if flags.has(Flags::IMMUTABLE) || flags.has(Flags::APPEND_ONLY) {
                    let writers = Arc::clone(&self.caching.writers);
                    // The kernel would go on accepting their writes, which could then only be dropped.
                    self.flush_pages(ino, move |fs| {
                        if writers.is_open(Ino(ino.0)) { reply.error(Errno::ETXTBSY) } else { set(fs, reply) }
                    });
                } else {
                    set(&self.fs, reply);
                }
            }
            Err(errno) => reply.error(Errno::from_i32(errno)),
        }
    }

    fn fsync(&self, request: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        let _serving = self.listeners.begin_request(request.pid());
        self.sync(reply);
    }

    fn fsyncdir(&self, request: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        let _serving = self.listeners.begin_request(request.pid());
        self.sync(reply);
    }

    fn syncfs(&self, request: &Request, _: INodeNo, reply: ReplyEmpty) {
        let _serving = self.listeners.begin_request(request.pid());
        self.sync(reply);
    }

    fn readdir(&self, request: &Request, ino: INodeNo, _: FileHandle, after: u64, mut reply: ReplyDirectory) {
        let _serving = self.listeners.begin_request(request.pid());
        self.fs.note_access(Ino(ino.0), self.caching.atime);
        answer!(reply, self.fs.list(Ino(ino.0), after, 128, false), |entries| {
            for entry in entries {
                if reply.add(
                    INodeNo(entry.ino.0),
                    entry.cookie,
                    convert::kind(entry.kind),
                    OsStr::from_bytes(&entry.name),
                ) {
                    break;
                }
            }
            reply.ok();
        });
    }

    fn readdirplus(
        &self,
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        after: u64,
        mut reply: ReplyDirectoryPlus,
    ) {
        /// The least that one entry takes up in a reply.
        const ENTRY_BYTES: usize = 160;
        let _serving = self.listeners.begin_request(request.pid());
        let count = (reply.remaining_capacity() / ENTRY_BYTES).clamp(1, 256);
        self.fs.note_access(Ino(ino.0), self.caching.atime);
        answer!(reply, self.fs.list(Ino(ino.0), after, count, true), |entries| {
            for entry in entries {
                let name = OsStr::from_bytes(&entry.name);
                let (ino, kind) = (entry.ino, entry.kind);
                let (ttl, attributes, generation) = match &entry.inode {
                    Some(inode) => (ttl(ino), attributes(ino, inode), generation(ino)),
                    None => (
                        Duration::ZERO,
                        convert::lost_attributes(ino, kind),
                        self.caching.generation_of_lost(ino, kind),
                    ),
                };
                if reply.add(attributes.ino, entry.cookie, name, &ttl, &attributes, generation) {
                    break;
                }
                if name != "." && name != ".." {
                    self.fs.hold(entry.ino);
                }
            }
            reply.ok();
        });
    }

    fn statfs(&self, request: &Request, _: INodeNo, reply: ReplyStatfs) {
        const BLOCK: u64 = 4096;
        /// Roughly what an empty file takes up.
        const FILE_BYTES: u64 = 160;
        let _serving = self.listeners.begin_request(request.pid());
        answer!(reply, self.fs.usage(), |usage| {
            let (free, free_files) = (usage.available / BLOCK, usage.available / FILE_BYTES);
            let files = usage.files.saturating_add(free_files);
            reply.statfs(
                usage.capacity / BLOCK,
                free,
                free,
                files,
                free_files,
                BLOCK as u32,
                NAME_MAX as u32,
                BLOCK as u32,
            );
        });
    }

    fn setxattr(
        &self,
        request: &Request,
        ino: INodeNo,
        name: &OsStr,
        value: &[u8],
        flags: i32,
        _: u32,
        reply: ReplyEmpty,
    ) {
        let _serving = self.listeners.begin_request(request.pid());
        let outsider = |inode: Inode| {
            inode.mode & libc::S_ISGID != 0
                && !process::is_root(request)
                && !process::is_in_group(request, inode.gid)
        };
        let drop_setgid = self.fs.attributes(Ino(ino.0)).is_ok_and(outsider);
        answer!(reply, self.fs.set_xattr(Ino(ino.0), name.as_bytes(), Some(value), flags, drop_setgid));
    }

    fn removexattr(&self, request: &Request, ino: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let _serving = self.listeners.begin_request(request.pid());
        answer!(reply, self.fs.set_xattr(Ino(ino.0), name.as_bytes(), None, 0, false));
    }

    fn getxattr(&self, request: &Request, ino: INodeNo, name: &OsStr, room: u32, reply: ReplyXattr) {
        let _serving = self.listeners.begin_request(request.pid());
        send_xattr(reply, room, self.fs.xattr(Ino(ino.0), name.as_bytes()));
    }

    fn listxattr(&self, request: &Request, ino: INodeNo, room: u32, reply: ReplyXattr) {
        let _serving = self.listeners.begin_request(request.pid());
        let names = self.fs.xattr_names(Ino(ino.0)).map(|names| {
            let shown =
                names.iter().filter(|name| !name.starts_with(b"trusted.") || process::is_root(request));
            shown.flat_map(|name| name.iter().copied().chain([0])).collect()
        });
        send_xattr(reply, room, names);
    }

    fn fallocate(
        &self,
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        len: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        let _serving = self.listeners.begin_request(request.pid());
        let (clear, reserve) = match mode & !libc::FALLOC_FL_KEEP_SIZE {
            0 => (false, true),
            libc::FALLOC_FL_ZERO_RANGE => (true, true),
            libc::FALLOC_FL_PUNCH_HOLE => (true, false),
            _ => return reply.error(Errno::EOPNOTSUPP),
        };
        let how = Allocation { clear, reserve, keep_size: mode & libc::FALLOC_FL_KEEP_SIZE != 0 };
        answer!(reply, self.fs.allocate(Ino(ino.0), offset, len, how));
    }

    fn lseek(
        &self,
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: i64,
        whence: i32,
        reply: ReplyLseek,
    ) {
        let _serving = self.listeners.begin_request(request.pid());
        // Data that is still in the kernel would pass for a hole. Told this, the kernel reports none.
        if self.caching.writeback {
            return reply.error(Errno::ENOSYS);
        }
        let found = match (whence, u64::try_from(offset)) {
            (libc::SEEK_DATA, Ok(offset)) => self.fs.seek_data(Ino(ino.0), offset),
            (libc::SEEK_HOLE, Ok(offset)) => self.fs.seek_hole(Ino(ino.0), offset),
            _ => return reply.error(Errno::ENXIO),
        };
        answer!(reply, found, |offset| reply.offset(offset as i64));
    }
}
