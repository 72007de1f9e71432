//! Writing files out of a volume without mounting it.
//!
//! Every file is created exclusively, by a plain name, in a directory that this run has made and
//! holds open. So nothing in the volume can lead it outside its target.

use super::inspect::path_text;
use crate::base::error::Context;
use crate::base::notice::printable;
use crate::base::{Error, Result};
use crate::fs::{Fs, Ino, Inode, Step, Time};
use rustix::fs::{self as sys, AtFlags, FileType, Gid, Mode, OFlags, Timespec, Timestamps, Uid, XattrFlags};
use std::collections::HashMap;
use std::ffi::OsStr;
use std::fs::File;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

#[derive(Default, serde::Serialize)]
pub struct Extracted {
    pub files: u64,
    pub bytes: u64,
    /// Paths in the volume that could not be read, and that could not be written out.
    pub unrecoverable: Vec<Failure>,
    pub unwritten: Vec<Failure>,
    /// Files that did not get their owner or an extended attribute.
    pub attributes_refused: u64,
}

#[derive(serde::Serialize)]
pub struct Failure {
    pub path: String,
    pub reason: String,
}

struct Extraction<'a> {
    fs: &'a Fs,
    keep_partial: bool,
    /// The target, and the directories that are being filled.
    open: Vec<OwnedFd>,
    /// Where files with several names were first written.
    linked: HashMap<Ino, PathBuf>,
    report: Extracted,
}

const DIRECTORY: OFlags = OFlags::DIRECTORY.union(OFlags::CLOEXEC);

/// Copies the contents of the directory `subtree`, or that one file, into `target`, which must be
/// new or empty. With `keep_partial`, what is left of a damaged file becomes `NAME.damaged`.
pub fn extract(
    fs: &Fs,
    snapshot: Option<&str>,
    subtree: &Path,
    target: &Path,
    keep_partial: bool,
) -> Result<Extracted> {
    let top = fs.resolve_from(top_of(fs, snapshot)?, subtree).map_err(|error| match error {
        Error::Errno(_) => Error::Refused(format!(
            "cannot find {} in the volume, counting from its top: {error}",
            subtree.display()
        )),
        error => error,
    })?;
    let what = format!("cannot use {}", target.display());
    std::fs::create_dir_all(target).context(&what)?;
    if target.read_dir().context(&what)?.next().is_some() {
        return Err(Error::Refused(format!("{what}: it is not empty; name a new or empty directory")));
    }
    let open = vec![sys::open(target, DIRECTORY, Mode::empty()).context(&what)?];
    let mut run = Extraction { fs, keep_partial, open, linked: HashMap::new(), report: Extracted::default() };
    fs.walk(top, |path, step| {
        let result = match step {
            Step::Enter(_, inode) if inode.is_dir() && path.as_os_str().is_empty() => Ok(()),
            Step::Enter(ino, inode) => {
                run.enter(path, path.file_name().or(subtree.file_name()).unwrap_or_default(), ino, &inode)
            }
            Step::Leave(ino, inode) => run.leave(path.file_name(), ino, &inode),
            Step::Lost(error) => Err(error),
        };
        let Err(error) = result else { return true };
        let list = if matches!(error, Error::Io { .. }) {
            &mut run.report.unwritten
        } else {
            &mut run.report.unrecoverable
        };
        let path: PathBuf = Path::new("/").join(subtree).join(path).components().collect();
        list.push(Failure { path: path_text(&path), reason: error.to_string() });
        false
    });
    sys::syncfs(&run.open[0]).context(&what)?;
    Ok(run.report)
}

fn top_of(fs: &Fs, snapshot: Option<&str>) -> Result<Ino> {
    let Some(name) = snapshot else { return Ok(Ino::ROOT) };
    let snapshots = fs.snapshots.current();
    if let Some(snapshot) = snapshots.named(name.as_bytes()) {
        return Ok(Ino::ROOT.in_snapshot(snapshot.era));
    }
    // `snapshot list` needs a mount, which may be why this is used.
    let names: String =
        snapshots.all().iter().map(|snapshot| format!("\n  {}", printable(&snapshot.name))).collect();
    let known = if names.is_empty() {
        "the volume has none".to_owned()
    } else {
        format!("the volume has these:{names}")
    };
    Err(Error::Refused(format!("there is no snapshot {name:?}; {known}")))
}

impl Extraction<'_> {
    fn dir(&self) -> &OwnedFd {
        &self.open[self.open.len() - 1]
    }

    fn enter(&mut self, path: &Path, name: &OsStr, ino: Ino, inode: &Inode) -> Result<()> {
        let (dir, what) = (self.dir(), "cannot create it");
        if let Some(first) = self.linked.get(&ino) {
            sys::linkat(&self.open[0], first, dir, name, AtFlags::empty()).context(what)?;
            self.report.files += 1;
            return Ok(());
        }
        match inode.kind() {
            libc::S_IFDIR => {
                sys::mkdirat(dir, name, Mode::RWXU).context(what)?;
                let opened =
                    sys::openat(dir, name, DIRECTORY | OFlags::NOFOLLOW, Mode::empty()).context(what)?;
                self.open.push(opened);
                return Ok(());
            }
            libc::S_IFREG => self.report.bytes += self.write_file(name, ino, inode)?,
            libc::S_IFLNK => sys::symlinkat(self.fs.read_link(ino)?, dir, name).context(what)?,
            _ => sys::mknodat(
                dir,
                name,
                FileType::from_raw_mode(inode.mode),
                Mode::RUSR | Mode::WUSR,
                inode.device.into(),
            )
            .context(what)?,
        }
        if inode.links > 1 {
            self.linked.insert(ino, path.to_owned());
        }
        self.report.files += 1;
        self.set_attributes(name, ino, inode)
    }

    /// A directory gets its attributes last, or its time, mode and default ACL would act on its filling.
    fn leave(&mut self, name: Option<&OsStr>, ino: Ino, inode: &Inode) -> Result<()> {
        if name.is_some() {
            self.open.pop();
        }
        self.set_attributes(name.unwrap_or(OsStr::new(".")), ino, inode)
    }

    fn write_file(&self, name: &OsStr, ino: Ino, inode: &Inode) -> Result<u64> {
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        let file = File::from(
            sys::openat(self.dir(), name, flags, Mode::RUSR | Mode::WUSR).context("cannot create it")?,
        );
        self.copy(&file, ino, inode.size).inspect_err(|error| {
            // A file under its own name is always whole.
            let damaged = [name, OsStr::new(".damaged")].join(OsStr::new(""));
            if self.keep_partial && !matches!(error, Error::Io { .. }) {
                let _ = sys::linkat(self.dir(), name, self.dir(), damaged, AtFlags::empty());
            }
            let _ = sys::unlinkat(self.dir(), name, AtFlags::empty());
        })
    }

    fn copy(&self, file: &File, ino: Ino, size: u64) -> Result<u64> {
        const STEP: u64 = 1 << 20;
        let (what, mut offset, mut outcome) = ("cannot write it", 0, Ok(0));
        file.set_len(size).context(what)?;
        loop {
            let start = match self.fs.seek_data(ino, offset) {
                Err(Error::Errno(libc::ENXIO)) => return outcome,
                start => start?,
            };
            let end = self.fs.seek_hole(ino, start)?;
            offset = start;
            // After an error it goes in small steps for a while, to lose no more than is lost.
            let mut careful_until = 0;
            while offset < end {
                let len = (end - offset).min(if offset < careful_until { 4096 } else { STEP });
                match self.fs.read(ino, offset, len as usize) {
                    Ok(bytes) => file.write_all_at(&bytes, offset).context(what)?,
                    Err(error) if !self.keep_partial => return Err(error),
                    Err(_) if offset >= careful_until => {
                        careful_until = offset + len;
                        continue;
                    }
                    Err(error) => outcome = Err(error),
                }
                outcome = outcome.map(|bytes| bytes + len);
                offset += len;
            }
        }
    }

    fn set_attributes(&mut self, name: &OsStr, ino: Ino, inode: &Inode) -> Result<()> {
        let (dir, what) = (self.dir(), "cannot set its attributes");
        let (uid, gid) = (Uid::from_raw_unchecked(inode.uid), Gid::from_raw_unchecked(inode.gid));
        let owned = sys::chownat(dir, name, Some(uid), Some(gid), AtFlags::SYMLINK_NOFOLLOW).is_ok();
        let mut refused = !owned;
        // There is no call that sets an attribute relative to a directory.
        let path = Path::new(&format!("/proc/self/fd/{}", dir.as_raw_fd())).join(name);
        // ACLs come last, as they may take away the right to set the others.
        let mut names = self.fs.xattr_names(ino)?;
        names.sort_by_key(|name| name.starts_with(b"system."));
        for key in names {
            refused |=
                sys::lsetxattr(&path, &key[..], &self.fs.xattr(ino, &key)?, XattrFlags::empty()).is_err();
        }
        let time = |time: Time| Timespec { tv_sec: time.seconds, tv_nsec: time.nanos.into() };
        let times = Timestamps { last_access: time(inode.accessed), last_modification: time(inode.modified) };
        sys::utimensat(dir, name, &times, AtFlags::SYMLINK_NOFOLLOW).context(what)?;
        if inode.kind() != libc::S_IFLNK {
            // Set-id bits would lend out the rights of whoever is extracting.
            let mode = inode.mode & if owned { 0o7777 } else { 0o1777 };
            sys::chmodat(dir, name, Mode::from_raw_mode(mode), AtFlags::empty()).context(what)?;
        }
        self.report.attributes_refused += u64::from(refused);
        Ok(())
    }
}
