//! Mounting and unmounting, as root or through `fusermount3`, and finding what is mounted.

use super::adapter::Adapter;
use super::listeners::Listeners;
use super::overflow::Overflow;
use crate::base::error::Context;
use crate::base::{Error, Result};
use crate::fs::{Fs, Stale};
use fuser::{Config, InitFlags, Session};
pub use fuser::{MountOption, SessionACL};
use rustix::event::{PollFd, PollFlags, Timespec};
use rustix::io::Errno;
use rustix::mount::UnmountFlags;
use std::ffi::OsStr;
use std::ffi::OsString;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::{Arc, OnceLock};

const THREADS: usize = 8;
const HELPER_MISSING: &str =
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
    let table = std::fs::read("/proc/self/mountinfo").unwrap_or_default();
    table
        .split(|&byte| byte == b'\n')
        .map(|line| line.split(|&byte| byte == b' ').map(Vec::from).collect())
        .collect()
}

/// The kernel writes blanks and backslashes as three octal digits after a backslash.
fn unescape(field: &[u8]) -> Option<PathBuf> {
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

    /// Whether its daemon has died.
    pub fn is_dead(&self) -> bool {
        matches!(rustix::fs::statfs(&self.path), Err(Errno::NOTCONN | Errno::CONNABORTED))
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

fn is_readable(device: &OwnedFd) -> bool {
    rustix::event::poll(&mut [PollFd::new(device, PollFlags::IN)], Some(&Timespec::default())) != Ok(0)
}

/// Never call this while serving a request: the kernel may wait for that request first.
fn invalidate(kernel: &fuser::Notifier, stale: &Stale) {
    // It fails for what the kernel has not cached.
    let _ = match stale {
        Stale::Name(dir, name) => kernel.inval_entry(fuser::INodeNo(dir.0), OsStr::from_bytes(name)),
        Stale::Inode(ino) => kernel.inval_inode(fuser::INodeNo(ino.0), 0, 0),
    };
}

/// Mounts `fs`, and serves it on threads of its own. `ended` is called once it has been unmounted.
pub fn mount(
    fs: Arc<Fs>,
    path: &Path,
    mut options: Vec<MountOption>,
    acl: SessionACL,
    ended: impl FnOnce() + Send + 'static,
) -> Result<Mounted> {
    let mut config = Config::default();
    options.extend([
        MountOption::DefaultPermissions,
        MountOption::NoAtime,
        MountOption::CUSTOM("subtype=regenfs".into()),
    ]);
    (config.mount_options, config.acl, config.n_threads) = (options, acl, Some(THREADS));
    let device: Arc<OnceLock<OwnedFd>> = Arc::default();
    let polled = Arc::clone(&device);
    let listeners = Listeners::new(THREADS, move || polled.get().is_none_or(is_readable));
    let stale = fs.mender.stale();
    let overflow = Overflow::new(fs.runtime(), THREADS - 2);
    let adapter = Adapter { fs, offered: InitFlags::empty(), listeners, overflow };
    let session = Session::new(adapter, path, &config).map_err(|error| {
        let hint = match error.kind() {
            io::ErrorKind::NotFound if error.to_string().contains("helper") => HELPER_MISSING.to_owned(),
            _ if error.to_string().contains("/dev/fuse") => {
                format!("{error}; load the fuse module, and check the mode of /dev/fuse")
            }
            _ => error.to_string().trim().to_owned(),
        };
        Error::Refused(format!("cannot mount {}: {hint}", path.display()))
    })?;
    let _ = session.as_fd().try_clone_to_owned().map(|fd| device.set(fd));
    let mounted = Mounted::at(path).ok_or_else(|| {
        Error::Refused("the mount is not in /proc/self/mountinfo; is /proc mounted?".into())
    })?;
    // Only root may ask for requests as large as writes are.
    let _ = std::fs::write(format!("/sys/class/bdi/{}/read_ahead_kb", mounted.device), "2048");
    let notifier = session.notifier();
    let forget_stale = move || stale.iter().for_each(|stale| invalidate(&notifier, &stale));
    std::thread::Builder::new()
        .name("stale".to_owned())
        .spawn(forget_stale)
        .context("cannot start a thread")?;
    let serve = move || {
        if let Err(error) = session.run() {
            tracing::error!(%error, "the connection to the kernel failed");
        }
        ended();
    };
    std::thread::Builder::new().name("fuse".to_owned()).spawn(serve).context("cannot start a thread")?;
    Ok(mounted)
}
