//! Storing the data of files anew: in order, and compressed as is now set.

use super::extents::{self, Extents};
use super::inode::{Ino, Inode};
use super::{Fs, Step};
use crate::base::{Error, Result};
use crate::index::{Index, Mapping, Piece, move_piece};
use crate::log::space::Need;
use std::collections::HashSet;
use std::ops::Range;
use std::path::PathBuf;

/// The paths that are named. The others are only counted.
const FAILURES_MAX: usize = 1000;

#[derive(Default)]
pub struct Rewritten {
    pub files: u64,
    pub bytes: u64,
    pub unreadable_count: u64,
    /// From the top of the walk.
    pub unreadable: Vec<PathBuf>,
}

/// Rewrites a file, or all below a directory. The bytes move as they do for the cleaner, so no time changes,
/// writes go on, and snapshots that share them still do.
pub fn rewrite(fs: &Fs, top: Ino) -> Result<Rewritten> {
    top.ensure_changeable()?;
    let (mut done, mut linked, mut outcome) = (Rewritten::default(), HashSet::new(), Ok(()));
    fs.walk(top, |path, step| {
        let result = match step {
            _ if outcome.is_err() => return false,
            Step::Enter(ino, inode)
                if inode.kind() == libc::S_IFREG && (inode.links < 2 || linked.insert(ino)) =>
            {
                rewrite_file(fs, ino, &inode)
                    .map(|bytes| (done.files, done.bytes) = (done.files + 1, done.bytes + bytes))
            }
            Step::Enter(..) | Step::Leave(..) => Ok(()),
            Step::Lost(error) => Err(error),
        };
        match result {
            // It was deleted meanwhile.
            Ok(()) | Err(Error::Errno(libc::ESTALE | libc::ENOENT)) => {}
            Err(error) if error.is_unreadable() => {
                done.unreadable_count += 1;
                done.unreadable.extend((done.unreadable.len() < FAILURES_MAX).then(|| path.to_owned()));
            }
            Err(error) => outcome = Err(error),
        }
        true
    });
    outcome.and_then(|()| fs.sync()).map(|()| done)
}

/// Returns the bytes that it has moved.
fn rewrite_file(fs: &Fs, ino: Ino, inode: &Inode) -> Result<u64> {
    let (step, mut offset, mut moved) = (fs.index.store.data_bytes_max() as u64, 0, 0);
    while offset < inode.size {
        let start = match fs.seek_data(ino, offset) {
            Err(Error::Errno(libc::ENXIO)) => break,
            start => start?,
        };
        offset = start.saturating_add(step);

        for (piece, copy) in fs.persevere(|| read_pieces(&fs.index, ino, &(start..offset)))? {
            let make_room = || fs.make_room(Need::Alter, piece.len.into());
            fs.index.last_use.set_now();
            fs.mender.catch_up();
            fs.persevere(|| {
                fs.index.writer.change(Need::Alter, &copy, make_room, |txn| move_piece::<Extents>(txn, piece))
            })?;
            moved += u64::from(piece.len);
        }
    }
    Ok(moved)
}

/// What a file has in `range`, in order, with copies of the bytes.
pub(super) fn read_pieces(index: &Index, ino: Ino, range: &Range<u64>) -> Result<Vec<(Piece, Vec<u8>)>> {
    let (mut pieces, offset_of) = (Vec::new(), |position: u64| (position - range.start) as usize);
    let bytes = index.reader.read(|txn| {
        let found = extents::overlapping(txn, ino, range, usize::MAX)?;
        let parts: Vec<_> = found.iter().map(|mapped| mapped.clipped(range)).collect();
        pieces = parts.iter().map(|mapped| mapped.piece(ino.0)).collect();
        let extents = parts.iter().map(|mapped| (offset_of(mapped.range.start), mapped.extent())).collect();
        Ok(Mapping { len: parts.last().map_or(0, |last| offset_of(last.range.end)), extents })
    })?;
    let with_copy = |piece: Piece| (piece, bytes[offset_of(piece.position)..][..piece.len as usize].to_vec());
    Ok(pieces.into_iter().map(with_copy).collect())
}
