//! The contents of regular files.

use super::inode::{Ino, Inode};
use super::mapped::Mapped;
use super::snapshots::directory::seen;
use super::{Fs, errno, extents, reservations};
use crate::base::{Buffer, Result};
use crate::index::{Mapping, Txn};
use crate::log::space::Need;
use std::ops::Range;

pub const FILE_BYTES_MAX: u64 = i64::MAX as u64;
/// Extents that one transaction removes or looks through.
pub const EXTENT_BATCH: usize = 256;

/// What a write does beside storing its bytes.
#[derive(Clone, Copy)]
pub struct Writing {
    pub drop_privileges: bool,
    pub keep_times: bool,
    /// Whether a part that fails makes all fail, although those before it are stored.
    pub must_be_whole: bool,
}

pub fn file_range(offset: u64, len: u64) -> Result<Range<u64>> {
    offset
        .checked_add(len)
        .filter(|&end| end <= FILE_BYTES_MAX)
        .map_or(errno(libc::EFBIG), |end| Ok(offset..end))
}

/// Where a range of a file lies. It stops at the end of the file, or after about `count` extents.
fn map(txn: &Txn, ino: Ino, range: Range<u64>, count: usize) -> Result<Mapping> {
    let size = Inode::load_file(txn, ino)?.size;
    let range = range.start.min(size)..range.end.min(size);
    let found = extents::search(txn, ino, &range, count)?;
    let range = range.start..found.end;
    let place = |mapped: Mapped| {
        let mapped = mapped.clipped(&range);
        ((mapped.range.start - range.start) as usize, mapped.extent())
    };
    Ok(Mapping {
        len: (range.end - range.start) as usize,
        extents: found.extents.into_iter().map(place).collect(),
    })
}

impl Fs {
    /// Short only at the end of the file.
    pub fn read(&self, ino: Ino, offset: u64, len: usize) -> Result<Buffer> {
        self.index.last_use.set_now();
        let range = offset..offset.saturating_add(len as u64);
        let locate = |txn: &Txn, wanted: Range<u64>, count| {
            let mapping = seen(txn, ino, |txn, ino| map(txn, ino, wanted.clone(), count))?;
            if wanted == range {
                let extents = mapping.extents.iter().map(|(_, extent)| *extent);
                self.defragmenter.note_read(ino, &(offset..offset + mapping.len as u64), extents);
            }
            Ok(mapping)
        };
        self.persevere(|| self.index.reader.read_file(ino.0, range.clone(), locate))
    }

    #[cfg(test)]
    pub fn write(&self, ino: Ino, offset: u64, data: &[u8], drop_privileges: bool) -> Result<usize> {
        self.write_as(ino, offset, data, Writing { drop_privileges, keep_times: false, must_be_whole: false })
    }

    /// Returns how much was written, which is less than all only if the rest met an error.
    pub fn write_as(&self, ino: Ino, offset: u64, data: &[u8], how: Writing) -> Result<usize> {
        ino.ensure_changeable()?;
        file_range(offset, data.len() as u64)?;
        let mut written = 0;
        while written < data.len() {
            let part = &data[written..][..self.index.store.piece_len(ino.0, data.len() - written)];
            let write = || self.write_part(ino, offset + written as u64, part, how);
            let has_reserved = || self.attributes(ino).is_ok_and(|inode| inode.extra.reserved > 0);
            // What was freed in vain for new data may be enough for data that has a reservation.
            match write()
                .or_else(|error| if error.is_no_space() && has_reserved() { write() } else { Err(error) })
            {
                Ok(()) => written += part.len(),
                Err(error) if written == 0 || how.must_be_whole => return Err(error),
                Err(_) => break,
            }
        }
        Ok(written)
    }

    fn write_part(&self, ino: Ino, offset: u64, data: &[u8], how: Writing) -> Result<()> {
        let (range, now) = (offset..offset + data.len() as u64, self.now());
        let has_grown_an_extent = self.without_overhang(ino, || {
            self.change(Need::Grow, data, |txn| {
                let mut inode = Inode::load_file(txn, ino)?;
                if inode.overhang {
                    return Ok(None);
                }
                let flags = inode.extra.flags;
                if offset == inode.size { flags.ensure_may_append() } else { flags.ensure_may_alter() }?;
                reservations::release(txn, ino, &mut inode, &range, usize::MAX)?;
                let (freed, _) =
                    extents::punch(txn, ino, &(range.start..range.end.min(inode.size)), usize::MAX)?;
                let at = txn.append(ino.0, offset)?;
                let has_grown_an_extent = extents::fill_with_new(txn, ino, range.clone(), at)?;
                inode.stored = (inode.stored + data.len() as u64).saturating_sub(freed);
                inode.size = inode.size.max(range.end);
                if !how.keep_times {
                    inode.touch(now);
                }
                if how.drop_privileges {
                    inode.drop_privileges();
                }
                inode.save(txn, ino);
                Ok(Some(has_grown_an_extent))
            })
        })?;
        if offset > 0 && !has_grown_an_extent {
            self.defragmenter.note_jump(ino, &range);
        }
        Ok(())
    }

    /// An overhang is the extents that a truncation has left past the size, to be freed in steps. They
    /// would come back into view if the file grew. So `attempt` gives `None` if it finds one, and is
    /// repeated when that is gone.
    pub(super) fn without_overhang<T>(
        &self,
        ino: Ino,
        mut attempt: impl FnMut() -> Result<Option<T>>,
    ) -> Result<T> {
        loop {
            match attempt()? {
                Some(value) => return Ok(value),
                None => self.finish(ino)?,
            }
        }
    }

    /// The first offset from `offset` on that has data.
    pub fn seek_data(&self, ino: Ino, mut offset: u64) -> Result<u64> {
        let size = self.view_of(ino, Inode::load_file)?.size;
        while offset < size {
            let found = self.view_of(ino, |txn, ino| extents::search(txn, ino, &(offset..size), 16))?;
            if let Some(first) = found.extents.first() {
                return Ok(first.range.start.max(offset));
            }
            offset = found.end;
        }
        errno(libc::ENXIO)
    }

    /// The first offset from `offset` on that lies in a hole, or at the end.
    pub fn seek_hole(&self, ino: Ino, mut offset: u64) -> Result<u64> {
        let size = self.view_of(ino, Inode::load_file)?.size;
        if offset >= size {
            return errno(libc::ENXIO);
        }
        while offset < size {
            let found =
                self.view_of(ino, |txn, ino| extents::search(txn, ino, &(offset..size), EXTENT_BATCH))?;
            for mapped in &found.extents {
                if mapped.range.start > offset {
                    return Ok(offset);
                }
                offset = mapped.range.end;
            }
            if offset < found.end {
                return Ok(offset);
            }
        }
        Ok(size)
    }
}
