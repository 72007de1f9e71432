//! Compressing and unpacking one frame.

use crate::base::{Error, Result};
use bincode::{Decode, Encode};
use std::cell::RefCell;
use std::fmt;
use std::str::FromStr;

const ZSTD_LEVELS: std::ops::RangeInclusive<u8> = 1..=19;

/// How new data is stored.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub enum Compression {
    #[default]
    Off,
    Lz4,
    Zstd {
        level: u8,
    },
}

/// How a frame is stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Method {
    Raw = 0,
    Lz4 = 1,
    Zstd = 2,
}

impl Compression {
    pub const ZSTD: Self = Self::Zstd { level: 3 };

    /// `None` if that saves too little to be worth unpacking.
    pub fn compress(self, frame: &[u8]) -> Option<(Method, Vec<u8>)> {
        thread_local!(static ZSTD: RefCell<zstd::bulk::Compressor<'static>> = RefCell::default());
        let packed = match self {
            Self::Off => return None,
            Self::Lz4 => (Method::Lz4, lz4_flex::block::compress(frame)),
            Self::Zstd { level } => ZSTD.with_borrow_mut(|zstd| {
                zstd.set_compression_level(level.min(*ZSTD_LEVELS.end()).into()).ok()?;
                Some((Method::Zstd, zstd.compress(frame).ok()?))
            })?,
        };
        (packed.1.len() < frame.len() - frame.len() / 16).then(|| (packed.0, packed.1.as_slice().to_vec()))
    }
}

/// Whether these bytes are spread less evenly than random ones would be.
pub fn looks_compressible(sample: &[u8]) -> bool {
    let mut counts = [0_usize; 256];
    for &byte in sample {
        counts[usize::from(byte)] += 1;
    }
    let equal_pairs: usize = counts.iter().map(|count| count * count).sum();
    let by_chance = sample.len() + sample.len().pow(2) / 256;
    equal_pairs > by_chance + by_chance / 8
}

impl Method {
    pub fn from_byte(byte: u8) -> Option<Self> {
        [Self::Raw, Self::Lz4, Self::Zstd].get(usize::from(byte)).copied()
    }

    /// Fails unless `packed` fills `frame` exactly. Nothing that it says of its own size is believed.
    pub fn unpack(self, packed: &[u8], frame: &mut [u8]) -> Result<()> {
        thread_local!(static ZSTD: RefCell<zstd::bulk::Decompressor<'static>> = RefCell::default());
        let len = match self {
            Self::Raw => (packed.len() == frame.len()).then(|| {
                frame.copy_from_slice(packed);
                frame.len()
            }),
            Self::Lz4 => lz4_flex::block::decompress_into(packed, frame).ok(),
            Self::Zstd => ZSTD.with_borrow_mut(|zstd| zstd.decompress_to_buffer(packed, frame).ok()),
        };
        if len == Some(frame.len()) { Ok(()) } else { Err(Error::malformed("a compressed frame")) }
    }
}

impl FromStr for Compression {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let level = |text: &str| {
            text.strip_prefix("zstd:")?.trim().parse().ok().filter(|level| ZSTD_LEVELS.contains(level))
        };
        match text.trim().to_lowercase().as_str() {
            "off" | "none" | "no" => Ok(Self::Off),
            "lz4" => Ok(Self::Lz4),
            "zstd" => Ok(Self::ZSTD),
            other => level(other).map(|level| Self::Zstd { level }).ok_or_else(|| {
                Error::Usage(format!("{text:?} is no compression; write zstd, zstd:1 to zstd:19, lz4 or off"))
            }),
        }
    }
}

impl fmt::Display for Compression {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Off => f.write_str("off"),
            Self::Lz4 => f.write_str("lz4"),
            Self::Zstd { level } => write!(f, "zstd:{level}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_frame_unpacks_only_to_its_own_length() {
        for compression in [Compression::Lz4, Compression::ZSTD] {
            let (method, packed) = compression.compress(&[7; 10_000]).unwrap();
            let mut frame = [0; 10_001];
            assert!(
                method.unpack(&packed, &mut frame).is_err()
                    && method.unpack(&packed, &mut frame[..9999]).is_err()
            );
            method.unpack(&packed, &mut frame[..10_000]).unwrap();
            assert_eq!(frame[..10_000], [7; 10_000]);
        }
    }

    #[test]
    fn random_bytes_are_told_from_others_by_a_sample() {
        let (mut rng, mut sample) = (fastrand::Rng::with_seed(1), [0; 1024]);
        for _ in 0..200 {
            rng.fill(&mut sample);
            assert!(!looks_compressible(&sample));
            assert!(looks_compressible(&sample.map(|byte| byte % 128)));
        }
    }
}
