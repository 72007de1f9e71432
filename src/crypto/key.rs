//! Keys, which are wiped when they are dropped. All primitives are those of `ring`.

use crate::base::{Error, Result};
use bincode::{Decode, Encode};
use ring::aead::{self, Aad, LessSafeKey, Nonce, UnboundKey};
use ring::hkdf;
use ring::rand::{SecureRandom, SystemRandom};
use std::mem::MaybeUninit;
use zeroize::{Zeroize, Zeroizing};

pub const TAG_BYTES: usize = 16;
pub(super) const KEY_BYTES: usize = 32;

pub(super) type KeyBytes = Box<Zeroizing<[u8; KEY_BYTES]>>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub enum Algorithm {
    Aes256Gcm,
    ChaCha20Poly1305,
}

impl Algorithm {
    /// AES where the processor has instructions for it.
    pub fn fastest() -> Self {
        #[cfg(target_arch = "x86_64")]
        let has_aes = is_x86_feature_detected!("aes") && is_x86_feature_detected!("pclmulqdq");
        #[cfg(target_arch = "aarch64")]
        let has_aes = std::arch::is_aarch64_feature_detected!("aes");
        #[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
        let has_aes = false;
        if has_aes { Self::Aes256Gcm } else { Self::ChaCha20Poly1305 }
    }
}

/// From the kernel, also in the simulator.
pub(super) fn fill_at_random(bytes: &mut [u8]) -> Result<()> {
    SystemRandom::new()
        .fill(bytes)
        .map_err(|_| Error::Refused("the system gives no random numbers".to_owned()))
}

/// Overwrites the stack below the caller, where calls that have returned may have left copies of a key.
#[inline(never)]
pub(super) fn wipe_stack() {
    [0_u64; 2048].zeroize();
}

/// It never changes, and encrypts nothing itself.
pub struct VolumeKey(pub(super) KeyBytes);

impl VolumeKey {
    pub fn random() -> Result<Self> {
        let mut key = Self(KeyBytes::default());
        fill_at_random(&mut key.0[..]).map(|()| key)
    }

    /// HKDF with SHA-256.
    #[expect(clippy::unnecessary_box_returns, reason = "a key that is moved leaves a copy behind")]
    pub(super) fn derive(&self, salt: &[u8], purpose: &str) -> KeyBytes {
        let mut derived = KeyBytes::default();
        let expand = |into: &mut [u8]| {
            let secret = hkdf::Salt::new(hkdf::HKDF_SHA256, salt).extract(&self.0[..]);
            secret.expand(&[purpose.as_bytes()], hkdf::HKDF_SHA256)?.fill(into)
        };
        expand(&mut derived[..]).expect("SHA-256 gives 32 bytes");
        wipe_stack();
        derived
    }
}

/// A key that encrypts. `ring` does not wipe its own.
pub(super) struct CipherKey {
    /// Initialised until it is dropped.
    expanded: Box<MaybeUninit<LessSafeKey>>,
    #[cfg(test)]
    fingerprint: u64,
}

impl CipherKey {
    pub fn new(algorithm: Algorithm, key: &KeyBytes) -> Self {
        let algorithm = match algorithm {
            Algorithm::Aes256Gcm => &aead::AES_256_GCM,
            Algorithm::ChaCha20Poly1305 => &aead::CHACHA20_POLY1305,
        };
        let made = Self {
            expanded: expand(algorithm, key),
            #[cfg(test)]
            fingerprint: crate::base::wire::checksum(0, &key[..]),
        };
        wipe_stack();
        made
    }

    fn get(&self) -> &LessSafeKey {
        // SAFETY: see the field.
        unsafe { self.expanded.assume_init_ref() }
    }

    /// Encrypts all of `message` but its last [`TAG_BYTES`], and puts the tag there.
    pub fn seal(&self, nonce: [u8; aead::NONCE_LEN], clear: &[u8], message: &mut [u8]) {
        #[cfg(test)]
        assert!(USED.with_borrow_mut(|used| used.insert((self.fingerprint, nonce))), "a nonce is used twice");
        let (body, tag) = message.split_at_mut(message.len() - TAG_BYTES);
        let made = self.get().seal_in_place_separate_tag(
            Nonce::assume_unique_for_key(nonce),
            Aad::from(clear),
            body,
        );
        tag.copy_from_slice(made.expect("no message is near 64 GiB").as_ref());
    }

    /// The inverse of `seal`. `None` unless the message and `clear` are just what was sealed with this nonce.
    pub fn open<'a>(
        &self,
        nonce: [u8; aead::NONCE_LEN],
        clear: &[u8],
        message: &'a mut [u8],
    ) -> Option<&'a mut [u8]> {
        self.get().open_in_place(Nonce::assume_unique_for_key(nonce), Aad::from(clear), message).ok()
    }
}

#[inline(never)]
fn expand(algorithm: &'static aead::Algorithm, key: &KeyBytes) -> Box<MaybeUninit<LessSafeKey>> {
    let key = UnboundKey::new(algorithm, &key[..]).expect("both algorithms take 32 bytes");
    Box::new(MaybeUninit::new(LessSafeKey::new(key)))
}

impl Drop for CipherKey {
    fn drop(&mut self) {
        const { assert!(!std::mem::needs_drop::<LessSafeKey>()) };
        self.expanded.as_mut().zeroize();
    }
}

#[cfg(test)]
thread_local! {
    /// Every key and nonce that this thread has encrypted with, across all volumes, crashes and copies.
    static USED: std::cell::RefCell<std::collections::HashSet<(u64, [u8; aead::NONCE_LEN])>> = std::cell::RefCell::default();
}
