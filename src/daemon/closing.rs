//! Telling a daemon that is about to free its nodes from one that serves them.
//!
//! `umount` returns before the last checkpoint is written. For that time the daemon holds a shared
//! lock on its user's folder of sockets.

use super::control::private_folder;
use crate::fuse::mount::Mounted;
use std::fs::{File, TryLockError};

fn folder() -> Option<File> {
    File::open(private_folder().ok()?).ok()
}

/// Lasts until the result is dropped.
pub fn announce() -> Option<File> {
    folder().filter(|folder| folder.try_lock_shared().is_ok())
}

/// Whether a node that is in use may soon be free. With no mount at all, that is so even if its
/// daemon is another user's, or was killed.
pub fn is_likely() -> bool {
    Mounted::all().is_empty()
        || folder().is_some_and(|folder| matches!(folder.try_lock(), Err(TryLockError::WouldBlock)))
}
