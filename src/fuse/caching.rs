//! What the kernel may keep to itself, and which requests it is spared.

use super::writers::Writers;
use super::{convert, kernel};
use crate::base::{Error, Result};
use crate::fs::{Atime, Flags, Fs, Ino};
use fuser::{FileHandle, FopenFlags, Generation, InitFlags, KernelConfig, OpenFlags};
use std::io;
use std::sync::Arc;
use std::time::Duration;

/// Every change comes through the kernel, so what it has cached stays true.
pub const TTL: Duration = Duration::from_secs(24 * 3600);
pub const HANDLE: FileHandle = FileHandle(0);
pub const OPENED: FopenFlags = FopenFlags::FOPEN_KEEP_CACHE.union(FopenFlags::FOPEN_NOFLUSH);

/// Snapshots come and go without the kernel, so it must ask for them each time.
pub fn ttl(ino: Ino) -> Duration {
    if ino.is_frozen() && matches!(ino.split(), (None, _) | (_, Ino::ROOT)) { Duration::ZERO } else { TTL }
}

pub struct Caching {
    pub atime: Atime,
    /// Whether the kernel gathers writes. It then also keeps the sizes and times of files.
    pub writeback: bool,
    pub writers: Arc<Writers>,
    can_skip_open: bool,
    can_skip_opendir: bool,
}

impl Caching {
    pub fn new(atime: Atime, writeback: bool) -> Self {
        Self { atime, writeback, writers: Arc::default(), can_skip_open: false, can_skip_opendir: false }
    }

    pub fn agree_with(&mut self, config: &mut KernelConfig) -> io::Result<()> {
        let offered = config.capabilities();
        let mut wanted = InitFlags::FUSE_EXPORT_SUPPORT
            | InitFlags::FUSE_DONT_MASK
            | InitFlags::FUSE_POSIX_ACL
            | InitFlags::FUSE_DO_READDIRPLUS
            | InitFlags::FUSE_PARALLEL_DIROPS
            | InitFlags::FUSE_ASYNC_DIO
            | InitFlags::FUSE_HANDLE_KILLPRIV_V2;
        wanted.set(InitFlags::FUSE_CACHE_SYMLINKS, !self.atime.is_on());
        wanted.set(InitFlags::FUSE_WRITEBACK_CACHE, self.writeback);
        config.add_capabilities(wanted & offered).map_err(|_| io::ErrorKind::Unsupported)?;
        // It is granted only with `allow_other`.
        let _ = config.add_capabilities(InitFlags::FUSE_ALLOW_IDMAP);
        let _ = config.set_max_write(1 << 20);
        let _ = config.set_max_background(64);

        self.writeback &= offered.contains(InitFlags::FUSE_WRITEBACK_CACHE);
        self.can_skip_open =
            offered.contains(InitFlags::FUSE_NO_OPEN_SUPPORT) && kernel::is_safe_without_open();
        self.can_skip_opendir = offered.contains(InitFlags::FUSE_NO_OPENDIR_SUPPORT);
        Ok(())
    }

    /// Whether `open` has work to do, or the kernel cannot do without it. With `writeback` it is the last
    /// chance to refuse a write.
    pub fn needs_open(&self, fs: &Fs) -> bool {
        !self.can_skip_open || self.writeback || self.atime.is_on() || fs.uses_flags()
    }

    pub fn needs_opendir(&self) -> bool {
        !self.can_skip_opendir || self.atime.is_on_for_directories()
    }

    /// Call when a file has been opened with these flags.
    pub fn handle(&self, ino: Ino, flags: i32) -> FileHandle {
        if self.writeback && flags & libc::O_ACCMODE != libc::O_RDONLY {
            self.writers.open(ino)
        } else {
            HANDLE
        }
    }

    /// For a file whose inode is lost. With `writeback` the kernel would keep the size that is made up for it, so
    /// it must take the file for another once that is back.
    pub fn generation_of_lost(&self, ino: Ino, mode: u32) -> Generation {
        if self.writeback && mode & libc::S_IFMT == libc::S_IFREG {
            Generation(2)
        } else {
            convert::generation(ino)
        }
    }

    pub fn open_file(&self, fs: &Fs, ino: Ino, how: OpenFlags) -> Result<FopenFlags> {
        let access = how.0 & libc::O_ACCMODE;
        if ino.is_frozen() {
            return if access == libc::O_RDONLY { Ok(OPENED) } else { Err(Error::Errno(libc::EROFS)) };
        }
        if !self.atime.is_on() && !fs.uses_flags() {
            return Ok(OPENED);
        }
        let (inode, mut opened) = (fs.attributes(ino)?, OPENED);
        if access != libc::O_RDONLY {
            let flags = inode.extra.flags;
            if how.0 & libc::O_APPEND == 0 { flags.ensure_may_alter() } else { flags.ensure_may_append() }?;
            // Whole pages could not be told from overwrites.
            opened.set(FopenFlags::FOPEN_DIRECT_IO, self.writeback && flags.has(Flags::APPEND_ONLY));
        }
        // A read from the kernel's cache would go unnoticed.
        if access != libc::O_WRONLY && self.atime.is_due(&inode, fs.now()) {
            opened.remove(FopenFlags::FOPEN_KEEP_CACHE);
        }
        Ok(opened)
    }
}
