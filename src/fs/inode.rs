//! The inode, and the kinds of key under which a file's parts lie.

use super::errno;
use super::flags::Flags;
use crate::base::wire::Trailing;
use crate::base::{Error, Result, wire};
use crate::index::history::undo::UNRECORDED_KINDS;
use crate::index::{Era, Gaps, Key, Txn};
use bincode::{Decode, Encode};
use std::time::Duration;

pub const INODE: u8 = 0;
pub const TARGET: u8 = 1;
/// By piece of the value, then by name.
pub const XATTR: u8 = 2;
/// By the offset at which the extent ends.
pub const EXTENT: u8 = 3;
/// A directory's entries by name, and by cookie.
pub const NAME: u8 = 4;
pub const ENTRY: u8 = 5;
/// While a directory's inode is lost: the one that is used in its place.
pub const STAND_IN: u8 = 6;
/// While a file's inode is lost: how many of its names have been deleted.
pub const UNLINKED: u8 = 7;
/// Holes for whose first write space is set aside, by the offset at which each ends.
pub const RESERVED: u8 = 8;
/// Under the volume's object: files that are still to be deleted or truncated.
pub const PENDING: u8 = 16;

const _: () = assert!(matches!(UNRECORDED_KINDS, [EXTENT, STAND_IN, UNLINKED]));

/// An inode number. None is ever used for two files.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Encode, Decode)]
pub struct Ino(pub u64);

impl Ino {
    pub const ROOT: Self = Self(1);
    /// What the entry leads to that marks a directory as damaged. No file has this number.
    pub const MARKER: Self = Self(1 << 62);
    /// The directory in which the snapshots appear.
    pub const SNAPDIR: Self = Self(Self::MARKER.0 + 1);

    /// The number of a file in a snapshot has the file's own in so many low bits, and the era above them.
    const OWN_BITS: u32 = 40;

    /// Whether it is that of a file in a snapshot, or of their directory.
    pub fn is_frozen(self) -> bool {
        self > Self::MARKER
    }

    pub fn fits_in_snapshot(self, era: Era) -> bool {
        self.0 < 1 << Self::OWN_BITS && era + 1 < Self::MARKER.0 >> Self::OWN_BITS
    }

    /// The number that this file of the present has in a snapshot.
    pub fn in_snapshot(self, era: Era) -> Self {
        if self.fits_in_snapshot(era) {
            Self(Self::MARKER.0 | ((era + 1) << Self::OWN_BITS) | self.0)
        } else {
            Self::MARKER
        }
    }

    /// The inverse of `in_snapshot`.
    pub fn split(self) -> (Option<Era>, Self) {
        let era = (self.0.saturating_sub(Self::MARKER.0) >> Self::OWN_BITS).checked_sub(1);
        (era, if era.is_some() { Self(self.0 % (1 << Self::OWN_BITS)) } else { self })
    }

    /// The number of another file in the same snapshot as this one, or in the present.
    pub fn beside(self, other: Self) -> Self {
        self.split().0.map_or(other, |era| other.in_snapshot(era))
    }

    /// Call before anything about it is changed.
    pub(super) fn ensure_changeable(self) -> Result<()> {
        if self.is_frozen() { errno(libc::EROFS) } else { Ok(()) }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Encode, Decode)]
pub struct Time {
    /// Since 1970.
    pub seconds: i64,
    pub nanos: u32,
}

impl Time {
    pub fn of(since_1970: Duration) -> Self {
        Self { seconds: since_1970.as_secs() as i64, nanos: since_1970.subsec_nanos() }
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Caller {
    pub uid: u32,
    pub gid: u32,
}

impl Caller {
    pub fn of_process() -> Self {
        Self { uid: rustix::process::geteuid().as_raw(), gid: rustix::process::getegid().as_raw() }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct Inode {
    /// Type and permissions.
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
    pub links: u32,
    pub device: u32,
    /// Bytes, or for a directory its entries.
    pub size: u64,
    /// The bytes of its extents.
    pub stored: u64,
    pub accessed: Time,
    pub modified: Time,
    pub changed: Time,
    pub born: Time,
    /// For a directory: the one that holds it, and the cookie of its newest entry.
    pub parent: Ino,
    pub last_cookie: u64,
    /// The length of the list of its extended attributes' names.
    pub xattr_names: u32,
    /// Extents or reservations past its size remain from a truncation. It cannot grow until they are gone.
    pub overhang: bool,
    pub extra: Trailing<InodeExtra>,
}

/// What optional features add to an inode.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct InodeExtra {
    pub flags: Flags,
    /// The bytes of its reservations.
    pub reserved: u64,
}

impl Inode {
    pub fn new(mode: u32, owner: Caller, now: Time) -> Self {
        let inode = Self { mode, uid: owner.uid, gid: owner.gid, ..Self::default() };
        let links = if inode.is_dir() { 2 } else { 1 };
        Self { links, accessed: now, modified: now, changed: now, born: now, last_cookie: 2, ..inode }
    }

    pub fn kind(&self) -> u32 {
        self.mode & libc::S_IFMT
    }

    pub fn is_dir(&self) -> bool {
        self.kind() == libc::S_IFDIR
    }

    pub fn touch(&mut self, now: Time) {
        (self.modified, self.changed) = (now, now);
    }

    /// What a write by an unprivileged user, or a change of owner, does to the mode.
    pub fn drop_privileges(&mut self) {
        let setgid = if self.mode & libc::S_IXGRP == 0 { 0 } else { libc::S_ISGID };
        self.mode &= !(libc::S_ISUID | setgid);
    }

    pub(super) fn decode(value: &[u8]) -> Result<Self> {
        wire::decode::<Self>(value, "an inode")?.checked()
    }

    fn checked(self) -> Result<Self> {
        let is_sound =
            i64::try_from(self.size.max(self.stored).max(self.last_cookie).max(self.extra.reserved)).is_ok();
        if is_sound { Ok(self) } else { Err(Error::malformed("an inode")) }
    }

    /// Where the inode is kept: under its own key, unless that is lost.
    fn key(txn: &Txn, ino: Ino) -> Key {
        let own = Key::at(ino.0, INODE, 0);
        if txn.is_lost(&own) { Key::at(ino.0, STAND_IN, 0) } else { own }
    }

    /// Whether the file exists for all that is known, and has neither an inode nor a stand-in.
    pub(super) fn is_lost(txn: &Txn, ino: Ino) -> Result<bool> {
        Ok(ino == Ino::MARKER
            || txn.is_lost(&Key::at(ino.0, INODE, 0)) && Self::find_known(txn, ino)?.is_none())
    }

    /// As `find`, with `None` for an inode that is lost.
    pub(super) fn find_known(txn: &Txn, ino: Ino) -> Result<Option<Self>> {
        // Readers pass the number that a file has within its snapshot.
        ino.ensure_changeable()?;
        let inode: Option<Self> = if ino.0 == 0 { None } else { txn.get_known(&Self::key(txn, ino))? };
        inode.map(Self::checked).transpose()
    }

    pub(super) fn find(txn: &Txn, ino: Ino) -> Result<Option<Self>> {
        match Self::find_known(txn, ino)? {
            None if ino == Ino::MARKER => Err(Error::Lost(
                "this directory has lost entries or attributes. Files that lost only their names are in \
                 lost+found. Delete this marker to give up the rest"
                    .to_owned(),
            )),
            None if txn.is_lost(&Key::at(ino.0, INODE, 0)) => Err(Gaps::error()),
            found => Ok(found),
        }
    }

    pub(super) fn load(txn: &Txn, ino: Ino) -> Result<Self> {
        Self::find(txn, ino)?.map_or(errno(libc::ESTALE), Ok)
    }

    pub(super) fn load_dir(txn: &Txn, ino: Ino) -> Result<Self> {
        match Self::load(txn, ino)? {
            inode if !inode.is_dir() => errno(libc::ENOTDIR),
            inode if inode.links == 0 => errno(libc::ENOENT),
            inode => Ok(inode),
        }
    }

    pub(super) fn load_file(txn: &Txn, ino: Ino) -> Result<Self> {
        let inode = Self::load(txn, ino)?;
        match inode.kind() {
            libc::S_IFREG => Ok(inode),
            libc::S_IFDIR => errno(libc::EISDIR),
            _ => errno(libc::EINVAL),
        }
    }

    pub(super) fn save(&self, txn: &mut Txn, ino: Ino) {
        txn.put(Self::key(txn, ino), self);
    }
}
