//! The summary that ends a data segment: for whom its bytes were written.

use super::address::Owner;
use super::frames::FrameTable;
use super::unpacker::{Contents, Unpacker};
use crate::array::{Array, Geometry, Purpose, SegmentId};
use crate::base::wire::{self, Magic};
use crate::base::{Error, Result};

const MAGIC: Magic = *b"RGNS";
const WHAT: &str = "the summary of a segment";

pub(super) fn encode(id: SegmentId, owners: &[Owner]) -> Vec<u8> {
    wire::frame(MAGIC, id.0, &wire::encode(&owners))
}

pub fn read(
    array: &Array,
    unpacker: &Unpacker,
    geometry: &Geometry,
    contents: Contents,
) -> Result<Vec<Owner>> {
    let read = |offset, into: &mut [u8]| array.segments.read(geometry, offset, into);
    let end = unpacker.held_by(geometry.segment.len as usize);
    let bytes = unpacker.read_packed(contents.id, contents.end().min(end)..end, &read)?;
    let body = wire::unframe(MAGIC, contents.id.0, &bytes).map_err(|_| Error::malformed(WHAT))?;
    let owners: Vec<Owner> = wire::decode(body, WHAT)?;
    let is_sound = |owner: &Owner| {
        u64::from(owner.offset) + u64::from(owner.len) <= contents.stored.into() && owner.position < 1 << 63
    };
    if owners.iter().all(is_sound) { Ok(owners) } else { Err(Error::malformed(WHAT)) }
}

/// The contents and the length of a segment of which only the number of rows is known.
pub fn find(array: &Array, unpacker: &Unpacker, geometry: &Geometry) -> Option<(Contents, u32)> {
    let (id, len) = (geometry.segment.id, geometry.segment.len as usize);
    let search_from = |start: usize| {
        let mut raw =
            array.segments.fetch_bytes(geometry, start..len, Purpose::Serve).ok()?.read_with_gaps(start..len);
        let bytes = unpacker.decrypt_leniently(id, start, &mut raw);
        // From the end, since a file may hold anything, even a copy of such a segment.
        (0..bytes.len()).rev().find_map(|at| {
            let body = wire::unframe(MAGIC, id.0, &bytes[at..]).ok()?;
            let last = *wire::decode::<Vec<Owner>>(body, WHAT).ok()?.last()?;
            let (offset, stored) = (unpacker.held_by(start) + at, last.offset.checked_add(last.len)?);
            let contents =
                Contents { id, stored, packed: if stored as usize == offset { 0 } else { offset as u32 } };
            let end = unpacker.stored_range(&(0..offset + wire::FRAME_HEADER + body.len())).end;
            let read = |offset, into: &mut [u8]| array.segments.read(geometry, offset, into);
            let is_in_place = geometry.layout.padded(end as u64) == geometry.layout.padded(len as u64)
                && offset <= stored as usize
                && unpacker.recipe(contents, 0..1, &read).is_ok();
            is_in_place.then_some((contents, end as u32))
        })
    };
    search_from(geometry.stripe_bytes(geometry.stripes() - 1).start).or_else(|| search_from(0))
}

/// As `find`, where the summary is lost too. If the segment `may_be_compressed`, its first bytes must tell.
pub fn guess(
    array: &Array,
    unpacker: &Unpacker,
    geometry: &Geometry,
    may_be_compressed: bool,
) -> Option<Contents> {
    let (id, len) = (geometry.segment.id, unpacker.held_by(geometry.segment.len as usize));
    let verbatim = Contents { id, stored: len as u32, packed: 0 };
    if !may_be_compressed {
        return Some(verbatim);
    }
    let read = |offset, into: &mut [u8]| array.segments.read(geometry, offset, into);
    let front =
        unpacker.read_packed(id, 0..len.min(FrameTable::len_for(array.info.segment_bytes)), &read).ok()?;
    let packed =
        |table: FrameTable| Contents { id, stored: table.stored as u32, packed: table.packed_len() as u32 };
    Some(FrameTable::parse(id, &front).map_or(verbatim, packed))
}
