//! `fallocate`: punching holes, and setting space aside for the first write into them.

use super::file::{EXTENT_BATCH, file_range};
use super::inode::{Ino, Inode};
use super::{Fs, extents, reservations};
use crate::base::{Error, Result};
use crate::index::Txn;
use crate::log::space::Need;
use std::ops::Range;

#[derive(Clone, Copy, Debug, Default)]
pub struct Allocation {
    /// Whether the range reads as zeros afterwards.
    pub clear: bool,
    /// Whether space is set aside for its holes.
    pub reserve: bool,
    pub keep_size: bool,
}

impl Fs {
    pub fn allocate(&self, ino: Ino, offset: u64, len: u64, how: Allocation) -> Result<()> {
        ino.ensure_changeable()?;
        let range = file_range(offset, len)?;
        if how.reserve {
            self.snapshots.finish_restore()?;
            // Before anything is changed, so that a refusal leaves the file as it was.
            self.make_room_to_reserve(ino, &range)?;
        }
        if how.clear {
            self.in_steps(ino, &range, how, Need::Shrink, |txn, inode, rest| {
                let (freed, extents_rest) = extents::punch(txn, ino, rest, EXTENT_BATCH)?;
                inode.stored = inode.stored.saturating_sub(freed);
                if how.reserve {
                    return Ok(extents_rest);
                }
                let reserved_rest = reservations::release(txn, ino, inode, rest, EXTENT_BATCH)?;
                Ok(extents_rest.into_iter().chain(reserved_rest).min())
            })?;
        }
        if !how.reserve {
            return Ok(());
        }
        match self.reserve(ino, &range, how) {
            // The range is zeros by now. After an error the kernel would go on showing its old pages.
            Err(error) if how.clear && error.is_no_space() => Ok(()),
            result => result,
        }
    }

    fn reserve(&self, ino: Ino, range: &Range<u64>, how: Allocation) -> Result<()> {
        if how.clear {
            self.make_room_to_reserve(ino, range)?;
        }
        self.in_steps(ino, range, how, Need::Alter, |txn, inode, rest| {
            let (gaps, next) = reservations::gaps(txn, ino, rest, EXTENT_BATCH)?;
            for gap in &gaps {
                reservations::add(txn, ino, inode, gap)?;
            }
            Ok(next)
        })
    }

    fn make_room_to_reserve(&self, ino: Ino, range: &Range<u64>) -> Result<()> {
        let (mut bytes, mut from) = (0, Some(range.start));
        while let Some(start) = from {
            let (gaps, next) = self.view(|txn| {
                Inode::load_file(txn, ino)?.extra.flags.ensure_may_append()?;
                reservations::gaps(txn, ino, &(start..range.end), EXTENT_BATCH)
            })?;
            bytes += gaps.iter().map(reservations::len).sum::<u64>();
            from = next;
        }

        let (cost, budget) = (self.index.store.reservation_cost(bytes), || self.index.store.budget());
        if cost == 0 || budget().admits(Need::Grow, cost) {
            return Ok(());
        }
        // The cleaner is not set to work for what cannot fit.
        let may_fit = || cost <= budget().available();
        if (may_fit() || self.await_deletions() && may_fit()) && self.make_room(Need::Grow, cost)? {
            return Ok(());
        }
        Err(Error::NO_SPACE)
    }

    /// Runs `step` on what is left of `range`, in one transaction each, until it returns no offset to go on at.
    fn in_steps(
        &self,
        ino: Ino,
        range: &Range<u64>,
        how: Allocation,
        need: Need,
        step: impl Fn(&mut Txn, &mut Inode, &Range<u64>) -> Result<Option<u64>>,
    ) -> Result<()> {
        let (now, mut from) = (self.now(), Some(range.start));
        while let Some(start) = from {
            from = self.without_overhang(ino, || {
                self.change(need, &[], |txn| {
                    let mut inode = Inode::load_file(txn, ino)?;
                    if inode.overhang {
                        return Ok(None);
                    }
                    let flags = inode.extra.flags;
                    if how.clear { flags.ensure_may_alter() } else { flags.ensure_may_append() }?;

                    let next = step(txn, &mut inode, &(start..range.end))?;
                    if !how.keep_size && next.is_none() {
                        inode.size = inode.size.max(range.end);
                    }
                    inode.touch(now);
                    inode.save(txn, ino);
                    Ok(Some(next))
                })
            })?;
        }
        Ok(())
    }
}
