//! The simplest filesystem that could be right, and random operations to run on it and on the real one.

use super::below;
use crate::base::{Error, Result};
use crate::fs::{Allocation, Fs, Ino, Naming, New, Rename, SetAttributes, Step};
use crate::index::{Era, Snapshot};
use crate::log::Compression;
use fastrand::Rng;
use libc::{
    EEXIST, EINVAL, EISDIR, ENODATA, ENOENT, ENOTDIR, ENOTEMPTY, EPERM, S_IFDIR, S_IFLNK, S_IFMT, S_IFREG,
};
use std::collections::BTreeMap;
use std::rc::Rc;

type Name = Vec<u8>;
type Place = (Ino, Name);

#[derive(Clone, Default, PartialEq, Eq)]
pub struct File {
    mode: u32,
    /// Or the target of a link.
    data: Rc<Vec<u8>>,
    pub entries: BTreeMap<Name, Ino>,
    xattrs: Rc<BTreeMap<Name, Vec<u8>>>,
}

pub type Files = BTreeMap<Ino, File>;

/// The files that have a name, and those of each snapshot.
#[derive(Clone, PartialEq, Eq)]
pub struct Model(pub Files, pub BTreeMap<Era, Rc<Files>>);

#[derive(Debug)]
pub enum Op {
    Create(Place, u32),
    Link(Ino, Place),
    Remove(Place, bool),
    Rename(Place, Place, Rename),
    /// Offset, length and the seed of the bytes.
    Write(Ino, usize, usize, u64),
    Truncate(Ino, usize),
    Punch(Ino, usize, usize),
    Reserve(Ino, usize, usize),
    Chmod(Ino, u32),
    Xattr(Ino, Name, Option<usize>),
    Snapshot,
    DeleteSnapshot(Era),
    /// It is only begun. The next change or the background finishes it.
    Restore(Era),
    Compress(Compression),
    Rewrite(Ino),
}

fn bytes(len: usize, seed: u64) -> Vec<u8> {
    let mut bytes = vec![0; len];
    Rng::with_seed(seed).fill(&mut bytes);
    // Half of all writes can be compressed.
    if seed.is_multiple_of(2) {
        (0..len).filter(|at| at % 16 >= 4).for_each(|at| bytes[at] = bytes[at / 16 * 16]);
    }
    bytes
}

impl Op {
    fn places(&self) -> Vec<&Place> {
        match self {
            Self::Create(place, _) | Self::Link(_, place) | Self::Remove(place, _) => vec![place],
            Self::Rename(from, to, _) => vec![from, to],
            _ => Vec::new(),
        }
    }

    /// An inode whose time of change it sets.
    pub fn witness(&self) -> Ino {
        match self {
            Self::Create((ino, _), _)
            | Self::Remove((ino, _), _)
            | Self::Rename((ino, _), ..)
            | Self::Link(ino, _)
            | Self::Write(ino, ..)
            | Self::Truncate(ino, _)
            | Self::Punch(ino, ..)
            | Self::Reserve(ino, ..)
            | Self::Chmod(ino, _)
            | Self::Rewrite(ino)
            | Self::Xattr(ino, ..) => *ino,
            Self::Snapshot | Self::DeleteSnapshot(_) | Self::Restore(_) | Self::Compress(_) => Ino::SNAPDIR,
        }
    }

    /// Returns the inode that it made, if any, or the era of the snapshot.
    pub fn run(&self, fs: &Fs) -> Result<Ino> {
        match self {
            Self::Create((dir, name), mode) => {
                let target = if *mode & S_IFMT == S_IFLNK { &name[..] } else { &[] };
                return Ok(fs.create(*dir, Some(name), New { mode: *mode, target, ..New::default() })?.0);
            }
            Self::Link(ino, (dir, name)) => drop(fs.link(*ino, *dir, name)?),
            Self::Remove((dir, name), is_dir) => fs.remove(*dir, name, *is_dir)?,
            Self::Rename(from, to, how) => fs.rename((from.0, &from.1), (to.0, &to.1), *how)?,
            Self::Write(ino, at, len, seed) => {
                assert_eq!(fs.write(*ino, *at as u64, &bytes(*len, *seed), false)?, *len);
            }
            Self::Truncate(ino, size) => drop(
                fs.set_attributes(*ino, SetAttributes { size: Some(*size as u64), ..Default::default() })?,
            ),
            Self::Punch(ino, at, len) => fs.allocate(
                *ino,
                *at as u64,
                *len as u64,
                Allocation { clear: true, keep_size: true, reserve: false },
            )?,
            Self::Reserve(ino, at, len) => fs.allocate(
                *ino,
                *at as u64,
                *len as u64,
                Allocation { clear: false, keep_size: true, reserve: true },
            )?,
            Self::Chmod(ino, mode) => fs
                .set_attributes(*ino, SetAttributes { mode: Some(*mode), ..Default::default() })
                .map(drop)?,
            Self::Xattr(ino, name, len) => {
                fs.set_xattr(*ino, name, len.map(|len| bytes(len, 1)).as_deref(), 0, false)?;
            }
            Self::Compress(setting) => fs.set_compression(*setting)?,
            Self::Rewrite(ino) => drop(crate::fs::rewrite(fs, *ino)?),
            Self::Snapshot | Self::DeleteSnapshot(_) | Self::Restore(_) => return self.run_on_snapshots(fs),
        }
        Ok(Ino(0))
    }

    /// It has happened even if its commit fails.
    fn run_on_snapshots(&self, fs: &Fs) -> Result<Ino> {
        let before = fs.snapshots.current();
        let name = |era: &Era| before.get(*era).map(|snapshot| snapshot.name.clone()).unwrap_or_default();
        let result = match self {
            Self::DeleteSnapshot(era) => fs.snapshots.delete(&[name(era)]),
            Self::Restore(era) => fs.snapshots.begin_restore(&name(era)).map(drop),
            _ => fs.take_snapshot(Naming::ByTime).map(drop),
        };
        let after = fs.snapshots.current();
        match result {
            Err(error) if after.changed_at == before.changed_at => Err(error),
            _ => Ok(Ino(after.newest().map_or(0, |newest| newest.era))),
        }
    }
}

impl Model {
    /// Reads a whole filesystem.
    pub fn of(fs: &Fs) -> Result<Self> {
        let read = |snapshot: &Snapshot| {
            Ok((snapshot.era, Self::files(fs, Ino::ROOT.in_snapshot(snapshot.era))?.into()))
        };
        Ok(Self(
            Self::files(fs, Ino::ROOT)?,
            fs.snapshots.current().all().iter().map(read).collect::<Result<_>>()?,
        ))
    }

    /// Those of a snapshot get the numbers that they had in the present.
    pub fn files(fs: &Fs, top: Ino) -> Result<Files> {
        let (mut files, mut outcome) = (BTreeMap::new(), Ok(()));
        fs.walk(top, |_, step| {
            let file = match step {
                Step::Enter(ino, _) => {
                    Self::read(fs, ino).map(|file| drop(files.insert(ino.split().1, file)))
                }
                Step::Leave(..) => Ok(()),
                Step::Lost(error) => Err(error),
            };
            outcome = std::mem::replace(&mut outcome, Ok(())).and(file);
            outcome.is_ok()
        });
        outcome.map(|()| files)
    }

    pub fn read(fs: &Fs, ino: Ino) -> Result<File> {
        let inode = fs.attributes(ino)?;
        let xattrs = fs.xattr_names(ino)?.into_iter().map(|name| Ok((name.to_vec(), fs.xattr(ino, &name)?)));
        let mut file =
            File { mode: inode.mode, xattrs: Rc::new(xattrs.collect::<Result<_>>()?), ..File::default() };
        match inode.kind() {
            S_IFDIR => {
                file.entries = fs
                    .list(ino, 2, usize::MAX, true)?
                    .into_iter()
                    .map(|e| (e.name, e.ino.split().1))
                    .collect();
            }
            S_IFLNK => file.data = Rc::new(fs.read_link(ino)?),
            _ => file.data = Rc::new(fs.read(ino, 0, 2 << 20)?.to_vec()),
        }
        Ok(file)
    }

    /// In words, for a test that fails.
    pub fn differences(&self, other: &Self) -> Vec<String> {
        let describe = |file: Option<&File>| {
            file.map(|file| {
                let entries: Vec<_> =
                    file.entries.iter().map(|(name, ino)| (name[0] as char, ino.0)).collect();
                format!(
                    "{:o}, {} bytes, {} attributes, {entries:?}",
                    file.mode,
                    file.data.len(),
                    file.xattrs.len()
                )
            })
        };
        let inos: std::collections::BTreeSet<_> = self.0.keys().chain(other.0.keys()).collect();
        let differing = inos.into_iter().filter(|ino| self.0.get(ino) != other.0.get(ino));
        differing
            .map(|ino| format!("{ino:?}: {:?} / {:?}", describe(self.0.get(ino)), describe(other.0.get(ino))))
            .chain(
                (self.1 != other.1).then(|| format!("snapshots {:?} / {:?}", self.1.keys(), other.1.keys())),
            )
            .collect()
    }

    pub fn is_dir(&self, ino: Ino) -> bool {
        self.0[&ino].mode & S_IFMT == S_IFDIR
    }

    /// The files and directories that `op` works on.
    pub fn files_of(&self, op: &Op) -> Vec<Ino> {
        let named = |(dir, name): &Place| [Some(*dir), self.0[dir].entries.get(name).copied()];
        op.places().into_iter().flat_map(named).flatten().chain([op.witness()]).collect()
    }

    /// Whether the names in `op` lead to the same files in a damaged filesystem as here.
    pub fn is_in_reach(&self, fs: &Fs, op: &Op) -> bool {
        op.places().into_iter().all(|(dir, name)| {
            let found = match fs.lookup(*dir, name) {
                Ok((ino, _)) => Some(ino),
                Err(_) => fs.lookup_lost(*dir, name).ok().flatten().map(|(ino, _)| ino),
            };
            found == self.0[dir].entries.get(name).copied()
        })
    }

    /// One on snapshots or on compression.
    pub fn random_feature_op(&self, rng: &mut Rng) -> Op {
        const SNAPSHOTS_MAX: usize = 5;
        match rng.choice(self.1.keys()) {
            _ if rng.u32(..6) == 0 => {
                Op::Compress(rng.choice([Compression::Off, Compression::Lz4, Compression::ZSTD]).unwrap())
            }
            _ if rng.u32(..8) == 0 => Op::Rewrite(*rng.choice(self.0.keys()).unwrap()),
            Some(&era) if rng.usize(..SNAPSHOTS_MAX) < self.1.len() => Op::DeleteSnapshot(era),
            Some(&era) if rng.u32(..3) == 0 => Op::Restore(era),
            _ => Op::Snapshot,
        }
    }

    /// `greedy` makes it write much and delete little, to fill the volume.
    pub fn random_op(&self, rng: &mut Rng, write_max: usize, greedy: bool) -> Op {
        let of_kind = |rng: &mut Rng, kind: u32| {
            rng.choice(
                self.0
                    .iter()
                    .filter(|(_, file)| file.mode & S_IFMT == kind)
                    .map(|(ino, _)| *ino)
                    .collect::<Vec<_>>(),
            )
        };
        let place = |rng: &mut Rng, taken: f64| {
            let dir = of_kind(rng, S_IFDIR).unwrap();
            let existing = rng.choice(self.0[&dir].entries.keys()).filter(|_| rng.f64() < taken).cloned();
            (dir, existing.unwrap_or_else(|| vec![rng.u8(b'a'..=b'z'); [1, 30, 255][rng.usize(..3)]]))
        };
        let any = *rng.choice(self.0.keys()).unwrap();
        let offset = |rng: &mut Rng| below(rng, &[100, 20_000, 200_000]);
        match (rng.u32(..if greedy { 200 } else { 100 }), of_kind(rng, S_IFREG)) {
            (0..12, _) | (_, None) => Op::Create(place(rng, 0.1), S_IFREG | 0o644),
            (12..16, _) => Op::Create(place(rng, 0.1), [S_IFDIR | 0o755, S_IFLNK | 0o777][rng.usize(..2)]),
            (16..19, _) => Op::Link(any, place(rng, 0.1)),
            (19..31, _) => Op::Remove(place(rng, 0.95), rng.u32(..4) == 0),
            (31..40, _) => {
                let how =
                    [Rename::Replace, Rename::Replace, Rename::NoReplace, Rename::Exchange][rng.usize(..4)];
                Op::Rename(place(rng, 0.95), place(rng, 0.5), how)
            }
            (40..45, Some(file)) => Op::Truncate(file, offset(rng)),
            (45, Some(file)) => Op::Reserve(file, offset(rng), 1 + offset(rng)),
            (46..49, Some(file)) => Op::Punch(file, offset(rng), 1 + offset(rng)),
            (49..51, _) => Op::Chmod(any, rng.u32(..0o1000)),
            (51..58, _) => Op::Xattr(
                any,
                format!("user.{}", rng.u8(..3)).into(),
                rng.choice([0, 30, 3000, 4000, 9000, 1]).filter(|&len| len != 1),
            ),
            (58..100, Some(file)) => {
                Op::Write(file, offset(rng), 1 + below(rng, &[50, 5000, write_max]), rng.u64(..))
            }
            (_, Some(file)) => Op::Write(file, rng.usize(..900_000), write_max, rng.u64(..)),
        }
    }

    /// The state after `op`, which made the inode `made`, or else the error that it must give.
    pub fn after(&self, op: &Op, made: Ino) -> Result<Self, i32> {
        let mut next = self.clone();
        let find = |(dir, name): &Place| self.0[dir].entries.get(name).copied();
        let mut edit = |ino: &Ino, edit: &mut dyn FnMut(&mut File)| edit(next.0.entry(*ino).or_default());
        let mut set = |(dir, name): &Place, ino: Option<Ino>| {
            edit(dir, &mut |dir| {
                dir.entries.remove(name);
                dir.entries.extend(ino.map(|ino| (name.clone(), ino)));
            });
        };
        match op {
            Op::Create(place, _) | Op::Link(_, place) if find(place).is_some() => return Err(EEXIST),
            Op::Create(place, mode) => {
                set(place, Some(made));
                let data = Rc::new(if mode & S_IFMT == S_IFLNK { place.1.clone() } else { Vec::new() });
                next.0.insert(made, File { mode: *mode, data, ..File::default() });
            }
            Op::Link(ino, _) if self.is_dir(*ino) => return Err(EPERM),
            Op::Link(ino, place) => set(place, Some(*ino)),
            Op::Remove(place, is_dir) => {
                self.ensure_removable(find(place).ok_or(ENOENT)?, *is_dir)?;
                set(place, None);
            }
            Op::Rename(from, to, how) => {
                let (source, target) = (find(from).ok_or(ENOENT)?, find(to));
                match (how, target) {
                    (Rename::NoReplace, Some(_)) => return Err(EEXIST),
                    (Rename::Exchange, None) => return Err(ENOENT),
                    (_, Some(target)) if target == source => return Ok(next),
                    _ if self.contains(source, to.0) => return Err(EINVAL),
                    (Rename::Exchange, Some(target)) if self.contains(target, from.0) => return Err(EINVAL),
                    (Rename::Replace, Some(target)) => self.ensure_removable(target, self.is_dir(source))?,
                    _ => {}
                }
                set(from, target.filter(|_| *how == Rename::Exchange));
                set(to, Some(source));
            }
            Op::Write(ino, at, len, seed) => edit(ino, &mut |file| {
                let data = Rc::make_mut(&mut file.data);
                data.resize(data.len().max(at + len), 0);
                data[*at..at + len].copy_from_slice(&bytes(*len, *seed));
            }),
            Op::Truncate(ino, size) => edit(ino, &mut |file| Rc::make_mut(&mut file.data).resize(*size, 0)),
            Op::Punch(ino, at, len) => edit(ino, &mut |file| {
                Rc::make_mut(&mut file.data).iter_mut().skip(*at).take(*len).for_each(|b| *b = 0);
            }),
            Op::Reserve(ino, ..) => edit(ino, &mut |_| ()),
            Op::Chmod(ino, mode) => edit(ino, &mut |file| file.mode = file.mode & S_IFMT | mode),
            Op::Xattr(ino, name, None) if !self.0[ino].xattrs.contains_key(name) => return Err(ENODATA),
            Op::Xattr(ino, name, len) => edit(ino, &mut |file| {
                Rc::make_mut(&mut file.xattrs).remove(name);
                Rc::make_mut(&mut file.xattrs).extend(len.map(|len| (name.clone(), bytes(len, 1))));
            }),
            Op::Compress(_) | Op::Rewrite(_) => {}
            Op::Snapshot => drop(next.1.insert(made.0, self.0.clone().into())),
            Op::DeleteSnapshot(era) => drop(next.1.remove(era)),
            Op::Restore(era) => {
                next.1.insert(made.0, self.0.clone().into());
                next.0.clone_from(&self.1[era]);
            }
        }
        let named: Vec<Ino> = next.0.values().flat_map(|file| file.entries.values().copied()).collect();
        next.0.retain(|ino, _| *ino == Ino::ROOT || named.contains(ino));
        Ok(next)
    }

    fn contains(&self, top: Ino, ino: Ino) -> bool {
        top == ino || self.0[&top].entries.values().any(|&child| self.contains(child, ino))
    }

    fn ensure_removable(&self, ino: Ino, as_dir: bool) -> Result<(), i32> {
        match (as_dir, self.is_dir(ino)) {
            (true, false) => Err(ENOTDIR),
            (false, true) => Err(EISDIR),
            _ if !self.0[&ino].entries.is_empty() => Err(ENOTEMPTY),
            _ => Ok(()),
        }
    }

    /// The removals that empty it.
    pub fn clearing(&self, dir: Ino) -> Vec<Op> {
        let remove = |(name, &ino): (&Name, &Ino)| {
            self.clearing(ino).into_iter().chain([Op::Remove((dir, name.clone()), self.is_dir(ino))])
        };
        self.0[&dir].entries.iter().flat_map(remove).collect()
    }
}

/// Whether an error comes from the disks, and so is none that the model would give.
pub fn is_fault(error: &Error) -> bool {
    matches!(error.errno(), libc::EIO | libc::ENOSPC)
}
