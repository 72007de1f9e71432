//! Encrypting a page. Its level and its entries of the table of segments stay in the clear, and are authenticated.
//!
//! Those come first on every level. So without the key the same tree can be read, and holds the table alone.

use crate::base::{Error, Result};
use crate::crypto::{Cipher, Place, Protection, TAG_BYTES};
use crate::log::Address;

/// The length of the clear part, and the tag.
pub const OVERHEAD: usize = 2 + TAG_BYTES;

fn place(at: Address) -> Place {
    Place::Page { segment: at.segment.0, offset: at.offset }
}

pub fn seal(cipher: &Cipher, at: Address, body: &[u8], clear_len: usize) -> Vec<u8> {
    let mut stored = [&(clear_len as u16).to_le_bytes(), body, &[0; TAG_BYTES]].concat();
    let (clear, hidden) = stored.split_at_mut(2 + clear_len);
    cipher.own_session().seal(place(at), clear, hidden);
    stored
}

/// The body of the page, or while the volume is locked its clear part.
pub fn open(protection: &Protection, at: Address, stored: &[u8]) -> Result<Vec<u8>> {
    let clear_len = stored.first_chunk().map(|len| 2 + usize::from(u16::from_le_bytes(*len)));
    let (clear, hidden) = clear_len
        .and_then(|len| stored.split_at_checked(len))
        .ok_or_else(|| Error::malformed("an index page"))?;
    let Protection::Unlocked(cipher) = protection else { return Ok(clear[2..].to_vec()) };
    let mut hidden = hidden.to_vec();
    Ok([&clear[2..], cipher.session_of(at.segment.0)?.open(place(at), clear, &mut hidden)?].concat())
}
