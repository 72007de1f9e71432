//! Making entries and inodes agree: each entry leads to a file, and each file has as many as it says.

use super::objects::make_stand_in;
use super::{Round, Stale};
use crate::base::{Error, Result, wire};
use crate::fs::inode::{ENTRY, INODE, Ino, Inode, STAND_IN};
use crate::fs::names::Listed;
use crate::fs::rename::ensure_outside;
use crate::index::Key;
use crate::index::history::keys::files_from;
use std::ops::Range;

/// Files whose names are counted in one pass over the index. It bounds the memory.
const FILES_AT_ONCE: usize = if cfg!(test) { 2000 } else { 1 << 20 };

struct File {
    ino: Ino,
    /// Set for a directory.
    parent: Option<Ino>,
    kind: u32,
    links: u32,
    names: u32,
}

/// An entry for a directory that says it lies in another.
struct Rival {
    dir: Ino,
    cookie: u64,
    listed: Listed,
}

pub fn mend_all(round: &mut Round) -> Result<()> {
    // Each file must be in order by itself first.
    let mut from = if round.changed { u64::MAX } else { 0 };
    while from < u64::MAX {
        let (mut files, inos) = next_files(round, from)?;
        from = inos.end;
        for rival in count_names(round, &mut files, &inos)? {
            resolve(round, &mut files, &rival)?;
        }
        for file in files.iter().filter(|file| file.ino != Ino::ROOT && file.links > 0) {
            match_links(round, file)?;
        }
    }
    Ok(())
}

/// The files from the number `from` on, and the range of numbers that they are all the files of.
fn next_files(round: &Round, from: u64) -> Result<(Vec<File>, Range<u64>)> {
    let mut files = Vec::new();
    let keys = files_from(from.max(Ino::ROOT.0));
    let is_all = round.mending.store().scan_known_while(&keys, |key, value| {
        if key.kind == INODE || key.kind == STAND_IN {
            let inode = Inode::decode(value)?;
            let parent = inode.is_dir().then_some(inode.parent);
            files.push(File {
                ino: Ino(key.object),
                parent,
                kind: inode.kind(),
                links: inode.links,
                names: 0,
            });
        }
        Ok(files.len() < FILES_AT_ONCE)
    })?;
    let end = files.last().filter(|_| !is_all).map_or(u64::MAX, |last| last.ino.0.saturating_add(1));
    Ok((files, from..end))
}

fn find(files: &mut [File], ino: Ino) -> Option<&mut File> {
    let index = files.binary_search_by_key(&ino, |file| file.ino).ok()?;
    files.get_mut(index)
}

/// Goes through all entries that lead to `inos`.
fn count_names(round: &mut Round, files: &mut [File], inos: &Range<u64>) -> Result<Vec<Rival>> {
    let (store, mut rivals) = (round.mending.store(), Vec::new());
    store.scan_known(&files_from(Ino::ROOT.0), |key, value| {
        if key.kind != ENTRY {
            return Ok(());
        }
        let (dir, cookie) = (Ino(key.object), key.position);
        let mut listed: Listed = wire::decode(value, "a directory entry")?;
        if !inos.contains(&listed.ino.0) || listed.ino == Ino::MARKER {
            return Ok(());
        }
        if let Some(file) = find(files, listed.ino).filter(|file| file.kind != listed.mode()) {
            // The entry was made from a name while the inode was lost.
            listed = Listed::new(listed.ino, file.kind, &listed.name);
            round.changed = true;
            round.mending.change(|txn| {
                txn.recover(key.clone(), &wire::encode(&listed));
                Ok(())
            })?;
        }
        match find(files, listed.ino) {
            None => without_inode(round, dir, cookie, &listed)?,
            // It was deleted under another name while this one was lost.
            Some(file) if file.links == 0 => round.remove_entry(dir, cookie, &listed)?,
            Some(file) if file.parent.is_some_and(|parent| parent != dir) => {
                rivals.push(Rival { dir, cookie, listed });
            }
            Some(file) => file.names = file.names.saturating_add(1),
        }
        Ok(())
    })?;
    Ok(rivals)
}

fn without_inode(round: &mut Round, dir: Ino, cookie: u64, listed: &Listed) -> Result<()> {
    let store = round.mending.store();
    if store.view(|txn| Inode::find_known(txn, listed.ino))?.is_some() {
        // It has got a stand-in since the files were listed.
        Ok(())
    } else if !store.gaps().contains(&Key::at(listed.ino.0, INODE, 0)) {
        round.remove_entry(dir, cookie, listed)
    } else if listed.is_dir() {
        make_stand_in(round, listed.ino, dir)
    } else {
        round.damaged += 1;
        Ok(())
    }
}

/// A directory gets its old name back, unless the user has given it a new one.
fn resolve(round: &mut Round, files: &mut [File], rival: &Rival) -> Result<()> {
    let Rival { dir, cookie, ref listed } = *rival;
    let Some(file) = find(files, listed.ino) else { return Ok(()) };
    let inside_itself = round.mending.store().view(|txn| match ensure_outside(txn, file.ino, dir) {
        Err(Error::PageWanted) => Err(Error::PageWanted),
        // The way up may end early, at a directory whose own name is lost.
        result => Ok(matches!(result, Err(Error::Errno(libc::EINVAL)))),
    })?;
    if inside_itself || file.names > 0 && !round.disown(file.ino)? {
        return round.remove_entry(dir, cookie, listed);
    }
    (file.names, round.changed) = (1, true);
    round.tell_kernel(Stale::Inode(file.ino));
    round.mending.change(|txn| {
        Inode { parent: dir, ..Inode::load(txn, file.ino)? }.save(txn, file.ino);
        Ok(())
    })
}

fn match_links(round: &mut Round, file: &File) -> Result<()> {
    if file.names == 0 {
        return round.adopt(file.ino);
    }
    if file.parent.is_some() || file.names == file.links {
        return Ok(());
    }
    let mut links = file.names;
    if file.names > file.links {
        links -= u32::from(round.disown(file.ino)?);
    } else if round.mending.store().gaps().overlaps(&files_from(Ino::ROOT.0)) {
        // The other names may come back.
        return Ok(());
    }
    round.tell_kernel(Stale::Inode(file.ino));
    round.mending.change(|txn| {
        Inode { links, ..Inode::load(txn, file.ino)? }.save(txn, file.ino);
        Ok(())
    })
}
