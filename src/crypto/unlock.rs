//! Getting the key of a volume that is being opened.

use super::key::VolumeKey;
use super::phrase::{KeySource, PassPhrase};
use super::slots::Slots;
use crate::base::notice::note;
use crate::base::{Error, Result};

const TRIES: usize = 3;

pub enum Unlock {
    /// The volume must be encrypted. Otherwise whoever can write to its nodes could put a plain one there.
    With(PassPhrase),
    /// A terminal is asked if it is encrypted.
    Ask,
    /// It stays locked if it is encrypted.
    Never,
}

impl Unlock {
    /// Reads the pass phrase now if it has a file or a command.
    pub fn from_source(source: &KeySource, otherwise: Self) -> Result<Self> {
        if *source == KeySource::Terminal { Ok(otherwise) } else { source.read().map(Self::With) }
    }

    /// `slots` are the volume's, if it is encrypted.
    pub fn key(&self, slots: Option<&Slots>) -> Result<Option<VolumeKey>> {
        let open = |slots: &Slots, phrase: &PassPhrase| slots.open(phrase).map(|(_, key)| Some(key));
        match (self, slots) {
            (Self::With(phrase), Some(slots)) => open(slots, phrase),
            (Self::With(_), None) => Err(Self::not_encrypted()),
            (Self::Ask, Some(slots)) => {
                for _ in 1..TRIES {
                    match open(slots, &KeySource::Terminal.read()?) {
                        Err(wrong) => note(&wrong.to_string()),
                        key => return key,
                    }
                }
                open(slots, &KeySource::Terminal.read()?)
            }
            (Self::Ask, None) | (Self::Never, _) => Ok(None),
        }
    }

    pub fn not_encrypted() -> Error {
        let why = "a key was given, but this volume is not encrypted. If it should be, these are not its nodes, or \
                   they were altered. Otherwise leave the key out";
        Error::Refused(why.to_owned())
    }
}
