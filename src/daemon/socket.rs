//! Where a daemon listens.
//!
//! It has a socket in a private folder, which other network namespaces reach too. Since that may be cleaned
//! away, it also has one without a file, which other mount namespaces reach too.

use crate::base::error::Context;
use crate::base::{Error, Result};
use crate::fuse::table::Mounted;
use std::os::fd::AsRawFd;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::path::PathBuf;

/// Where the sockets of a user's mounts may be. Root can work these out too.
fn folders(uid: u32) -> [PathBuf; 2] {
    let first = if uid == 0 { "/run/regenfs".to_owned() } else { format!("/run/user/{uid}/regenfs") };
    [first.into(), format!("/tmp/regenfs-{uid}").into()]
}

fn is_private(folder: &std::path::Path, uid: u32) -> bool {
    folder
        .symlink_metadata()
        .is_ok_and(|meta| meta.is_dir() && meta.uid() == uid && meta.mode().trailing_zeros() >= 6)
}

/// A folder that only this user can enter.
pub fn private_folder() -> Result<PathBuf> {
    let uid = rustix::process::geteuid().as_raw();
    let usable = |folder: &PathBuf| {
        let _ = std::fs::DirBuilder::new().mode(0o700).create(folder);
        is_private(folder, uid)
    };
    folders(uid).into_iter().find(usable).ok_or_else(|| {
        Error::Refused(format!(
            "{} cannot be made, or is not private to you; remove it",
            folders(uid)[1].display()
        ))
    })
}

/// Who is at the other end. The pid is 0 for one in another namespace, which rustix cannot represent.
pub fn peer(stream: &UnixStream) -> Option<libc::ucred> {
    let mut peer = libc::ucred { pid: 0, uid: 0, gid: 0 };
    let mut len = size_of_val(&peer) as libc::socklen_t;
    // SAFETY: the call writes at most `len` bytes.
    let status = unsafe {
        libc::getsockopt(
            stream.as_raw_fd(),
            libc::SOL_SOCKET,
            libc::SO_PEERCRED,
            (&raw mut peer).cast(),
            &raw mut len,
        )
    };
    (status == 0).then_some(peer)
}

/// The file of a socket.
pub struct SocketFile {
    path: PathBuf,
    inode: u64,
}

impl SocketFile {
    pub fn bind(mounted: &Mounted) -> Result<(Self, UnixListener)> {
        let path = private_folder()?.join(format!("{}.sock", mounted.device));
        let _ = std::fs::remove_file(&path);
        let what = format!("cannot listen on {}", path.display());
        let listener = UnixListener::bind(&path).context(&what)?;
        Ok((Self { inode: path.metadata().context(&what)?.ino(), path }, listener))
    }

    /// A later mount may have been given the same device number, and so the same path.
    pub fn exists(&self) -> bool {
        self.path.metadata().is_ok_and(|meta| meta.ino() == self.inode)
    }

    pub fn remove(&self) {
        if self.exists() {
            let _ = std::fs::remove_file(&self.path);
        }
    }
}

/// The name of a socket without a file. Anybody can take one, so it has a part that cannot be guessed.
pub struct AbstractName {
    pub owner: u32,
    device: String,
    text: String,
}

impl AbstractName {
    pub fn bind(mounted: &Mounted) -> Option<UnixListener> {
        let text = format!("regenfs/{}/{}/{:x}", mounted.owner, mounted.device, fastrand::u64(..));
        UnixListener::bind_addr(&SocketAddr::from_abstract_name(text).ok()?).ok()
    }

    /// Those in this network namespace.
    pub fn all() -> Vec<Self> {
        let parse = |line: &str| {
            let text = line.split_once(" @")?.1;
            let ["regenfs", owner, device, _] = text.split('/').collect::<Vec<_>>()[..] else { return None };
            Some(Self { owner: owner.parse().ok()?, device: device.to_owned(), text: text.to_owned() })
        };
        let table = std::fs::read("/proc/net/unix").unwrap_or_default();
        let mut names: Vec<_> = String::from_utf8_lossy(&table).lines().filter_map(parse).collect();
        // Each connection is listed under the name too.
        names.sort_by(|a, b| a.text.cmp(&b.text));
        names.dedup_by(|a, b| a.text == b.text);
        names
    }

    /// `None` also if another user has taken the name.
    pub fn connect(&self) -> Option<UnixStream> {
        let stream = UnixStream::connect_addr(&SocketAddr::from_abstract_name(&self.text).ok()?).ok()?;
        (peer(&stream)?.uid == self.owner).then_some(stream)
    }
}

pub fn connect(mounted: &Mounted) -> Option<UnixStream> {
    let private = folders(mounted.owner).into_iter().filter(|folder| is_private(folder, mounted.owner));
    let mut by_file = private
        .filter_map(|folder| UnixStream::connect(folder.join(format!("{}.sock", mounted.device))).ok());
    by_file.next().or_else(|| {
        let is_its = |name: &&AbstractName| name.owner == mounted.owner && name.device == mounted.device;
        AbstractName::all().iter().filter(is_its).find_map(AbstractName::connect)
    })
}
