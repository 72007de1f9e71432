//! The flags of `chattr`. The kernel checks who may set them, and enforces none of them for FUSE.

use super::errno;
use super::inode::{Ino, Inode};
use crate::base::Result;
use crate::index::Txn;

use bincode::{Decode, Encode};

/// With the bits of `FS_IOC_GETFLAGS`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct Flags(pub u32);

impl Flags {
    pub const IMMUTABLE: Self = Self(0x10);
    pub const APPEND_ONLY: Self = Self(0x20);
    pub const NO_DUMP: Self = Self(0x40);
    pub const NO_ATIME: Self = Self(0x80);
    const INHERITED: u32 = Self::NO_DUMP.0 | Self::NO_ATIME.0;
    const ALL: u32 = Self::IMMUTABLE.0 | Self::APPEND_ONLY.0 | Self::INHERITED;

    pub fn has(self, flag: Self) -> bool {
        self.0 & flag.0 != 0
    }

    pub(super) fn are_all_known(self) -> bool {
        self.0 & !Self::ALL == 0
    }

    /// Those that a new file gets from its directory.
    pub(super) fn inherited(self) -> Self {
        Self(self.0 & Self::INHERITED)
    }

    /// Call before adding to a file or directory.
    pub fn ensure_may_append(self) -> Result<()> {
        if self.has(Self::IMMUTABLE) { errno(libc::EPERM) } else { Ok(()) }
    }

    /// Call before any other change.
    pub fn ensure_may_alter(self) -> Result<()> {
        if self.has(Self::APPEND_ONLY) { errno(libc::EPERM) } else { self.ensure_may_append() }
    }
}

/// An inode that is lost has none, so that its names can be deleted.
pub fn of(txn: &Txn, ino: Ino) -> Result<Flags> {
    if !txn.counters.extra.uses_flags {
        return Ok(Flags::default());
    }
    Ok(Inode::find_known(txn, ino)?.unwrap_or_default().extra.flags)
}

/// Call before a name of `ino` is taken out of `dir`.
pub fn ensure_may_detach(txn: &Txn, dir: Ino, ino: Ino) -> Result<()> {
    of(txn, dir)?.ensure_may_alter()?;
    of(txn, ino)?.ensure_may_alter()
}
