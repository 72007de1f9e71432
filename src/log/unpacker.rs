//! From the bytes of a sealed data segment back to those that addresses count: decrypting, then unpacking.

use super::compression::Method;
use super::encryption::{self, Identity};
use super::frames::{Frame, FrameTable};
use crate::array::{PAYLOAD, SegmentId};
use crate::base::sync::Mutex;
use crate::base::{Buffer, Error, Result};
use crate::crypto::Protection;
use lru::LruCache;
use std::num::NonZeroUsize;
use std::ops::Range;
use std::sync::Arc;

/// A table takes up to 3 KiB, and a frame 64.
const TABLES_MAX: NonZeroUsize = NonZeroUsize::new(2048).unwrap();
const FRAMES_MAX: NonZeroUsize = NonZeroUsize::new(32).unwrap();

/// What the table of segments says of one's data.
#[derive(Clone, Copy)]
pub struct Contents {
    pub id: SegmentId,
    /// Its length, and what that was compressed to, or else 0.
    pub stored: u32,
    pub packed: u32,
}

impl Contents {
    pub(super) fn identity(self) -> Identity {
        Identity { id: self.id, is_packed: self.packed > 0 }
    }

    /// Where its summary begins.
    pub fn end(self) -> usize {
        if self.packed > 0 { self.packed as usize } else { self.stored as usize }
    }
}

/// Fills a buffer with bytes of the segment as it is stored, from an offset on.
pub type ReadRaw<'a> = &'a dyn Fn(usize, &mut [u8]) -> Result<()>;

/// How to get a range of a segment's data.
pub struct Recipe {
    id: SegmentId,
    wanted: Range<usize>,
    /// What that takes of the segment once it is decrypted, and as it is stored.
    packed: Range<usize>,
    pub raw: Range<usize>,
    table: Option<Arc<FrameTable>>,
}

/// A segment, and an offset in its data.
type FrameId = (SegmentId, usize);

pub struct Unpacker {
    protection: Arc<Protection>,
    tables: Mutex<LruCache<SegmentId, Arc<FrameTable>>>,
    /// Small files that were written together share a frame.
    frames: Mutex<LruCache<FrameId, Arc<[u8]>>>,
}

impl Unpacker {
    pub fn new(protection: &Arc<Protection>) -> Self {
        Self {
            protection: Arc::clone(protection),
            tables: Mutex::new(LruCache::new(TABLES_MAX)),
            frames: Mutex::new(LruCache::new(FRAMES_MAX)),
        }
    }

    /// Whether addresses are offsets in the segment as it is stored.
    pub fn is_verbatim(&self, contents: Contents) -> bool {
        contents.packed == 0 && !self.protection.is_encrypted()
    }

    /// The bytes of a segment that hold these once it is decrypted.
    pub(super) fn stored_range(&self, packed: &Range<usize>) -> Range<usize> {
        if self.protection.is_encrypted() { encryption::stored_range(packed) } else { packed.clone() }
    }

    /// What the first `stored` bytes of a segment come to once it is decrypted.
    pub(super) fn held_by(&self, stored: usize) -> usize {
        if self.protection.is_encrypted() { encryption::held_by(stored) } else { stored }
    }

    /// `raw` is the `stored_range` of what fills `into` from `offset` on.
    fn decrypt(&self, segment: Identity, offset: usize, raw: &mut [u8], into: &mut [u8]) -> Result<()> {
        let Some(cipher) = self.protection.cipher()? else {
            into.copy_from_slice(raw);
            return Ok(());
        };
        encryption::decrypt(&cipher.session_of(segment.id.0)?, segment, offset, raw, into)
    }

    /// Decrypts whole blocks from `start` on, with zeros for those that fail.
    pub(super) fn decrypt_leniently(&self, segment: Identity, start: usize, raw: &mut [u8]) -> Vec<u8> {
        let (mut bytes, held) = (vec![0; self.held_by(raw.len())], self.held_by(PAYLOAD));
        for (index, (block, into)) in raw.chunks_mut(PAYLOAD).zip(bytes.chunks_mut(held)).enumerate() {
            let _ = self.decrypt(segment, self.held_by(start) + index * held, block, into);
        }
        bytes
    }

    /// It may read the table of a compressed segment.
    pub fn recipe(&self, contents: Contents, wanted: Range<usize>, read: ReadRaw) -> Result<Recipe> {
        if wanted.is_empty() || wanted.end > contents.stored as usize {
            return Err(Error::malformed("an address in the log"));
        }
        let table = (contents.packed > 0).then(|| self.table(contents, read)).transpose()?;
        let frames = table.iter().flat_map(|table| table.frames(&wanted));
        let packed = frames
            .map(|frame| frame.packed)
            .reduce(|first, last| first.start..last.end)
            .unwrap_or(wanted.clone());
        Ok(Recipe { id: contents.id, wanted, raw: self.stored_range(&packed), packed, table })
    }

    fn table(&self, contents: Contents, read: ReadRaw) -> Result<Arc<FrameTable>> {
        if let Some(table) = self.tables.lock().get(&contents.id) {
            return Ok(Arc::clone(table));
        }
        let table = self.read_table(contents, read)?;
        self.tables.lock().put(contents.id, Arc::clone(&table));
        Ok(table)
    }

    /// Past the cache, which knows only ids. A crash may have left other shards with the same.
    pub(super) fn read_table(&self, contents: Contents, read: ReadRaw) -> Result<Arc<FrameTable>> {
        let len = FrameTable::len_for(contents.stored as usize);
        let copy_at = |offset: usize| {
            let table = FrameTable::parse(
                contents.id,
                &self.read_packed(contents.identity(), offset..offset + len, read)?,
            )?;
            let is_own =
                (table.stored, table.packed_len()) == (contents.stored as usize, contents.packed as usize);
            if is_own {
                Ok(Arc::new(table))
            } else {
                Err(Error::malformed("the table of a compressed segment"))
            }
        };
        copy_at(0).or_else(|_| copy_at(contents.end().saturating_sub(len)))
    }

    /// Reads bytes of a segment, and leaves them compressed if they are.
    pub(super) fn read_packed(
        &self,
        segment: Identity,
        range: Range<usize>,
        read: ReadRaw,
    ) -> Result<Vec<u8>> {
        let stored = self.stored_range(&range);
        let (mut raw, mut bytes) = (vec![0; stored.len()], vec![0; range.len()]);
        read(stored.start, &mut raw)?;
        self.decrypt(segment, range.start, &mut raw, &mut bytes).map(|()| bytes)
    }

    /// Fills `into` if all that it wants was unpacked a moment ago, and returns whether it has.
    pub fn read_cached(&self, recipe: &Recipe, into: &mut [u8]) -> bool {
        let Some(table) = &recipe.table else { return false };
        table.frames(&recipe.wanted).all(|frame| {
            let cached = self.frames.lock().get(&(recipe.id, frame.plain.start)).cloned();
            cached.map(|bytes| copy_part(&frame, &bytes, &recipe.wanted, into)).is_some()
        })
    }

    /// `raw` holds the bytes that the recipe names, and is overwritten.
    pub fn unpack(&self, recipe: &Recipe, raw: &mut [u8], into: &mut [u8]) -> Result<()> {
        let (wanted, start) = (&recipe.wanted, recipe.packed.start);
        let segment = Identity { id: recipe.id, is_packed: recipe.table.is_some() };
        let Some(table) = &recipe.table else { return self.decrypt(segment, start, raw, into) };
        let mut packed = Buffer::new(recipe.packed.len());
        self.decrypt(segment, start, raw, &mut packed)?;
        for frame in table.frames(wanted) {
            let bytes = &packed[frame.packed.start - start..frame.packed.end - start];
            let is_all_wanted = wanted.start <= frame.plain.start && frame.plain.end <= wanted.end;
            if is_all_wanted || frame.method == Method::Raw {
                frame
                    .method
                    .unpack(bytes, &mut into[frame.plain.start - wanted.start..][..frame.plain.len()])?;
            } else {
                copy_part(&frame, &self.unpack_whole(recipe.id, &frame, bytes)?, wanted, into);
            }
        }
        Ok(())
    }

    fn unpack_whole(&self, id: SegmentId, frame: &Frame, packed: &[u8]) -> Result<Arc<[u8]>> {
        let key = (id, frame.plain.start);
        if let Some(bytes) = self.frames.lock().get(&key) {
            return Ok(Arc::clone(bytes));
        }
        let mut bytes = vec![0; frame.plain.len()];
        frame.method.unpack(packed, &mut bytes)?;
        let bytes = Arc::from(bytes);
        self.frames.lock().put(key, Arc::clone(&bytes));
        Ok(bytes)
    }

    /// All the steps in one.
    pub fn read(&self, contents: Contents, offset: usize, into: &mut [u8], read: ReadRaw) -> Result<()> {
        if self.is_verbatim(contents) {
            return read(offset, into);
        }
        let recipe = self.recipe(contents, offset..offset + into.len(), read)?;
        if self.read_cached(&recipe, into) {
            return Ok(());
        }
        let mut raw = vec![0; recipe.raw.len()];
        read(recipe.raw.start, &mut raw)?;
        self.unpack(&recipe, &mut raw, into)
    }
}

/// Copies what is `wanted` of an unpacked frame to its place.
fn copy_part(frame: &Frame, bytes: &[u8], wanted: &Range<usize>, into: &mut [u8]) {
    let part = wanted.start.max(frame.plain.start)..wanted.end.min(frame.plain.end);
    into[part.start - wanted.start..][..part.len()]
        .copy_from_slice(&bytes[part.start - frame.plain.start..][..part.len()]);
}
