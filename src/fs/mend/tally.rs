//! What the keys of one file add up to. Held against its inode, that shows whether any are missing.

use crate::base::{Result, wire};
use crate::fs::inode::{ENTRY, EXTENT, INODE, Ino, Inode, NAME, RESERVED, STAND_IN, TARGET, UNLINKED, XATTR};
use crate::fs::mapped::Mapped;
use crate::fs::names::{Listed, Named};
use crate::fs::reservations;
use crate::fs::xattr::PIECE;
use crate::index::{Key, Store};

const WHAT: &str = "an entry of the index";

#[derive(Default)]
pub struct Tally {
    pub ino: Ino,
    pub inode: Option<Inode>,
    pub stand_in: Option<Inode>,
    /// Names that were deleted while the inode was lost.
    pub unlinked: u32,
    pub has_target: bool,
    pub extent_bytes: u64,
    pub reserved_bytes: u64,
    xattrs: Xattrs,
    pub names: u64,
    pub entries: u64,
    /// Sums a hash of each name, less one of each entry. It is zero if they agree.
    imbalance: u64,
    pub subdirectories: u32,
    pub last_cookie: u64,
    /// The entry that marks a directory as damaged, with its cookie.
    pub marker: Option<(u64, Listed)>,
}

#[derive(Default)]
struct Xattrs {
    name_bytes: u64,
    first_pieces: u64,
    last_pieces: u64,
    /// The pieces that are here, and how many the last ones say that there are.
    pieces: u64,
    pieces_due: u64,
}

fn hash(ino: Ino, cookie: u64, name: &[u8]) -> u64 {
    wire::checksum(wire::salt([ino.0, cookie, 0, 0]), name)
}

impl Tally {
    pub fn empty(ino: Ino) -> Self {
        Self { ino, ..Self::default() }
    }

    pub fn of(store: &Store, ino: Ino) -> Result<Self> {
        let mut tally = Self::empty(ino);
        store.scan_known(&Key::of_object(ino.0), |key, value| tally.add(key, value))?;
        Ok(tally)
    }

    pub fn add(&mut self, key: &Key, value: &[u8]) -> Result<()> {
        match key.kind {
            INODE => self.inode = Some(Inode::decode(value)?),
            STAND_IN => self.stand_in = Some(Inode::decode(value)?),
            UNLINKED => self.unlinked = wire::decode(value, WHAT)?,
            TARGET => self.has_target = true,
            EXTENT => {
                self.extent_bytes += Mapped::from_entry(key.position, wire::decode(value, WHAT)?)?.len();
            }
            RESERVED => {
                let range = reservations::decode(key.position, value)?;
                self.reserved_bytes = self.reserved_bytes.saturating_add(reservations::len(&range));
            }
            XATTR => self.xattrs.add(key, wire::decode(value, WHAT)?),
            NAME => {
                let Named { ino, cookie } = wire::decode(value, WHAT)?;
                self.names += 1;
                self.imbalance = self.imbalance.wrapping_add(hash(ino, cookie, &key.name));
            }
            ENTRY => {
                let listed: Listed = wire::decode(value, WHAT)?;
                (self.entries, self.last_cookie) = (self.entries + 1, key.position.min(1 << 62));
                self.imbalance = self.imbalance.wrapping_sub(hash(listed.ino, key.position, &listed.name));
                self.subdirectories = self.subdirectories.saturating_add(listed.is_dir().into());
                if listed.ino == Ino::MARKER {
                    self.marker = Some((key.position, listed));
                }
            }
            _ => {}
        }
        Ok(())
    }

    /// Whether each name has its entry, and each entry its name.
    pub fn is_paired(&self) -> bool {
        self.imbalance == 0 && self.names == self.entries
    }

    pub fn has_all_xattrs_of(&self, inode: &Inode) -> bool {
        let Xattrs { name_bytes, first_pieces, last_pieces, pieces, pieces_due } = self.xattrs;
        name_bytes == u64::from(inode.xattr_names) && first_pieces == last_pieces && pieces == pieces_due
    }
}

impl Xattrs {
    /// `len` is that of the piece, with which its value begins.
    fn add(&mut self, key: &Key, len: u64) {
        self.pieces += 1;
        if key.position == 0 {
            self.first_pieces += 1;
            self.name_bytes += key.name.len() as u64 + 1;
        }
        if len < PIECE as u64 {
            self.last_pieces += 1;
            self.pieces_due = self.pieces_due.saturating_add(key.position).saturating_add(1);
        }
    }
}
