//! Hearing of `sync`.
//!
//! The kernel passes `sync` on only to a FUSE filesystem with a block device. Mounted as one, a volume
//! would have another type and source than fstab and scripts expect. So the daemon keeps a second,
//! empty filesystem of that kind, on an empty loop device and attached to no directory. All of it goes
//! away with the process.

use super::convert::errno;
use crate::base::Result;
use fuser::{Config, Filesystem, INodeNo, ReplyEmpty, Request, Session, SessionACL};
use rustix::fs::{MemfdFlags, memfd_create};
use rustix::mount::{self, FsMountFlags, FsOpenFlags, MountAttrFlags};
use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};

const LOOP_CTL_GET_FREE: libc::Ioctl = 0x4c82;
const LOOP_CONFIGURE: libc::Ioctl = 0x4c0a;
const LO_FLAGS_AUTOCLEAR: u32 = 4;

/// `struct loop_config`, with names for the fields that are set.
#[repr(C, align(8))]
struct LoopConfig {
    file: i32,
    before_flags: [u32; 14],
    flags: u32,
    after_flags: [u32; 60],
}

struct SyncListener(Box<dyn Fn() -> Result<()> + Send + Sync>);

impl Filesystem for SyncListener {
    fn syncfs(&self, _: &Request, _: INodeNo, reply: ReplyEmpty) {
        match self.0() {
            Ok(()) => reply.ok(),
            Err(error) => reply.error(errno(&error)),
        }
    }
}

/// Makes `sync` call `commit` from now on, if the process may have a loop device.
pub fn start(commit: impl Fn() -> Result<()> + Send + Sync + 'static) {
    let Ok((session, mount)) = connect(SyncListener(Box::new(commit))) else { return };
    let _ = std::thread::Builder::new().name("sync".to_owned()).spawn(move || {
        let _ = session.run();
        // Only now, because the end of such a mount waits for an answer while its connection is open.
        drop(mount);
    });
}

fn open(path: &str) -> io::Result<File> {
    File::options().read(true).write(true).open(path)
}

fn connect(listener: SyncListener) -> io::Result<(Session<SyncListener>, OwnedFd)> {
    let (path, _device) = empty_loop_device()?;
    let context = mount::fsopen("fuseblk", FsOpenFlags::FSOPEN_CLOEXEC)?;
    // Declared last, so that it is closed first if a step fails.
    let connection = open("/dev/fuse")?;
    let descriptor = connection.as_raw_fd().to_string();
    for (key, value) in [
        ("source", &path[..]),
        ("fd", &descriptor),
        ("rootmode", "40000"),
        ("user_id", "0"),
        ("group_id", "0"),
    ] {
        mount::fsconfig_set_string(&context, key, value)?;
    }
    mount::fsconfig_create(&context)?;
    let mount = mount::fsmount(&context, FsMountFlags::FSMOUNT_CLOEXEC, MountAttrFlags::empty())?;
    let session = Session::from_fd(listener, connection.into(), SessionACL::All, Config::default())?;
    Ok((session, mount))
}

/// Its path, and a descriptor. It is freed when its last user has closed it.
fn empty_loop_device() -> io::Result<(String, File)> {
    /// Another process may take the device that was free.
    const TRIES: usize = 20;
    let (control, empty) = (open("/dev/loop-control")?, memfd_create("regenfs-sync", MemfdFlags::CLOEXEC)?);
    let config = LoopConfig {
        file: empty.as_raw_fd(),
        before_flags: [0; 14],
        flags: LO_FLAGS_AUTOCLEAR,
        after_flags: [0; 60],
    };
    for _ in 0..TRIES {
        // SAFETY: this request takes no argument.
        let path = format!("/dev/loop{}", unsafe { libc::ioctl(control.as_raw_fd(), LOOP_CTL_GET_FREE) });
        let device = open(&path)?;
        // SAFETY: this request reads one `struct loop_config`.
        if unsafe { libc::ioctl(device.as_raw_fd(), LOOP_CONFIGURE, &raw const config) } == 0 {
            return Ok((path, device));
        }
    }
    Err(io::Error::last_os_error())
}
