//! Where history lies in the tree: after all files, in the same order, under their numbers plus 2⁶³.

use crate::base::{Error, Result};
use crate::index::snapshots::Era;
use crate::index::tree::key::{Key, KeyRef, VOLUME};
use std::ops::Range;

const HISTORY: u64 = 1 << 63;

/// A kind that no file has. Its undo records say that keys of the file were given up.
pub(super) const SCAR: u8 = 31;
/// Kinds of history from this number on are no undo records, and are the filesystem's.
pub const UNDO_KINDS: u8 = 32;

/// Under the volume's history: by era and file, how many records end in it.
const COUNTS: u8 = 0;
/// Under the volume's history: by the eras in which they were live, the bytes that only snapshots refer to.
const HELD: u8 = 1;

/// The object under which a file's history lies.
pub fn object_of(file: u64) -> u64 {
    HISTORY | file
}

/// The file that a key is history of, if it is.
pub fn file_of(object: u64) -> Option<u64> {
    object.checked_sub(HISTORY).filter(|&file| file != VOLUME)
}

/// The keys of the files themselves, from this one on.
pub fn files_from(file: u64) -> Range<Key> {
    Key::at(file, 0, 0)..Key::at(HISTORY, 0, 0)
}

/// The history of the files from this one on.
pub fn history_from(file: u64) -> Range<Key> {
    Key::at(object_of(file), 0, 0)..Key::all().end
}

/// All that follows from the files' history, and can be counted anew.
pub fn tables() -> Range<Key> {
    Key::of_object(HISTORY)
}

pub(super) fn count_key(era: Era, file: u64) -> Key {
    Key::named(HISTORY, COUNTS, era, &file.to_be_bytes())
}

/// The counts of these eras.
pub fn counts(eras: Range<Era>) -> Range<Key> {
    Key::at(HISTORY, COUNTS, eras.start)..Key::at(HISTORY, COUNTS, eras.end)
}

/// The file that a count is about.
pub fn counted_file(key: &Key) -> Result<u64> {
    let file = key.name[..].try_into().map(u64::from_be_bytes).ok();
    file.filter(|file| (1..HISTORY).contains(file)).ok_or_else(malformed)
}

pub(super) fn held_key(spans: &[u8]) -> Key {
    Key::named(HISTORY, HELD, 0, spans)
}

pub fn held() -> Range<Key> {
    Key::onward(HISTORY, HELD, 0)
}

/// No name holds a zero byte, so records sort by their key, and then by their era.
pub(super) fn undo_key(key: &Key, era: Era) -> Key {
    let name = [&key.name[..], &[0], &era.to_be_bytes()].concat();
    Key::named(object_of(key.object), key.kind, key.position, &name)
}

/// The inverse of `undo_key`.
pub(super) fn split_undo_key(record: KeyRef) -> Result<(KeyRef, Era)> {
    let (name, era) = record.name.split_last_chunk().ok_or_else(malformed)?;
    let (name, object) = name.strip_suffix(&[0]).zip(file_of(record.object)).ok_or_else(malformed)?;
    Ok((Key { object, name, ..record }, Era::from_be_bytes(*era)))
}

/// The undo records of one key that come after an era.
pub(super) fn undo_keys_after(key: &Key, era: Era) -> Range<Key> {
    undo_key(key, era.saturating_add(1))..undo_key(key, Era::MAX)
}

/// The undo records of a range of one file's keys.
pub(super) fn undo_keys_of(keys: &Range<Key>) -> Range<Key> {
    let bound = |key: &Key| {
        let mut name = key.name.clone();
        // The successor of a key must lie past all of that key's records.
        if let Some(last @ 0) = name.last_mut() {
            *last = 1;
        }
        Key { object: object_of(key.object), name, ..*key }
    };
    bound(&keys.start)..bound(&keys.end).min(Key::at(object_of(keys.start.object), UNDO_KINDS, 0))
}

fn malformed() -> Error {
    Error::malformed("the history of a file")
}
