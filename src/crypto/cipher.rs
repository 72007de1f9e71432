//! The cipher of an open volume.
//!
//! Each mount is a **session** with a random salt, and so with a key of its own. Within it, a nonce is the place
//! of what it protects, and no place is written twice. So nothing that a crash, a copy or a fork repeats can
//! repeat a nonce, and nothing that was written elsewhere or in another history can be passed off.

use super::key::{Algorithm, CipherKey, VolumeKey, fill_at_random};
use super::slots::{SlotChange, Slots};
use crate::base::sync::Mutex;
use crate::base::{Error, Result};
use std::collections::{BTreeMap, HashMap};
use std::ops::Range;
use std::sync::Arc;

pub type SessionSalt = [u8; 16];

/// Each is that of the segments from its id up to the next.
pub type Salts = BTreeMap<u64, SessionSalt>;

/// Where a message lies.
#[derive(Clone, Copy)]
pub enum Place {
    Block {
        segment: u64,
        number: u32,
    },
    Page {
        segment: u64,
        offset: u32,
    },
    /// Roots are counted from 1 in each session.
    Root {
        number: u64,
    },
    Record {
        root: u64,
        number: u32,
    },
}

impl Place {
    /// Ids stay below 2⁵⁶, and so do the roots of a session.
    fn nonce(self) -> [u8; 12] {
        let (kind, major, minor) = match self {
            Self::Block { segment, number } => (0, segment, number),
            Self::Page { segment, offset } => (1, segment, offset),
            Self::Root { number } => (2, number, 0),
            Self::Record { root, number } => (3, root, number),
        };
        let mut nonce = [0; 12];
        nonce[..8].copy_from_slice(&(major << 8 | kind).to_le_bytes());
        nonce[8..].copy_from_slice(&minor.to_le_bytes());
        nonce
    }
}

/// The key of one session.
#[derive(Clone)]
pub struct Session {
    pub salt: SessionSalt,
    key: Arc<CipherKey>,
}

impl Session {
    /// Encrypts all of `message` but the room for a tag at its end. `clear` is authenticated with it.
    pub fn seal(&self, place: Place, clear: &[u8], message: &mut [u8]) {
        self.key.seal(place.nonce(), clear, message);
    }

    /// The inverse of `seal`.
    pub fn open<'a>(&self, place: Place, clear: &[u8], message: &'a mut [u8]) -> Result<&'a mut [u8]> {
        self.key.open(place.nonce(), clear, message).ok_or_else(forged)
    }
}

fn forged() -> Error {
    let why = "bytes with good checksums are not those that were encrypted, so someone has altered the nodes. \
               Use another set of them, or a backup";
    Error::Malformed(why.to_owned())
}

pub struct Cipher {
    pub algorithm: Algorithm,
    key: VolumeKey,
    /// The only one that anything is encrypted in.
    own: Session,
    slots: Mutex<Slots>,
    salts: Mutex<Salts>,
    keys: Mutex<HashMap<SessionSalt, Session>>,
}

impl Cipher {
    /// Begins a session. It has no segments until `take_over`.
    pub fn new(algorithm: Algorithm, key: VolumeKey, slots: Slots) -> Result<Self> {
        let mut salt = SessionSalt::default();
        fill_at_random(&mut salt)?;
        let own = derive(algorithm, &key, salt);
        Ok(Self {
            algorithm,
            key,
            own,
            slots: Mutex::new(slots),
            salts: Mutex::default(),
            keys: Mutex::default(),
        })
    }

    /// Claims all ids from `next` on, and that of a segment which the last session left `open`. That one may
    /// have been written already, with more in it.
    pub fn take_over(&self, mut salts: Salts, open: Option<u64>, next: u64) {
        if let Some(open) = open {
            let earlier = salts.range(..=open).next_back().map(|(_, salt)| *salt);
            salts.extend(earlier.filter(|_| !salts.contains_key(&(open + 1))).map(|salt| (open + 1, salt)));
            salts.insert(open, self.own.salt);
        }
        salts.retain(|&first, _| first < next);
        salts.insert(next, self.own.salt);
        *self.salts.lock() = salts;
    }

    pub fn own_session(&self) -> &Session {
        &self.own
    }

    pub fn session(&self, salt: SessionSalt) -> Session {
        if salt == self.own.salt {
            return self.own.clone();
        }
        self.keys.lock().entry(salt).or_insert_with(|| derive(self.algorithm, &self.key, salt)).clone()
    }

    /// The one in which a segment was written.
    pub fn session_of(&self, segment: u64) -> Result<Session> {
        let salt = self.salts.lock().range(..=segment).next_back().map(|(_, salt)| *salt);
        salt.map(|salt| self.session(salt)).ok_or_else(forged)
    }

    pub fn salts(&self) -> Salts {
        self.salts.lock().clone()
    }

    /// The ids of each earlier session.
    pub fn earlier_ids(&self) -> Vec<Range<u64>> {
        let salts = self.salts.lock();
        let with_ends = salts.iter().zip(salts.keys().skip(1));
        with_ends
            .filter(|((_, salt), _)| **salt != self.own.salt)
            .map(|((&first, _), &end)| first..end)
            .collect()
    }

    /// No segment with one of these ids may exist.
    pub fn forget(&self, ids: &Range<u64>) {
        self.salts.lock().remove(&ids.start);
    }

    pub fn slots(&self) -> Slots {
        self.slots.lock().clone()
    }

    /// The next root makes it durable.
    pub fn change_slots(&self, change: SlotChange) -> Result<()> {
        change.apply(&self.key, &mut self.slots.lock())
    }
}

fn derive(algorithm: Algorithm, key: &VolumeKey, salt: SessionSalt) -> Session {
    let purpose = match algorithm {
        Algorithm::Aes256Gcm => "regenfs session AES-256-GCM",
        Algorithm::ChaCha20Poly1305 => "regenfs session ChaCha20-Poly1305",
    };
    Session { salt, key: Arc::new(CipherKey::new(algorithm, &key.derive(&salt, purpose))) }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::crypto::TAG_BYTES;

    #[test]
    fn a_message_opens_only_in_its_own_place_and_session() {
        for algorithm in [Algorithm::Aes256Gcm, Algorithm::ChaCha20Poly1305] {
            let cipher = Cipher::new(algorithm, VolumeKey::random().unwrap(), Slots::default()).unwrap();
            let (own, place) = (cipher.own_session(), Place::Block { segment: 1, number: 2 });
            let mut sealed = [7; 100 + TAG_BYTES];
            own.seal(place, b"clear", &mut sealed);
            let open = |session: &Session, place, clear: &[u8]| {
                session.open(place, clear, &mut sealed.clone()).ok().map(|body| body.to_vec())
            };

            assert_eq!(open(own, place, b"clear"), Some(vec![7; 100]));
            assert_eq!(open(own, place, b"other"), None);
            assert_eq!(open(&cipher.session([0; 16]), place, b"clear"), None);
            for other in [
                Place::Page { segment: 1, offset: 2 },
                Place::Block { segment: 2, number: 2 },
                Place::Block { segment: 1, number: 3 },
            ] {
                assert_eq!(open(own, other, b"clear"), None);
            }
        }
    }

    #[test]
    #[should_panic(expected = "a nonce is used twice")]
    fn the_tests_notice_a_nonce_that_is_used_twice() {
        let cipher =
            Cipher::new(Algorithm::fastest(), VolumeKey::random().unwrap(), Slots::default()).unwrap();
        for _ in 0..2 {
            cipher.own_session().seal(Place::Root { number: 1 }, &[], &mut [0; TAG_BYTES]);
        }
    }
}
