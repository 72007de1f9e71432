//! Directories: looking names up, listing, adding and removing them.

use super::inode::{Caller, ENTRY, Ino, Inode, NAME, TARGET, Time};
use super::{Fs, acl, errno, orphans};
use crate::base::{Error, Result};
use crate::index::{Key, Txn};
use crate::log::space::Need;
use bincode::{Decode, Encode};

pub const NAME_MAX: usize = 255;
pub const TARGET_MAX: usize = 4095;
pub const LINKS_MAX: u32 = 65_000;

/// What a name leads to. Its cookie is its place in listings, and never changes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Named {
    pub ino: Ino,
    pub cookie: u64,
}

/// What a cookie leads to.
#[derive(Encode, Decode)]
pub struct Listed {
    pub ino: Ino,
    /// The type bits of the mode, shifted down.
    pub kind: u8,
    pub name: Vec<u8>,
}

pub struct DirEntry {
    pub name: Vec<u8>,
    pub cookie: u64,
    pub ino: Ino,
    /// The type bits of the mode.
    pub kind: u32,
    /// If it was asked for.
    pub inode: Option<Inode>,
}

/// A file to be made.
#[derive(Clone, Copy, Default)]
pub struct New<'a> {
    pub mode: u32,
    pub umask: u32,
    pub owner: Caller,
    pub device: u32,
    /// For a symbolic link.
    pub target: &'a [u8],
}

pub fn is_valid_name(name: &[u8]) -> bool {
    !matches!(name, b"" | b"." | b"..") && !name.contains(&b'/') && !name.contains(&0)
}

pub fn name_key(dir: Ino, name: &[u8]) -> Result<Key> {
    match name.len() {
        ..=NAME_MAX if is_valid_name(name) => Ok(Key::named(dir.0, NAME, 0, name)),
        ..=NAME_MAX => errno(libc::EINVAL),
        _ => errno(libc::ENAMETOOLONG),
    }
}

/// The inode that a directory entry leads to must exist.
pub fn load_named(txn: &Txn, ino: Ino) -> Result<Inode> {
    Inode::find(txn, ino)?.ok_or_else(|| Error::malformed("a directory entry"))
}

/// Points `name` at `ino`. It keeps its place in listings if it has one, given as `cookie`.
pub fn attach(
    txn: &mut Txn,
    dir: Ino,
    name: &[u8],
    cookie: Option<u64>,
    ino: Ino,
    inode: &mut Inode,
    now: Time,
) -> Result<()> {
    let mut parent = Inode::load_dir(txn, dir)?;
    parent.last_cookie += u64::from(cookie.is_none());
    let cookie = cookie.unwrap_or(parent.last_cookie);
    txn.put(name_key(dir, name)?, &Named { ino, cookie });
    txn.put(
        Key::at(dir.0, ENTRY, cookie),
        &Listed { ino, kind: (inode.kind() >> 12) as u8, name: name.to_vec() },
    );
    parent.size += 1;
    if inode.is_dir() {
        parent.links = parent.links.checked_add(1).ok_or(Error::Errno(libc::EMLINK))?;
        inode.parent = dir;
    }
    parent.touch(now);
    parent.save(txn, dir);
    inode.changed = now;
    inode.save(txn, ino);
    Ok(())
}

/// Takes `name` out of its directory, and leaves the inode that it led to alone.
pub fn detach(txn: &mut Txn, dir: Ino, name: &[u8], named: Named, is_dir: bool, now: Time) -> Result<()> {
    let mut parent = Inode::load_dir(txn, dir)?;
    txn.delete(name_key(dir, name)?);
    txn.delete(Key::at(dir.0, ENTRY, named.cookie));
    parent.size = parent.size.saturating_sub(1);
    parent.links -= u32::from(is_dir);
    parent.touch(now);
    parent.save(txn, dir);
    Ok(())
}

/// Counts one name less, for a caller who expects a directory or not. Returns the inode if that was its last.
pub fn drop_link(txn: &mut Txn, ino: Ino, expect_dir: bool, now: Time) -> Result<Option<Ino>> {
    let mut inode = load_named(txn, ino)?;
    inode.links = match (expect_dir, inode.is_dir()) {
        (true, false) => return errno(libc::ENOTDIR),
        (false, true) => return errno(libc::EISDIR),
        (true, true) if inode.size > 0 => return errno(libc::ENOTEMPTY),
        (true, true) => 0,
        (false, false) => inode.links.saturating_sub(1),
    };
    inode.changed = now;
    inode.save(txn, ino);
    if inode.links == 0 {
        orphans::note(txn, ino, &inode);
    }
    Ok((inode.links == 0).then_some(ino))
}

fn ensure_free(txn: &Txn, dir: Ino, name: &[u8]) -> Result<()> {
    if txn.get::<Named>(&name_key(dir, name)?)?.is_some() { errno(libc::EEXIST) } else { Ok(()) }
}

impl Fs {
    /// Also answers `.` for any inode and `..`, which is how file handles are resolved.
    pub fn lookup(&self, dir: Ino, name: &[u8]) -> Result<(Ino, Inode)> {
        self.view(|txn| {
            let ino = match name {
                b"." => return Ok((dir, Inode::load(txn, dir)?)),
                b".." => Inode::load_dir(txn, dir)?.parent,
                _ => txn.get::<Named>(&name_key(dir, name)?)?.ok_or(Error::Errno(libc::ENOENT))?.ino,
            };
            Ok((ino, load_named(txn, ino)?))
        })
    }

    /// Up to `count` entries after the cookie `after`, oldest first. `.` and `..` have cookies 1 and 2.
    pub fn list(&self, dir: Ino, after: u64, count: usize, with_inodes: bool) -> Result<Vec<DirEntry>> {
        self.view(|txn| {
            let own = Inode::load_dir(txn, dir)?;
            let dots =
                [(".", 1, dir), ("..", 2, own.parent)].into_iter().filter(|(_, cookie, _)| *cookie > after);
            let dot = |(name, cookie, ino): (&str, u64, Ino)| DirEntry {
                name: name.into(),
                cookie,
                ino,
                kind: libc::S_IFDIR,
                inode: Some(own),
            };
            let mut entries: Vec<_> = dots.map(dot).collect();
            for (key, listed) in
                txn.list::<Listed>(&Key::onward(dir.0, ENTRY, after.max(2).saturating_add(1)), count)?
            {
                let Listed { ino, kind, name } = listed;
                if name.len() > NAME_MAX || !is_valid_name(&name) {
                    return Err(Error::malformed("a directory entry"));
                }
                let inode = with_inodes.then(|| load_named(txn, ino)).transpose()?;
                entries.push(DirEntry {
                    name,
                    cookie: key.position,
                    ino,
                    kind: u32::from(kind) << 12,
                    inode,
                });
            }
            Ok(entries)
        })
    }

    /// Makes a file of any type. Without a name it is an orphan, as for `O_TMPFILE`, and lasts
    /// until it has been held and released.
    pub fn create(&self, dir: Ino, name: Option<&[u8]>, new: New) -> Result<(Ino, Inode)> {
        if new.target.len() > TARGET_MAX {
            return errno(libc::ENAMETOOLONG);
        }
        let now = self.now();
        let make = |txn: &mut Txn| {
            let parent = Inode::load_dir(txn, dir)?;
            txn.counters.last_object += 1;
            txn.counters.objects = txn.counters.objects.saturating_add(1);
            let ino = Ino(txn.counters.last_object);
            let mut inode = Inode { device: new.device, ..Inode::new(new.mode, new.owner, now) };
            if parent.mode & libc::S_ISGID != 0 {
                inode.gid = parent.gid;
                inode.mode |= if inode.is_dir() { libc::S_ISGID } else { 0 };
            }
            if inode.kind() == libc::S_IFLNK {
                inode.size = new.target.len() as u64;
                txn.put(Key::at(ino.0, TARGET, 0), &new.target);
            } else if !acl::inherit(txn, (dir, &parent), (ino, &mut inode))? {
                inode.mode &= !(new.umask & 0o777);
            }
            if let Some(name) = name {
                ensure_free(txn, dir, name)?;
                attach(txn, dir, name, None, ino, &mut inode, now)?;
            } else {
                inode.links = 0;
                inode.save(txn, ino);
                orphans::note(txn, ino, &inode);
            }
            Ok((ino, inode))
        };
        if name.is_some() {
            self.change(Need::Grow, &[], make)
        } else {
            self.adopt(|| self.change(Need::Grow, &[], make))
        }
    }

    pub fn read_link(&self, ino: Ino) -> Result<Vec<u8>> {
        self.view(|txn| txn.get(&Key::at(ino.0, TARGET, 0))?.map_or(errno(libc::EINVAL), Ok))
    }

    pub fn link(&self, ino: Ino, dir: Ino, name: &[u8]) -> Result<Inode> {
        let now = self.now();
        self.change(Need::Grow, &[], |txn| {
            let mut inode = Inode::load(txn, ino)?;
            ensure_free(txn, dir, name)?;
            if inode.is_dir() {
                return errno(libc::EPERM);
            }
            if inode.links >= LINKS_MAX {
                return errno(libc::EMLINK);
            }
            inode.links += 1;
            if inode.links == 1 {
                orphans::note(txn, ino, &inode);
            }
            attach(txn, dir, name, None, ino, &mut inode, now)?;
            Ok(inode)
        })
    }

    /// `rmdir` if `is_dir`, and otherwise `unlink`.
    pub fn remove(&self, dir: Ino, name: &[u8], is_dir: bool) -> Result<()> {
        let now = self.now();
        let orphan = self.change(Need::Shrink, &[], |txn| {
            let named: Named = txn.get(&name_key(dir, name)?)?.ok_or(Error::Errno(libc::ENOENT))?;
            detach(txn, dir, name, named, is_dir, now)?;
            drop_link(txn, named.ino, is_dir, now)
        })?;
        self.orphaned(orphan);
        Ok(())
    }
}
