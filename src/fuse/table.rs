//! Finding what is mounted, and unmounting it, as root or through `fusermount3`.

use crate::base::error::Context;
use crate::base::{Error, Result};
use rustix::io::Errno;
use rustix::mount::{MountFlags, UnmountFlags};
use std::collections::BTreeSet;
use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::process::Command;

pub(super) const HELPER_MISSING: &str =
    "without root this needs the program fusermount3; install the package fuse3, or run it as root";

/// A line of the mount table whose type is `fuse.regenfs`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Mounted {
    pub path: PathBuf,
    /// As `major:minor`. Bind mounts share it.
    pub device: String,
    pub owner: u32,
}

/// The fields of each line of the mount table.
fn table() -> Vec<Vec<Vec<u8>>> {
    table_of(Path::new("/proc/self"))
}

fn table_of(process: &Path) -> Vec<Vec<Vec<u8>>> {
    let table = std::fs::read(process.join("mountinfo")).unwrap_or_default();
    table
        .split(|&byte| byte == b'\n')
        .map(|line| line.split(|&byte| byte == b' ').map(Vec::from).collect())
        .collect()
}

/// The kernel writes blanks and backslashes as three octal digits after a backslash.
pub fn unescape(field: &[u8]) -> Option<PathBuf> {
    let mut parts = field.split(|&byte| byte == b'\\');
    let mut path = parts.next()?.to_vec();
    for part in parts {
        let (digits, rest) = part.split_at_checked(3)?;
        path.push(u8::from_str_radix(str::from_utf8(digits).ok()?, 8).ok()?);
        path.extend(rest);
    }
    Some(OsString::from_vec(path).into())
}

/// Of filesystems of any type.
pub fn mountpoints() -> Vec<PathBuf> {
    table().iter().filter_map(|fields| unescape(fields.get(4)?)).collect()
}

impl Mounted {
    /// Reading the table never touches a mount, so this cannot hang.
    pub fn all() -> Vec<Self> {
        table().iter().filter_map(|fields| Self::parse(fields)).collect()
    }

    /// `path` must be resolved.
    pub fn at(path: &Path) -> Option<Self> {
        Self::all().into_iter().rfind(|mounted| mounted.path == path)
    }

    fn parse(fields: &[Vec<u8>]) -> Option<Self> {
        let fields: Vec<&[u8]> = fields.iter().map(Vec::as_slice).collect();
        let &[_, _, device, _, path, .., b"-", b"fuse.regenfs", _, options] = &fields[..] else {
            return None;
        };
        let owner =
            str::from_utf8(options).ok()?.split(',').find_map(|option| option.strip_prefix("user_id="))?;
        let device = str::from_utf8(device).ok()?.to_owned();
        Some(Self { path: unescape(path)?, device, owner: owner.parse().ok()? })
    }

    /// Has the kernel send the pages that programs have changed.
    pub fn write_back(&self) {
        let _ = std::fs::File::open(&self.path).map(rustix::fs::syncfs);
    }

    /// One process of each mount namespace that has this mount, like `1234 (name)`. Only root sees all.
    pub fn holders(&self) -> Vec<String> {
        let (mut namespaces, mut holders) = (BTreeSet::new(), Vec::new());
        for process in std::fs::read_dir("/proc").into_iter().flatten().flatten() {
            let Ok(pid) = process.file_name().to_string_lossy().parse::<u32>() else { continue };
            let namespace = process.path().join("ns/mnt").read_link();
            if namespace.is_ok_and(|namespace| !namespaces.insert(namespace)) {
                continue;
            }
            let is_this =
                |fields: &Vec<Vec<u8>>| Self::parse(fields).is_some_and(|other| other.device == self.device);
            if table_of(&process.path()).iter().any(is_this) {
                let name = std::fs::read_to_string(process.path().join("comm")).unwrap_or_default();
                holders.push(format!("{pid} ({})", name.trim_end()));
            }
        }
        holders
    }

    /// Which of `RDONLY`, `NODEV`, `NOSUID` and `NOEXEC` it has now.
    pub fn flags(&self) -> MountFlags {
        let line = table().into_iter().rfind(|fields| Self::parse(fields).as_ref() == Some(self));
        let options = line.and_then(|fields| fields.get(5).cloned()).unwrap_or_default();
        let flag = |option: &[u8]| match option {
            b"ro" => MountFlags::RDONLY,
            b"nodev" => MountFlags::NODEV,
            b"nosuid" => MountFlags::NOSUID,
            b"noexec" => MountFlags::NOEXEC,
            _ => MountFlags::empty(),
        };
        options.split(|&byte| byte == b',').map(flag).collect()
    }

    /// Whether its daemon has died.
    pub fn is_dead(&self) -> bool {
        matches!(rustix::fs::statfs(&self.path), Err(Errno::NOTCONN | Errno::CONNABORTED))
    }

    /// Fails all requests that wait for the daemon, and takes the mount away. Only root can do the first.
    pub fn abort(&self) -> Result<()> {
        rustix::mount::unmount(&self.path, UnmountFlags::FORCE | UnmountFlags::DETACH)
            .or_else(|_| self.unmount(true))
    }

    /// A `lazy` unmount succeeds while files are open.
    pub fn unmount(&self, lazy: bool) -> Result<()> {
        let path = self.path.display();
        let busy = || {
            Error::Refused(format!(
                "{path} is in use; close its files (`fuser -vm` lists who has them) and try again"
            ))
        };
        match rustix::mount::unmount(
            &self.path,
            if lazy { UnmountFlags::DETACH } else { UnmountFlags::empty() },
        ) {
            Err(Errno::PERM) => {}
            Err(Errno::BUSY) => return Err(busy()),
            result => return result.context(format_args!("cannot unmount {path}")),
        }
        let output = Command::new("fusermount3")
            .args([if lazy { "-uz" } else { "-u" }, "--"])
            .arg(&self.path)
            .output();
        let output =
            output.map_err(|_| Error::Refused(format!("cannot unmount {path}: {HELPER_MISSING}")))?;
        match String::from_utf8_lossy(&output.stderr).trim() {
            _ if output.status.success() => Ok(()),
            why if why.contains("busy") => Err(busy()),
            why => Err(Error::Refused(format!("cannot unmount {path}: {why}"))),
        }
    }
}
