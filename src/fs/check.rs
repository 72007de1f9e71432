//! Checking that the index describes a sound filesystem. Nothing may change it meanwhile.

use super::Extents;
use super::inode::{ENTRY, EXTENT, INODE, Ino, Inode, NAME, PENDING, RESERVED};
use super::mapped::Mapped;
use super::names::{Listed, Named, load_named, name_key};
use super::snapshots::tables;
use super::{Fs, Step};
use crate::array::SegmentId;
use crate::base::{Result, wire};
use crate::index::history::keys;
use crate::index::{Key, Mover, Txn, VOLUME};
use std::collections::BTreeMap;

const PROBLEMS_MAX: usize = 100;

/// What the keys of one object add up to.
#[derive(Default)]
struct Tally {
    ino: Ino,
    inode: Option<Inode>,
    stored: u64,
    extents_end: u64,
    reserved: u64,
    names: u64,
    entries: u64,
    subdirectories: u64,
}

#[derive(Default)]
struct Check {
    problems: Vec<String>,
    /// Sums a hash of each inode once per link, less once per entry. It checks all link counts in
    /// constant memory.
    link_balance: u64,
    objects: u64,
    named_directories: u64,
    reserved: u64,
    tally: Tally,
}

fn weight(ino: Ino) -> u64 {
    wire::salt([ino.0, 0, 0, 0])
}

impl Fs {
    /// Returns what is wrong. Fails if a part of the index cannot be read.
    pub fn check(&self) -> Result<Vec<String>> {
        let store = &self.index.store;
        if !store.gaps().is_empty() {
            return Err(crate::index::Gaps::error());
        }
        // In the middle of a restore the files do not agree with each other, and are not what is seen.
        let mut problems =
            if store.snapshots().restoring.is_some() { Vec::new() } else { self.check_files()? };
        if !tables::are_right(store)? {
            problems.push("the totals of what snapshots hold are wrong".to_owned());
        }

        let mut referenced: BTreeMap<SegmentId, u64> = BTreeMap::new();
        store.scan_known(&Key::all(), |key, value| {
            if let Some(piece) = Extents::piece_of(key, value) {
                *referenced.entry(piece.at.segment).or_default() += u64::from(piece.len);
            }
            Ok(())
        })?;
        problems.extend(crate::index::verify(&self.index, referenced)?);
        problems.truncate(PROBLEMS_MAX);
        Ok(problems)
    }

    fn check_files(&self) -> Result<Vec<String>> {
        let mut check = Check::default();
        self.index.store.scan_known(&keys::files_from(Ino::ROOT.0), |key, _| check.visit(self, key))?;
        check.close_object(self)?;

        let mut reached = 0;
        self.walk(Ino::ROOT, |_, step| {
            reached += u64::from(matches!(step, Step::Leave(..)));
            true
        });
        let (objects, reserved) =
            self.index.store.view(|txn| Ok((txn.counters.objects, txn.counters.extra.reserved)))?;
        check.tally.ino = Ino::ROOT;
        check.expect(reached == check.named_directories, "does not lead to all directories");
        check.expect(check.link_balance == 0, "leads to files whose link counts are wrong");
        check.expect(check.objects == objects, "leads to another number of files than is recorded");
        check
            .expect(check.reserved == reserved, "leads to another amount of reserved space than is recorded");

        Ok(check.problems)
    }
}

impl Check {
    fn expect(&mut self, holds: bool, otherwise: &str) {
        if !holds && self.problems.len() < PROBLEMS_MAX {
            self.problems.push(format!("inode {} {otherwise}", self.tally.ino.0));
        }
    }

    fn visit(&mut self, fs: &Fs, key: &Key) -> Result<()> {
        let ino = Ino(key.object);
        if ino != self.tally.ino {
            self.close_object(fs)?;
            self.tally = Tally { ino, ..Tally::default() };
        }
        match key.kind {
            INODE => self.tally.inode = fs.index.store.view(|txn| Inode::find(txn, ino))?,
            EXTENT => {
                let Some(extent) = fs.index.store.view(|txn| txn.get(key))? else { return Ok(()) };
                let mapped = Mapped::from_entry(key.position, extent)?;
                self.expect(mapped.range.start >= self.tally.extents_end, "has extents that overlap");
                self.tally.extents_end = mapped.range.end;
                self.tally.stored += mapped.len();
            }
            RESERVED => {
                let len = fs.index.store.view(|txn| txn.get::<u64>(key))?.unwrap_or(0);
                self.tally.reserved = self.tally.reserved.saturating_add(len);
                self.reserved = self.reserved.saturating_add(len);
            }
            NAME => self.tally.names += 1,
            ENTRY => {
                let Some((child, inode, agrees)) = fs.index.store.view(|txn| entry(txn, key))? else {
                    return Ok(());
                };
                self.expect(agrees, "has an entry that disagrees with its name or its inode");
                self.tally.entries += 1;
                self.tally.subdirectories += u64::from(inode.is_dir());
                self.link_balance = self.link_balance.wrapping_sub(weight(child));
            }
            _ => {}
        }
        Ok(())
    }

    fn close_object(&mut self, fs: &Fs) -> Result<()> {
        let Tally { ino, inode, stored, extents_end, reserved, names, entries, subdirectories } = self.tally;
        let Some(inode) = inode else {
            self.expect(ino.0 == 0, "does not exist, but parts of it do");
            return Ok(());
        };
        let (pending, last) = fs.index.store.view(|txn| {
            Ok((txn.get::<()>(&Key::at(VOLUME, PENDING, ino.0))?.is_some(), txn.counters.last_object))
        })?;
        self.objects += 1;
        self.expect(ino.0 <= last, "has a number that will be given out again");
        self.expect(
            pending == (inode.links == 0 || inode.overhang),
            "is wrongly listed for deletion, or not listed",
        );
        self.expect(stored == inode.stored, "records a wrong amount of data");
        self.expect(reserved == inode.extra.reserved, "records a wrong amount of reserved space");
        self.expect(extents_end <= inode.size || inode.overhang, "has data past its end");
        self.expect(
            names == entries && entries == if inode.is_dir() { inode.size } else { 0 },
            "has a wrong number of entries",
        );
        let mut names = u64::from(inode.links);
        if inode.is_dir() && inode.links > 0 {
            self.expect(names == 2 + subdirectories, "has a wrong link count");
            self.named_directories += 1;
            names = u64::from(ino != Ino::ROOT);
        }
        self.link_balance = self.link_balance.wrapping_add(weight(ino).wrapping_mul(names));
        Ok(())
    }
}

/// What an entry leads to, and whether all that is recorded of it agrees.
fn entry(txn: &Txn, key: &Key) -> Result<Option<(Ino, Inode, bool)>> {
    let Some(listed) = txn.get::<Listed>(key)? else { return Ok(None) };
    let inode = load_named(txn, listed.ino)?;
    let agrees = txn.get(&name_key(Ino(key.object), &listed.name)?)?
        == Some(Named { ino: listed.ino, cookie: key.position })
        && u32::from(listed.kind) << 12 == inode.kind()
        && (!inode.is_dir() || inode.parent.0 == key.object);
    Ok(Some((listed.ino, inode, agrees)))
}
