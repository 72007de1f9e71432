//! The open segment. It lives in memory, and in the journal, until it is sealed and written once.

use super::address::{Address, Owner};
use crate::array::{Array, Geometry, Purpose, SegmentId, copy_in, copy_out, segment_buffer};
use crate::base::wire::{self, Magic};
use crate::base::{Buffer, Error, Result};
use bincode::{Decode, Encode};
use std::ops::Range;

const SUMMARY_MAGIC: Magic = *b"RGNS";
/// Upper bounds on the encoded summary: its header, and each owner.
const SUMMARY_BYTES: usize = 32;
const OWNER_BYTES: usize = 28;

/// What the open segment gained since the last commit.
#[derive(Debug, Encode, Decode)]
pub struct Tail {
    pub at: Address,
    pub bytes: Vec<u8>,
    /// Replace the segment's owners from this index on.
    pub owners_from: u32,
    pub owners: Vec<Owner>,
}

pub struct Head {
    pub id: SegmentId,
    blocks: Buffer,
    capacity: usize,
    len: usize,
    owners: Vec<Owner>,
    /// The bytes and the owners that the journal has.
    journaled: (usize, usize),
}

impl Head {
    pub fn new(id: SegmentId, capacity: usize) -> Self {
        let blocks = segment_buffer(capacity);
        Self { id, blocks, capacity, len: 0, owners: Vec::new(), journaled: (0, 0) }
    }

    pub fn end(&self) -> Address {
        Address { segment: self.id, offset: self.len as u32 }
    }

    /// The most that it would take up if it were sealed now.
    pub fn size(&self) -> usize {
        self.len + SUMMARY_BYTES + self.owners.len() * OWNER_BYTES
    }

    pub fn fits(&self, bytes: usize) -> bool {
        self.size() + bytes + OWNER_BYTES <= self.capacity
    }

    /// The most bytes that fit.
    pub fn room(&self) -> usize {
        self.capacity.saturating_sub(self.size() + OWNER_BYTES)
    }

    /// The bytes must fit.
    pub fn append(&mut self, bytes: &[u8]) {
        copy_in(&mut self.blocks, self.len, bytes);
        self.len += bytes.len();
    }

    /// As `append`, for bytes of `file` at `position`.
    pub fn append_for(&mut self, file: u64, position: u64, bytes: &[u8]) {
        let (offset, len) = (self.len as u32, bytes.len() as u32);
        match self.owners.last_mut() {
            Some(last)
                if last.file == file && last.position.checked_add(last.len.into()) == Some(position) =>
            {
                last.len += len;
            }
            _ => self.owners.push(Owner { file, position, offset, len }),
        }
        self.append(bytes);
    }

    pub fn read(&self, offset: usize, into: &mut [u8]) -> Result<()> {
        if offset + into.len() > self.len {
            return Err(Error::malformed("an address in the log"));
        }
        copy_out(&self.blocks, offset, into);
        Ok(())
    }

    pub fn unjournaled(&self) -> usize {
        self.len - self.journaled.0
    }

    pub fn take_tail(&mut self) -> Option<Tail> {
        let (from, owners) = std::mem::replace(&mut self.journaled, (self.len, self.owners.len()));
        let mut bytes = vec![0; self.len - from];
        copy_out(&self.blocks, from, &mut bytes);
        // The last owner that the journal has may have grown.
        let owners_from = owners.saturating_sub(1);
        (from < self.len).then(|| Tail {
            at: Address { segment: self.id, offset: from as u32 },
            bytes,
            owners_from: owners_from as u32,
            owners: self.owners[owners_from..].to_vec(),
        })
    }

    /// The inverse of `take_tail`.
    pub fn replay(&mut self, tail: &Tail) -> Result<()> {
        self.owners.truncate(tail.owners_from as usize);
        self.owners.extend(&tail.owners);
        let end = self.len + tail.bytes.len();
        let inside = |owner: &Owner| owner.offset as usize + owner.len as usize <= end;
        if tail.at != self.end()
            || self.size() + tail.bytes.len() > self.capacity
            || !tail.owners.iter().all(inside)
        {
            return Err(Error::malformed("a journal record"));
        }
        self.append(&tail.bytes);
        self.journaled = (self.len, self.owners.len());
        Ok(())
    }

    /// Appends the summary, if anything has an owner, and names the shards.
    pub fn seal(mut self, array: &Array) -> (Geometry, Buffer) {
        if !self.owners.is_empty() {
            self.append(&wire::frame(SUMMARY_MAGIC, self.id.0, &wire::encode(&self.owners)));
        }
        (array.segments.new_geometry(self.id, self.len), self.blocks)
    }
}

/// The owners of a written segment whose data ends at `data_len`.
pub fn read_summary(array: &Array, geometry: &Geometry, data_len: u32) -> Result<Vec<Owner>> {
    let what = "the summary of a segment";
    let mut bytes = vec![0; geometry.segment.len.saturating_sub(data_len) as usize];
    array.segments.read(geometry, data_len as usize, &mut bytes)?;
    let body =
        wire::unframe(SUMMARY_MAGIC, geometry.segment.id.0, &bytes).map_err(|_| Error::malformed(what))?;
    let owners: Vec<Owner> = wire::decode(body, what)?;
    let sound = |owner: &Owner| {
        u64::from(owner.offset) + u64::from(owner.len) <= data_len.into() && owner.position < 1 << 63
    };
    if owners.iter().all(sound) { Ok(owners) } else { Err(Error::malformed(what)) }
}

/// Where the summary lies in a segment of which only the number of rows is known.
pub fn find_summary(array: &Array, geometry: &Geometry) -> Option<Range<u32>> {
    let (id, len) = (geometry.segment.id, geometry.segment.len as usize);
    let search_from = |start: usize| {
        let bytes =
            array.segments.fetch_bytes(geometry, start..len, Purpose::Serve).ok()?.read_with_gaps(start..len);
        // From the end, since a file may hold anything, even a copy of such a segment.
        (0..bytes.len()).rev().find_map(|at| {
            let body = wire::unframe(SUMMARY_MAGIC, id.0, &bytes[at..]).ok()?;
            let last = *wire::decode::<Vec<Owner>>(body, "a summary").ok()?.last()?;
            let (offset, end) = (start + at, start + at + wire::FRAME_HEADER + body.len());
            let is_in_place = last.offset as usize + last.len as usize == offset
                && geometry.layout.padded(end as u64) == geometry.layout.padded(len as u64);
            is_in_place.then_some(offset as u32..end as u32)
        })
    };
    search_from(geometry.stripe_bytes(geometry.stripes() - 1).start).or_else(|| search_from(0))
}
