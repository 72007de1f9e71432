//! Mounting, as root or through `fusermount3`.

use super::adapter::Adapter;
use super::caching::Caching;
use super::connection::Connection;
use super::listeners::Listeners;
use super::overflow::Overflow;
use super::table::{HELPER_MISSING, Mounted};
use super::writers::Writers;
use super::{kernel, sync_listener};
use crate::base::error::Context;
use crate::base::pool::Pool;
use crate::base::{Error, Result};
use crate::fs::{Atime, AtimeRule, Fs, Stale};
use fuser::{Config, Filesystem, MountOption, Notifier, Session, SessionACL};

use rustix::mount::MountFlags;
use std::ffi::OsStr;
use std::io;
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::{Arc, OnceLock};

const THREADS: usize = 8;

/// The mount options that concern the kernel.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct KernelOptions {
    /// Of `RDONLY`, `NODEV`, `NOSUID` and `NOEXEC`.
    pub flags: MountFlags,
    pub atime: Atime,
    pub writeback: bool,
    pub acl: SessionACL,
    pub fsname: String,
}

impl Default for KernelOptions {
    fn default() -> Self {
        let flags = MountFlags::NODEV | MountFlags::NOSUID;
        Self {
            flags,
            atime: Atime::default(),
            writeback: false,
            acl: SessionACL::Owner,
            fsname: "regenfs".to_owned(),
        }
    }
}

impl KernelOptions {
    fn for_fuser(&self) -> Config {
        let options = [
            (self.flags.contains(MountFlags::RDONLY), MountOption::RO),
            (!self.flags.contains(MountFlags::NODEV), MountOption::Dev),
            (!self.flags.contains(MountFlags::NOSUID), MountOption::Suid),
            (self.flags.contains(MountFlags::NOEXEC), MountOption::NoExec),
            (!self.atime.is_on(), MountOption::NoAtime),
            (true, MountOption::FSName(self.fsname.clone())),
            (true, MountOption::DefaultPermissions),
            (true, MountOption::CUSTOM("subtype=regenfs".into())),
        ];
        let mut config = Config::default();
        config.mount_options =
            options.into_iter().filter_map(|(is_set, option)| is_set.then_some(option)).collect();
        config.acl = self.acl;
        config.n_threads = Some(THREADS);
        config
    }

    /// Makes the mount table show the rules that `fuser` cannot pass on, since `mount -o remount`
    /// repeats what it finds there. Only root can; the daemon keeps the rules either way.
    fn show_atime(&self, path: &Path) {
        let mut extra = MountFlags::empty();
        extra.set(MountFlags::STRICTATIME, self.atime.rule == AtimeRule::Strict);
        extra.set(MountFlags::NODIRATIME, self.atime.skips_directories);
        if self.atime.is_on() && !extra.is_empty() {
            let _ = rustix::mount::mount_remount(path, self.flags | extra | MountFlags::BIND, "");
        }
    }
}

/// What the kernel remembers of a mount.
#[derive(Clone)]
pub struct KernelCache {
    notifier: Notifier,
    writers: Arc<Writers>,
}

impl KernelCache {
    /// Brings in what the kernel has gathered under `writeback`. Not for a thread that serves this mount.
    pub fn write_back(&self) {
        self.writers.write_back(&self.notifier);
    }

    /// Never call this while serving a request: the kernel may wait for that request first.
    pub fn forget(&self, stale: &Stale) {
        // It fails for what the kernel has not cached.
        let _ = match stale {
            Stale::Name(dir, name) => {
                self.notifier.inval_entry(fuser::INodeNo(dir.0), OsStr::from_bytes(name))
            }
            Stale::Inode(ino) => self.notifier.inval_inode(fuser::INodeNo(ino.0), 0, 0),
        };
    }
}

fn connect<F: Filesystem>(filesystem: F, path: &Path, options: &KernelOptions) -> Result<Session<F>> {
    Session::new(filesystem, path, &options.for_fuser()).map_err(|error| {
        let hint = match error.kind() {
            io::ErrorKind::NotFound if error.to_string().contains("helper") => HELPER_MISSING.to_owned(),
            _ if error.to_string().contains("/dev/fuse") => {
                format!("{error}; load the fuse module, and check the mode of /dev/fuse")
            }
            _ => error.to_string().trim().to_owned(),
        };
        Error::Refused(format!("cannot mount {}: {hint}", path.display()))
    })
}

/// Mounts nothing at `path` for an instant, to learn whether a volume could be mounted there.
pub fn rehearse(path: &Path, options: &KernelOptions) -> Result<()> {
    struct Nothing;
    impl Filesystem for Nothing {}

    let session = connect(Nothing, path, options)?;
    let own = Mounted::at(path);
    drop(session);
    // A program may have entered it just then.
    let left = Mounted::at(path).filter(|left| own.is_some_and(|own| own.device == left.device));
    left.map_or(Ok(()), |left| left.unmount(true))
}

/// Mounts `fs`, and serves it on threads of its own. `ended` is called once it has been unmounted.
pub fn mount(
    fs: Arc<Fs>,
    path: &Path,
    options: &KernelOptions,
    ended: impl FnOnce() + Send + 'static,
) -> Result<(Mounted, KernelCache, Connection)> {
    let connection = Connection::default();
    let polled = connection.clone();
    let listeners = Listeners::new(THREADS, move || polled.may_have_request());
    let stale = fs.mender.stale();
    let overflow = Overflow::new(fs.runtime(), THREADS - 2);
    let notifier: Arc<OnceLock<Notifier>> = Arc::default();
    let adapter = Adapter {
        fs: Arc::clone(&fs),
        caching: Caching::new(options.atime, options.writeback),
        listeners,
        overflow,

        flushes: Pool::new(fs.runtime(), "flush", THREADS),
        notifier: Arc::clone(&notifier),
    };
    let writers = Arc::clone(&adapter.caching.writers);
    let session = connect(adapter, path, options)?;
    connection.set(session.as_fd());
    let mounted = Mounted::at(path).ok_or_else(|| {
        Error::Refused("the mount is not in /proc/self/mountinfo; is /proc mounted?".into())
    })?;
    // Only root may ask for requests as large as writes are.
    let _ = std::fs::write(format!("/sys/class/bdi/{}/read_ahead_kb", mounted.device), "2048");
    let _ = notifier.set(session.notifier());
    let cache = KernelCache { notifier: session.notifier(), writers };
    let own_cache = cache.clone();
    let forget_stale = move || stale.iter().for_each(|stale| own_cache.forget(&stale));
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
    options.show_atime(path);
    if !options.flags.contains(MountFlags::RDONLY) && kernel::sends_syncfs_to_fuseblk() {
        let cache = cache.clone();
        sync_listener::start(move || {
            cache.write_back();
            fs.sync()
        });
    }
    Ok((mounted, cache, connection))
}
