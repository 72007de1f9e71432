//! The summary that ends a data segment: for whom its bytes were written.

use super::address::Owner;
use super::encryption::Identity;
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
    let bytes = unpacker.read_packed(contents.identity(), contents.end().min(end)..end, &read)?;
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
    let search_from = |start: usize, is_packed: bool| {
        let mut raw =
            array.segments.fetch_bytes(geometry, start..len, Purpose::Serve).ok()?.read_with_gaps(start..len);
        let bytes = unpacker.decrypt_leniently(Identity { id, is_packed }, start, &mut raw);
        // From the end, since a file may hold anything, even a copy of such a segment.
        (0..bytes.len()).rev().find_map(|at| {
            let body = wire::unframe(MAGIC, id.0, &bytes[at..]).ok()?;
            let last = *wire::decode::<Vec<Owner>>(body, WHAT).ok()?.last()?;
            let (offset, stored) = (unpacker.held_by(start) + at, last.offset.checked_add(last.len)?);
            let contents = Contents { id, stored, packed: if is_packed { offset as u32 } else { 0 } };
            let end = unpacker.stored_range(&(0..offset + wire::FRAME_HEADER + body.len())).end;
            let read = |offset, into: &mut [u8]| array.segments.read(geometry, offset, into);
            let is_in_place = geometry.layout.padded(end as u64) == geometry.layout.padded(len as u64)
                && if is_packed {
                    offset < stored as usize && unpacker.read_table(contents, &read).is_ok()
                } else {
                    offset == stored as usize
                };
            is_in_place.then_some((contents, end as u32))
        })
    };
    let last_stripe = geometry.stripe_bytes(geometry.stripes() - 1).start;
    [last_stripe, 0]
        .into_iter()
        .find_map(|start| search_from(start, true).or_else(|| search_from(start, false)))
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
    let table_len = len.min(FrameTable::len_for(array.info.segment_bytes));
    let front = |is_packed| unpacker.read_packed(Identity { id, is_packed }, 0..table_len, &read).ok();
    match front(true).and_then(|bytes| FrameTable::parse(id, &bytes).ok()) {
        Some(table) => Some(Contents { id, stored: table.stored as u32, packed: table.packed_len() as u32 }),
        None => front(false).map(|_| verbatim),
    }
}
