//! A page of the tree: sorted entries, searched where they lie in its bytes.

use super::key::{Key, KeyRef};
use crate::base::wire::{self, FRAME_HEADER, Magic};
use crate::base::{Error, Result};
use crate::log::Address;
use bincode::{Decode, Encode};

const MAGIC: Magic = *b"RGNP";
/// Pages are filled to about this size.
pub const PAGE_BYTES: usize = 8000;
/// A full page, and one more entry of the largest size.
pub const PAGE_BYTES_MAX: usize = 2 * PAGE_BYTES;
const LEVEL_MAX: u8 = 16;
const WHAT: &str = "an index page";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Encode, Decode)]
pub struct PageRef {
    pub at: Address,
    pub len: u16,
}

struct Entry {
    object: u64,
    position: u64,
    kind: u8,
    /// Where its name and its value lie in the bytes.
    name: (u16, u16),
    value: (u16, u16),
}

/// In a leaf, which has level 0, the values are the users'. Above, each is the [`PageRef`] of a
/// child, under the child's first key.
pub struct Page {
    pub level: u8,
    bytes: Box<[u8]>,
    entries: Box<[Entry]>,
}

fn salt(at: Address) -> u64 {
    wire::salt([at.segment.0, at.offset.into(), 0, 0])
}

pub fn encode_entry(key: KeyRef, value: &[u8], into: &mut Vec<u8>) {
    wire::encode_into(&(key, value), into);
}

/// The page that is to be stored at `at`, from entries that [`encode_entry`] made.
pub fn encode_page(at: Address, level: u8, entries: &[u8]) -> Vec<u8> {
    wire::frame(MAGIC, salt(at), &[&[level], entries].concat())
}

impl Page {
    /// Parses the page at the front of `bytes`.
    pub fn parse(at: Address, bytes: &[u8]) -> Result<Self> {
        let malformed = || Error::malformed(WHAT);
        let body = wire::unframe(MAGIC, salt(at), bytes).map_err(|_| malformed())?;
        let (&level, mut rest) =
            body.split_first().filter(|_| body.len() < PAGE_BYTES_MAX).ok_or_else(malformed)?;
        let blob = |rest: &mut &[u8]| {
            let len: usize = wire::take(rest, WHAT)?;
            let start = body.len() - rest.len();
            *rest = rest.get(len..).ok_or_else(malformed)?;
            Ok::<_, Error>((start as u16, (start + len) as u16))
        };
        let mut entries = Vec::with_capacity(256);
        while !rest.is_empty() {
            let (object, kind, position) = wire::take(&mut rest, WHAT)?;
            entries.push(Entry { object, position, kind, name: blob(&mut rest)?, value: blob(&mut rest)? });
        }
        let page = Self { level, bytes: body.into(), entries: entries.into() };
        let sorted = (1..page.len()).all(|index| page.key(index - 1) < page.key(index));
        if level <= LEVEL_MAX && page.len() > 0 && sorted { Ok(page) } else { Err(malformed()) }
    }

    /// What it takes up in the log.
    pub fn stored_bytes(&self) -> usize {
        FRAME_HEADER + self.bytes.len()
    }

    pub fn memory_bytes(&self) -> usize {
        self.bytes.len() + size_of_val(&*self.entries) + 128
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    fn key_of(&self, entry: &Entry) -> KeyRef<'_> {
        let name = &self.bytes[entry.name.0.into()..entry.name.1.into()];
        Key { object: entry.object, kind: entry.kind, position: entry.position, name }
    }

    pub fn key(&self, index: usize) -> KeyRef<'_> {
        self.key_of(&self.entries[index])
    }

    pub fn value(&self, index: usize) -> &[u8] {
        let (start, end) = self.entries[index].value;
        &self.bytes[start.into()..end.into()]
    }

    pub fn child(&self, index: usize) -> Result<PageRef> {
        wire::decode(self.value(index), WHAT)
    }

    pub fn search(&self, key: KeyRef) -> Result<usize, usize> {
        self.entries.binary_search_by(|entry| self.key_of(entry).cmp(&key))
    }

    /// The child under which `key` belongs.
    pub fn route(&self, key: KeyRef) -> usize {
        self.search(key).unwrap_or_else(|after| after.saturating_sub(1))
    }

    /// Levels fall and keys stay in their range, which bounds every walk of a damaged tree.
    pub fn ensure_parent_of(&self, index: usize, child: &Page) -> Result<()> {
        let in_range = child.key(0) == self.key(index)
            && (index + 1 == self.len() || child.key(child.len() - 1) < self.key(index + 1));
        if child.level + 1 == self.level && in_range { Ok(()) } else { Err(Error::malformed(WHAT)) }
    }
}
