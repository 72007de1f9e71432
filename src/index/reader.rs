//! Reading file data, wherever it is: in the open segment, in the outbox, or on the nodes.

use super::store::Store;
use super::store::txn::Txn;
use crate::array::{Array, Geometry, SegmentId};
use crate::base::{Buffer, Error, Result};
use crate::log::{Address, Log, Sealed, Span};
use bincode::{Decode, Encode};
use std::ops::Range;
use std::sync::Arc;

/// Bytes in the log.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Extent {
    pub at: Address,
    pub len: u32,
}

/// What a read returns: `len` bytes, which are zeros wherever no extent goes.
pub struct Mapping {
    pub len: usize,
    /// In order, each with its offset in the result.
    pub extents: Vec<(usize, Extent)>,
}

/// Bytes of a segment that is on its way to the nodes, and where in the result they belong.
struct Unwritten {
    segment: Arc<Sealed>,
    offset: usize,
    target: Range<usize>,
}

/// A result with the holes and the open segment filled in, and what is left to do without the lock.
struct Begun {
    bytes: Buffer,
    unwritten: Vec<Unwritten>,
    written: Vec<Span>,
}

pub struct Reader {
    array: Arc<Array>,
    log: Arc<Log>,
    store: Arc<Store>,
}

impl Reader {
    pub(super) fn new(array: &Arc<Array>, log: &Arc<Log>, store: &Arc<Store>) -> Self {
        Self { array: Arc::clone(array), log: Arc::clone(log), store: Arc::clone(store) }
    }

    /// Reads the bytes that `locate` finds, as they are in the state that it is shown.
    pub fn read(&self, mut locate: impl FnMut(&Txn) -> Result<Mapping>) -> Result<Buffer> {
        // The cleaner may move the bytes after they were located.
        let pin = self.log.retired.pin();
        let Begun { mut bytes, unwritten, written } = self.store.view(|txn| self.begin(txn, locate(txn)?))?;

        for part in unwritten {
            part.segment.read(part.offset, &mut bytes[part.target])?;
        }
        self.log.prefetcher.read(written, &mut bytes, &pin, &|id| self.written_after(id))?;
        Ok(bytes)
    }

    fn begin(&self, txn: &Txn, mapping: Mapping) -> Result<Begun> {
        let mut begun = Begun { bytes: Buffer::new(mapping.len), unwritten: Vec::new(), written: Vec::new() };
        let mut filled = 0;
        for (to, Extent { at, len }) in mapping.extents {
            let hole =
                begun.bytes.get_mut(filled..to).ok_or_else(|| Error::malformed("the extents of a file"))?;
            hole.fill(0);

            let (offset, len) = (at.offset as usize, len as usize);
            filled = to + len;
            if let Some(head) = txn.open_segment().filter(|head| head.id == at.segment) {
                head.read(offset, &mut begun.bytes[to..filled])?;
            } else if let Some(segment) = self.log.outbox.find(at.segment) {
                begun.unwritten.push(Unwritten { segment, offset, target: to..filled });
            } else {
                let geometry = self.array.view().geometry(txn.required_usage(at.segment)?.segment)?;
                begun.written.push(Span { geometry, offset, len, to });
            }
        }
        begun.bytes[filled..].fill(0);
        Ok(begun)
    }

    /// The next segment of data, if it is on the nodes.
    fn written_after(&self, id: SegmentId) -> Option<Geometry> {
        let next = self.store.view(|txn| txn.usages(id.0.saturating_add(1)..u64::MAX, 1)).ok()?.pop()?;
        let geometry = self.array.view().geometry(next.segment).ok()?;
        self.log.outbox.find(next.segment.id).is_none().then_some(geometry)
    }
}
