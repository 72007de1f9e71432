//! A page of the tree: sorted entries, searched where they lie in its bytes.

use super::key::{Key, KeyRef};
use super::sealed_page;
use crate::base::wire::{self, FRAME_HEADER, Magic};
use crate::base::{Error, Result};
use crate::crypto::Protection;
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

/// In a leaf, which has level 0, the values are the users'. Above, each is the [`PageRef`] of a
/// child, under the child's first key.
pub struct Page {
    pub level: u8,
    /// Whether it was made in memory, in place of one that cannot be read. It may then be empty.
    is_stand_in: bool,
    bytes: Box<[u8]>,
    /// Where each entry starts in the bytes.
    starts: Box<[u16]>,
    /// What encryption adds to it.
    overhead: u8,
}

fn salt(at: Address) -> u64 {
    wire::salt([at.segment.0, at.offset.into(), 0, 0])
}

pub fn encode_entry(key: KeyRef, value: &[u8], into: &mut Vec<u8>) {
    wire::encode_into(&(key, value), into);
}

/// The page that is to be stored at `at`, from entries that [`encode_entry`] made.
pub fn encode_page(protection: &Protection, at: Address, level: u8, entries: &[u8]) -> Result<Vec<u8>> {
    let body = [&[level], entries].concat();
    let stored = match protection.cipher()? {
        None => body,
        Some(cipher) => sealed_page::seal(cipher, at, &body, 1 + clear_len(entries)),
    };
    Ok(wire::frame(MAGIC, salt(at), &stored))
}

/// The bytes of the first entries, which belong to the table of segments.
fn clear_len(entries: &[u8]) -> usize {
    let mut rest = entries;
    loop {
        let len = entries.len() - rest.len();
        if !take_key(&mut rest).is_some_and(KeyRef::is_of_table) || take_blob(&mut rest).is_none() {
            return len;
        }
    }
}

#[inline]
fn take_blob<'a>(bytes: &mut &'a [u8]) -> Option<&'a [u8]> {
    let len = wire::take_number(bytes)?;
    bytes.split_off(..len as usize)
}

#[inline]
fn take_key<'a>(bytes: &mut &'a [u8]) -> Option<KeyRef<'a>> {
    let (object, kind) = (wire::take_number(bytes)?, *bytes.split_off_first()?);
    Some(Key { object, kind, position: wire::take_number(bytes)?, name: take_blob(bytes)? })
}

impl Page {
    /// Parses the page at the front of `bytes`.
    pub fn parse(protection: &Protection, at: Address, bytes: &[u8]) -> Result<Self> {
        let stored = wire::unframe(MAGIC, salt(at), bytes).map_err(|_| Error::malformed(WHAT))?;
        if !protection.is_encrypted() {
            return Self::from_body(stored);
        }
        let body = sealed_page::open(protection, at, stored)?;
        Ok(Self { overhead: sealed_page::OVERHEAD as u8, ..Self::from_body(&body)? })
    }

    /// As `parse`, where there may well be no page.
    pub fn find(protection: &Protection, at: Address, bytes: &[u8]) -> Option<Self> {
        bytes.starts_with(&MAGIC).then(|| Self::parse(protection, at, bytes).ok())?
    }

    /// A parent of `children`, which are sorted and fit a page, or an empty leaf if there are none.
    pub fn stand_in(level: u8, children: &[(Key, PageRef)]) -> Self {
        let level = if children.is_empty() { 0 } else { level };
        let (mut bytes, mut starts) = (vec![level], Vec::new());
        for (key, child) in children {
            starts.push(bytes.len() as u16);
            encode_entry(key.borrowed(), &wire::encode(child), &mut bytes);
        }
        Self { level, is_stand_in: true, bytes: bytes.into(), starts: starts.into(), overhead: 0 }
    }

    /// The inverse of `body`.
    pub fn from_body(body: &[u8]) -> Result<Self> {
        let malformed = || Error::malformed(WHAT);
        let (&level, mut rest) =
            body.split_first().filter(|_| body.len() < PAGE_BYTES_MAX).ok_or_else(malformed)?;
        let (mut starts, mut last) = (Vec::with_capacity(512), None);
        while !rest.is_empty() {
            starts.push((body.len() - rest.len()) as u16);
            let key = take_key(&mut rest).filter(|&key| last < Some(key));
            last = Some(key.zip(take_blob(&mut rest)).ok_or_else(malformed)?.0);
        }
        if level > LEVEL_MAX || starts.is_empty() {
            return Err(malformed());
        }
        Ok(Self { level, is_stand_in: false, bytes: body.into(), starts: starts[..].into(), overhead: 0 })
    }

    /// Its level and its entries.
    pub fn body(&self) -> &[u8] {
        &self.bytes
    }

    /// What it takes up in the log.
    pub fn stored_bytes(&self) -> usize {
        FRAME_HEADER + self.bytes.len() + usize::from(self.overhead)
    }

    pub fn memory_bytes(&self) -> usize {
        self.bytes.len() + size_of_val(&*self.starts) + 128
    }

    pub fn len(&self) -> usize {
        self.starts.len()
    }

    /// Parsing has made sure that an entry starts there.
    fn key_at(&self, start: u16) -> KeyRef<'_> {
        take_key(&mut &self.bytes[start.into()..]).unwrap_or_default()
    }

    pub fn key(&self, index: usize) -> KeyRef<'_> {
        self.key_at(self.starts[index])
    }

    pub fn value(&self, index: usize) -> &[u8] {
        let mut entry = self.encoded(index);
        take_key(&mut entry).and_then(|_| take_blob(&mut entry)).unwrap_or_default()
    }

    /// An entry as [`encode_entry`] made it.
    pub fn encoded(&self, index: usize) -> &[u8] {
        let end = self.starts.get(index + 1).map_or(self.bytes.len(), |&end| end.into());
        &self.bytes[self.starts[index].into()..end]
    }

    pub fn child(&self, index: usize) -> Result<PageRef> {
        wire::decode(self.value(index), WHAT)
    }

    /// None for a leaf.
    pub fn children(&self) -> Result<Vec<PageRef>> {
        (0..self.len()).filter(|_| self.level > 0).map(|index| self.child(index)).collect()
    }

    pub fn search(&self, key: KeyRef) -> Result<usize, usize> {
        self.starts.binary_search_by(|&start| self.key_at(start).cmp(&key))
    }

    /// The child under which `key` belongs.
    pub fn route(&self, key: KeyRef) -> usize {
        self.search(key).unwrap_or_else(|after| after.saturating_sub(1))
    }

    /// Levels fall and keys stay in their range, which bounds every walk of a damaged tree.
    pub fn ensure_parent_of(&self, index: usize, child: &Page) -> Result<()> {
        if child.is_stand_in {
            return Ok(());
        }
        let in_range = child.key(0) == self.key(index)
            && (index + 1 == self.len() || child.key(child.len() - 1) < self.key(index + 1));
        if child.level + 1 == self.level && in_range { Ok(()) } else { Err(Error::malformed(WHAT)) }
    }
}
