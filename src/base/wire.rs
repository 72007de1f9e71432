//! Values as bytes on disk. This is the only module that calls bincode; docs/format.md gives the rules.

use super::{Error, Result};
use bincode::config::{Configuration, Limit, LittleEndian, Varint};
use bincode::de::read::Reader;
use bincode::de::{BorrowDecoder, Decoder};
use bincode::enc::Encoder;
use bincode::error::{DecodeError, EncodeError};
use bincode::{Decode, Encode};
use std::ops::{Deref, DerefMut};
use twox_hash::XxHash3_64;

/// The format version that this program writes, and the newest that it reads.
pub const VERSION: u32 = 1;
/// Magic number, version, length and checksum.
pub const FRAME_HEADER: usize = 20;
/// What decoding one value may allocate.
const LIMIT: usize = 64 << 20;
const CONFIG: Configuration<LittleEndian, Varint, Limit<LIMIT>> = bincode::config::standard().with_limit();

pub type Magic = [u8; 4];

#[cfg(test)]
type Tamper = Box<dyn FnMut(Magic, &mut [u8])>;

#[cfg(test)]
thread_local! {
    /// Lets the fuzzer change a body before its checksum is made.
    pub static TAMPER: std::cell::RefCell<Option<Tamper>> = const { std::cell::RefCell::new(None) };
}

/// The last field of a value, which older releases neither write nor read. It is left out while it has
/// its default.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Trailing<T>(pub T);

impl<T: Encode + Default + PartialEq> Encode for Trailing<T> {
    fn encode<E: Encoder>(&self, encoder: &mut E) -> Result<(), EncodeError> {
        if self.0 == T::default() { Ok(()) } else { self.0.encode(encoder) }
    }
}

impl<C, T: Decode<C> + Default> Decode<C> for Trailing<T> {
    fn decode<D: Decoder<Context = C>>(decoder: &mut D) -> Result<Self, DecodeError> {
        let is_at_end = decoder.reader().peek_read(1).is_none();
        Ok(Self(if is_at_end { T::default() } else { T::decode(decoder)? }))
    }
}

impl<'de, C, T: Decode<C> + Default> bincode::BorrowDecode<'de, C> for Trailing<T> {
    fn borrow_decode<D: BorrowDecoder<'de, Context = C>>(decoder: &mut D) -> Result<Self, DecodeError> {
        Self::decode(decoder)
    }
}

impl<T> Deref for Trailing<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0
    }
}

impl<T> DerefMut for Trailing<T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.0
    }
}

pub fn checksum(salt: u64, bytes: &[u8]) -> u64 {
    XxHash3_64::oneshot_with_seed(salt, bytes)
}

/// One salt from several numbers.
pub fn salt(parts: [u64; 4]) -> u64 {
    checksum(0, parts.map(u64::to_le_bytes).as_flattened())
}

pub fn encode_into(value: &impl Encode, bytes: &mut Vec<u8>) {
    bincode::encode_into_std_write(value, bytes, CONFIG).expect("writing to memory cannot fail");
}

pub fn encode(value: &impl Encode) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(64);
    encode_into(value, &mut bytes);
    bytes
}

/// Decodes one value from the front of `bytes`, and moves past it.
pub fn take<T: Decode<()>>(bytes: &mut &[u8], what: &str) -> Result<T> {
    let (value, len) = bincode::decode_from_slice(bytes, CONFIG).map_err(|_| Error::malformed(what))?;
    *bytes = &bytes[len..];
    Ok(value)
}

/// As `take` for an unsigned number, several times as fast. Searching a page is mostly this.
#[inline]
pub fn take_number(bytes: &mut &[u8]) -> Option<u64> {
    fn fixed<const N: usize>(bytes: &[u8]) -> Option<(u64, &[u8])> {
        let (digits, rest) = bytes.split_first_chunk::<N>()?;
        let mut all = [0; 8];
        all[..N].copy_from_slice(digits);
        Some((u64::from_le_bytes(all), rest))
    }
    let (number, rest) = match bytes.split_first()? {
        (&small @ ..=250, rest) => (small.into(), rest),
        (251, rest) => fixed::<2>(rest)?,
        (252, rest) => fixed::<4>(rest)?,
        (253, rest) => fixed::<8>(rest)?,
        _ => return None,
    };
    *bytes = rest;
    Some(number)
}

pub fn decode<T: Decode<()>>(mut bytes: &[u8], what: &str) -> Result<T> {
    take(&mut bytes, what)
}

/// Wraps `body` in a header that names its kind and version and protects both.
pub fn frame(magic: Magic, salt: u64, body: &[u8]) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(FRAME_HEADER + body.len());
    bytes.extend(magic);
    bytes.extend([0; 8]);
    bytes.extend(VERSION.to_le_bytes());
    bytes.extend((body.len() as u32).to_le_bytes());
    bytes.extend(body);
    #[cfg(test)]
    TAMPER.with_borrow_mut(|tamper| tamper.as_mut().map(|tamper| tamper(magic, &mut bytes[FRAME_HEADER..])));
    let sum = checksum(salt, &bytes[12..]);
    bytes[4..12].copy_from_slice(&sum.to_le_bytes());
    bytes
}

#[derive(Debug, PartialEq, Eq)]
pub enum BadFrame {
    Damaged,
    /// Intact, but of this later format version.
    Newer(u32),
}

/// The body of the frame at the front of `bytes`.
pub fn unframe(magic: Magic, salt: u64, bytes: &[u8]) -> Result<&[u8], BadFrame> {
    let intact = || {
        let (sum, rest) = bytes.strip_prefix(&magic)?.split_first_chunk()?;
        let (version, rest) = rest.split_first_chunk()?;
        let (len, rest) = rest.split_first_chunk()?;
        let body = rest.get(..u32::from_le_bytes(*len) as usize)?;
        (checksum(salt, &bytes[12..FRAME_HEADER + body.len()]) == u64::from_le_bytes(*sum))
            .then_some((u32::from_le_bytes(*version), body))
    };
    match intact() {
        Some((VERSION, body)) => Ok(body),
        Some((version, _)) if version > VERSION => Err(BadFrame::Newer(version)),
        _ => Err(BadFrame::Damaged),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_ways_to_read_a_number_agree() {
        let mut rng = fastrand::Rng::with_seed(1);
        for first in 0..=u8::MAX {
            for len in 0..11 {
                let bytes: Vec<_> =
                    [first].into_iter().chain(std::iter::repeat_with(|| rng.u8(..))).take(len).collect();
                let (mut quick, mut general) = (&bytes[..], &bytes[..]);
                assert_eq!(take_number(&mut quick), take(&mut general, "").ok(), "{bytes:?}");
                assert_eq!(quick, general);
            }
        }
    }
}
