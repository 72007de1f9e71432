//! Space and inodes that a node sets aside, so that files can be deleted when its disk is full.
//!
//! A deletion is a commit, and a commit writes before it frees. Other programs, or a quota that
//! `statfs` does not show, may take all else.

use super::disk::{Disk, Mode};
use super::{Space, found, is_full};
use crate::base::buffer::ALIGN;
use crate::base::sync::{Mutex, RwLock};
use std::io;

/// As many as a commit may have to create.
const FILES: u64 = 8;

#[derive(Default)]
pub struct Reserve {
    state: Mutex<State>,
    /// Shared by the writes that use what was released, and held alone to take it again.
    spending: RwLock<()>,
}

#[derive(Clone, Default)]
struct State {
    /// Where the files lie. `None` until the node is known to be the volume's.
    folder: Option<String>,
    held_bytes: u64,
    /// Set while the disk has been found to refuse writes: what `statfs` said was free then.
    refused_at: Option<u64>,
    /// Whether room may have been made since.
    may_fit: bool,
}

fn name(folder: &str, index: u64) -> String {
    format!("{folder}/reserve-{index}")
}

impl Reserve {
    /// Starts anew, with the files that are in `folder`.
    pub fn find(&self, disk: &impl Disk, folder: &str) {
        let sizes = (0..FILES).filter_map(|index| Some(disk.stat(&name(folder, index)).ok()?.size));
        let state = State { folder: Some(folder.to_owned()), held_bytes: sizes.sum(), ..State::default() };
        *self.state.lock() = state;
    }

    pub fn forget(&self) {
        *self.state.lock() = State::default();
    }

    pub fn note_room_was_made(&self) {
        self.state.lock().may_fit = true;
    }

    /// Adds the reserve to what the disk reports. One that has refused a write has no room, whatever it says.
    pub fn correct(&self, space: Space) -> Space {
        let state = self.state.lock();
        let free = if state.refused_at.is_some() { 0 } else { space.free };
        Space { free, reserved: state.held_bytes, ..space }
    }

    /// Brings it to about `bytes`, or as near as fits. After a refusal it waits for a sign of room,
    /// unless told to `insist`, so that a full disk can sleep.
    pub fn keep(&self, disk: &impl Disk, bytes: u64, insist: bool) -> io::Result<()> {
        let file_bytes = (bytes / FILES).next_multiple_of(ALIGN as u64);
        let Some(_alone) = self.spending.try_write() else { return Ok(()) };
        let State { folder, held_bytes, refused_at, may_fit } = self.state.lock().clone();
        let Some(folder) = folder else { return Ok(()) };
        let is_due = match refused_at {
            Some(free) => insist || may_fit || disk.space()?.free > free,
            None => held_bytes != FILES * file_bytes,
        };
        if !is_due {
            return Ok(());
        }

        disk.check()?;
        let (mut held_bytes, mut outcome) = (0, Ok(()));
        for name in (0..FILES).map(|index| name(&folder, index)) {
            let size = || Ok::<_, io::Error>(found(disk.stat(&name))?.map_or(0, |stat| stat.size));
            if outcome.is_ok() && size()? != file_bytes {
                outcome = disk.open(&name, Mode::Create).and_then(|file| disk.allocate(&file, file_bytes));
                if outcome.is_err() {
                    found(disk.remove(&name))?;
                }
            }
            held_bytes += size()?;
        }
        let refused_at = if outcome.as_ref().is_err_and(is_full) { Some(disk.space()?.free) } else { None };
        *self.state.lock() = State { folder: Some(folder), held_bytes, refused_at, may_fit: false };
        outcome
    }

    /// Runs `write`. If it finds no room, it is run again with the reserve released.
    pub fn spend_on(&self, disk: &impl Disk, write: impl Fn() -> io::Result<()>) -> io::Result<()> {
        let result = write();
        if !result.as_ref().is_err_and(is_full) {
            return result;
        }
        let _spending = self.spending.read();
        let Some(folder) = self.state.lock().folder.clone() else { return result };
        for index in 0..FILES {
            found(disk.remove(&name(&folder, index)))?;
        }
        // Some filesystems use freed space again only once the deletion is durable.
        found(disk.sync_folder(&folder))?;
        *self.state.lock() =
            State { folder: Some(folder), held_bytes: 0, refused_at: Some(0), may_fit: true };
        write()
    }
}
