//! Telling a daemon that is about to free its nodes from one that serves them.
//!
//! `umount` returns before the last checkpoint is written. For that time the daemon holds a shared
//! lock on its user's folder of sockets: a POSIX one, which can be asked about without taking it.

use super::socket::private_folder;
use crate::fuse::table::Mounted;
use rustix::fs::{FlockOperation, fcntl_lock};
use rustix::process::{FlockType, fcntl_getlk};
use std::fs::File;
use std::time::Duration;

/// How long another daemon is given for its last checkpoint.
const CLOSING_MAX: Duration = Duration::from_secs(20);

fn folder() -> Option<File> {
    File::open(private_folder().ok()?).ok()
}

/// Lasts until the result is dropped.
pub fn announce() -> Option<File> {
    folder().filter(|folder| fcntl_lock(folder, FlockOperation::NonBlockingLockShared).is_ok())
}

/// For how long after its start a command should wait for a node that is in use. With no mount at all
/// the node may soon be free even if its daemon is another user's, or was killed.
pub fn worth_waiting(patience: Duration) -> Duration {
    let is_locked = |folder| matches!(fcntl_getlk(folder, &FlockType::WriteLock.into()), Ok(Some(_)));
    if folder().is_some_and(is_locked) {
        // Its last checkpoint may have to wait for a node that hangs.
        CLOSING_MAX + patience
    } else if Mounted::all().is_empty() {
        CLOSING_MAX
    } else {
        Duration::ZERO
    }
}
