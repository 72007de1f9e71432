//! Keys of the index. They sort field by field, so all that belongs to one file lies together.

use bincode::{Decode, Encode};
use std::ops::Range;

/// The object that holds what belongs to no file.
pub const VOLUME: u64 = 0;
/// Its keys of the kinds below this are the table of segments. The others are the filesystem's.
pub const TABLE_KINDS: u8 = 16;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Encode, Decode)]
pub struct Key<Name = Box<[u8]>> {
    pub object: u64,
    pub kind: u8,
    pub position: u64,
    pub name: Name,
}

pub type Value = Box<[u8]>;

pub type KeyRef<'a> = Key<&'a [u8]>;

impl Key {
    pub fn at(object: u64, kind: u8, position: u64) -> Self {
        Self { object, kind, position, name: Box::default() }
    }

    pub fn named(object: u64, kind: u8, position: u64, name: &[u8]) -> Self {
        Self { object, kind, position, name: name.into() }
    }

    /// The keys of one kind, from `position` on.
    pub fn onward(object: u64, kind: u8, position: u64) -> Range<Self> {
        Self::at(object, kind, position)..Self::at(object, kind + 1, 0)
    }

    /// The keys of one object.
    pub fn of_object(object: u64) -> Range<Self> {
        Self::at(object, 0, 0)..Self::at(object.saturating_add(1), 0, 0)
    }

    pub fn all() -> Range<Self> {
        Self::default()..Self::at(u64::MAX, u8::MAX, 0)
    }

    pub fn borrowed(&self) -> KeyRef<'_> {
        Key { object: self.object, kind: self.kind, position: self.position, name: &self.name }
    }
}

impl KeyRef<'_> {
    pub fn is_of_table(self) -> bool {
        self.object == VOLUME && self.kind < TABLE_KINDS
    }

    /// The least key above this one.
    pub fn successor(self) -> Key {
        Key::named(self.object, self.kind, self.position, &[self.name, &[0]].concat())
    }

    pub fn owned(self) -> Key {
        Key::named(self.object, self.kind, self.position, self.name)
    }
}
