//! Telling a daemon that is about to free its nodes from one that serves them.
//!
//! `umount` returns before the last checkpoint is written. For that time the daemon holds a shared
//! lock on its user's folder of sockets: a POSIX one, which can be asked about without taking it.

use super::control::private_folder;
use crate::fuse::mount::Mounted;
use rustix::fs::{FlockOperation, fcntl_lock};
use rustix::process::{FlockType, fcntl_getlk};
use std::fs::File;

fn folder() -> Option<File> {
    File::open(private_folder().ok()?).ok()
}

/// Lasts until the result is dropped.
pub fn announce() -> Option<File> {
    folder().filter(|folder| fcntl_lock(folder, FlockOperation::NonBlockingLockShared).is_ok())
}

/// Whether a node that is in use may soon be free. With no mount at all, that is so even if its
/// daemon is another user's, or was killed.
pub fn is_likely() -> bool {
    Mounted::all().is_empty()
        || folder()
            .is_some_and(|folder| matches!(fcntl_getlk(folder, &FlockType::WriteLock.into()), Ok(Some(_))))
}
