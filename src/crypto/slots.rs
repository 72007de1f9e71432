//! Key slots: the volume's key, wrapped under each pass phrase.

use super::key::{
    Algorithm, CipherKey, KEY_BYTES, KeyBytes, TAG_BYTES, VolumeKey, fill_at_random, wipe_stack,
};
use super::phrase::PassPhrase;
use crate::base::{Error, Result, wire};
use argon2::{Argon2, Block, Params, Version};
use bincode::{Decode, Encode};
use ring::hmac;
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

const SLOTS_MAX: usize = 8;

/// What Argon2id spends on one try.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode, Serialize, Deserialize)]
pub struct Cost {
    pub memory_kib: u32,
    pub passes: u32,
    pub lanes: u32,
}

impl Cost {
    /// The second choice of RFC 9106, which a small board can afford.
    const OF_NEW: Self = if cfg!(test) {
        Self { memory_kib: 8, passes: 1, lanes: 1 }
    } else {
        Self { memory_kib: 64 << 10, passes: 3, lanes: 4 }
    };
    /// Slots are read before anything can be authenticated.
    const MAX: Self = Self { memory_kib: 4 * Self::OF_NEW.memory_kib, passes: 16, lanes: 16 };

    fn params(self) -> Option<Params> {
        let is_bounded = self.memory_kib <= Self::MAX.memory_kib
            && self.passes <= Self::MAX.passes
            && self.lanes <= Self::MAX.lanes;
        is_bounded.then(|| Params::new(self.memory_kib, self.passes, self.lanes, Some(KEY_BYTES)).ok())?
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode, Serialize, Deserialize)]
pub struct Slot {
    /// Seconds since 1970.
    pub created_at: u64,
    pub cost: Cost,
    salt: [u8; 16],
    wrapped: Vec<u8>,
}

impl Slot {
    /// Each salt is new, so each such key wraps only once, and its nonce can be fixed.
    fn wrapping_key(&self, phrase: &PassPhrase) -> Option<CipherKey> {
        let (params, mut key) = (self.cost.params()?, KeyBytes::default());
        let mut memory = Zeroizing::new(vec![Block::default(); params.block_count()]);
        let argon2 = Argon2::new(argon2::Algorithm::Argon2id, Version::V0x13, params);
        argon2
            .hash_password_into_with_memory(phrase.bytes(), &self.salt, &mut key[..], &mut memory[..])
            .ok()?;
        Some(CipherKey::new(Algorithm::ChaCha20Poly1305, &key))
    }

    fn new(key: &VolumeKey, phrase: &PassPhrase, now: u64) -> Result<Self> {
        let mut slot = Self {
            created_at: now,
            cost: Cost::OF_NEW,
            salt: [0; 16],
            wrapped: vec![0; KEY_BYTES + TAG_BYTES],
        };
        fill_at_random(&mut slot.salt)?;
        let wrapping = slot
            .wrapping_key(phrase)
            .ok_or_else(|| Error::Refused("cannot use that pass phrase".to_owned()))?;
        slot.wrapped[..KEY_BYTES].copy_from_slice(&key.0[..]);
        wrapping.seal([0; 12], &[], &mut slot.wrapped);
        wipe_stack();
        Ok(slot)
    }

    fn open(&self, phrase: &PassPhrase) -> Option<VolumeKey> {
        let (mut wrapped, mut key) = (Zeroizing::new(self.wrapped.clone()), KeyBytes::default());
        let opened = self
            .wrapping_key(phrase)?
            .open([0; 12], &[], &mut wrapped)
            .filter(|bytes| bytes.len() == KEY_BYTES)?;
        key.copy_from_slice(opened);
        wipe_stack();
        Some(VolumeKey(key))
    }
}

/// At least one is in use.
#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode, Serialize, Deserialize)]
pub struct Slots([Option<Slot>; SLOTS_MAX]);

impl Slots {
    /// With their numbers.
    pub fn in_use(&self) -> impl Iterator<Item = (usize, &Slot)> {
        self.0.iter().enumerate().filter_map(|(number, slot)| Some((number, slot.as_ref()?)))
    }

    /// Also returns the number of the slot.
    pub fn open(&self, phrase: &PassPhrase) -> Result<(usize, VolumeKey)> {
        let opened = self.in_use().find_map(|(number, slot)| Some((number, slot.open(phrase)?)));
        opened.ok_or_else(|| {
            Error::Refused("the pass phrase is wrong: it opens none of this volume's key slots".to_owned())
        })
    }

    /// Returns the number of its slot.
    pub fn add(&mut self, key: &VolumeKey, phrase: &PassPhrase, now: u64) -> Result<usize> {
        let free = self.0.iter().position(Option::is_none);
        let free = free.ok_or_else(|| {
            Error::Refused(format!("all {SLOTS_MAX} key slots are in use; remove one first"))
        })?;
        self.set(free, key, phrase, now).map(|()| free)
    }

    /// No pass phrase is in two slots, so removing its slot is sure to take it away.
    pub fn set(&mut self, number: usize, key: &VolumeKey, phrase: &PassPhrase, now: u64) -> Result<()> {
        if let Ok((other, _)) = self.open(phrase) {
            return Err(Error::Refused(format!(
                "the new pass phrase opens slot {other} already; choose another"
            )));
        }
        *self.slot_mut(number)? = Some(Slot::new(key, phrase, now)?);
        Ok(())
    }

    pub fn remove(&mut self, number: usize) -> Result<()> {
        if self.slot_mut(number)?.is_none() {
            return Err(Error::Refused(format!(
                "slot {number} is not in use; `regenfs key list` shows those that are"
            )));
        }
        if self.in_use().count() == 1 {
            let why = "that is the last pass phrase, without which all data would be lost; add another first";
            return Err(Error::Refused(why.to_owned()));
        }
        *self.slot_mut(number)? = None;
        Ok(())
    }

    fn slot_mut(&mut self, number: usize) -> Result<&mut Option<Slot>> {
        self.0
            .get_mut(number)
            .ok_or_else(|| Error::Usage(format!("slots are numbered from 0 to {}", SLOTS_MAX - 1)))
    }
}

/// New slots from someone who has shown that they know the volume's key. So no pass phrase goes to the daemon.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SlotChange {
    new: Slots,
    proof: Vec<u8>,
}

impl SlotChange {
    pub fn new(key: &VolumeKey, old: &Slots, new: Slots) -> Self {
        let proof = hmac::sign(&proving_key(key), &wire::encode(&(old, &new))).as_ref().to_vec();
        wipe_stack();
        Self { new, proof }
    }

    pub(super) fn apply(self, key: &VolumeKey, slots: &mut Slots) -> Result<()> {
        let is_proven =
            hmac::verify(&proving_key(key), &wire::encode(&(&*slots, &self.new)), &self.proof).is_ok();
        wipe_stack();
        if !is_proven || self.new.in_use().next().is_none() {
            return Err(Error::Refused("the key slots have changed meanwhile; try again".to_owned()));
        }
        *slots = self.new;
        Ok(())
    }
}

fn proving_key(key: &VolumeKey) -> hmac::Key {
    hmac::Key::new(hmac::HMAC_SHA256, &key.derive(&[], "regenfs slot change")[..])
}
