//! Encryption: pass phrases, the slots that they open, and the cipher of a volume. docs/encryption.md has the design.

mod cipher;
mod key;
mod phrase;
mod slots;
mod unlock;

pub use cipher::{Cipher, Place, Salts, Session, SessionSalt};
pub use key::{Algorithm, TAG_BYTES, VolumeKey};
pub use phrase::{KeySource, PassPhrase};
pub use slots::{SlotChange, Slots};
pub use unlock::Unlock;

use crate::base::{Error, Result};

/// How a volume is protected, and whether its key is at hand.
pub enum Protection {
    None,
    Unlocked(Box<Cipher>),
    /// Only the table of segments can be read, and nothing can be changed.
    Locked(Box<Slots>),
}

impl Protection {
    /// For a new volume, with a new key.
    pub fn create(phrase: &PassPhrase, now: u64) -> Result<Self> {
        let (key, mut slots) = (VolumeKey::random()?, Slots::default());
        slots.add(&key, phrase, now)?;
        let cipher = Cipher::new(Algorithm::fastest(), key, slots)?;
        cipher.take_over(Salts::new(), None, 0);
        Ok(Self::Unlocked(cipher.into()))
    }

    /// `None` for a volume that is not encrypted. Fails while it is locked.
    pub fn cipher(&self) -> Result<Option<&Cipher>> {
        match self {
            Self::None => Ok(None),
            Self::Unlocked(cipher) => Ok(Some(cipher)),
            Self::Locked(_) => Err(Error::Refused("that needs the key of this encrypted volume".to_owned())),
        }
    }

    pub fn slots(&self) -> Result<Slots> {
        match self {
            Self::None => Err(Error::Refused("this volume is not encrypted, and has no keys".to_owned())),
            Self::Unlocked(cipher) => Ok(cipher.slots()),
            Self::Locked(slots) => Ok(Slots::clone(slots)),
        }
    }

    pub fn is_encrypted(&self) -> bool {
        !matches!(self, Self::None)
    }

    pub fn is_locked(&self) -> bool {
        matches!(self, Self::Locked(_))
    }
}
