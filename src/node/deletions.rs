//! Noticing that another program deletes files from a node, as `rm -rf` does.
//!
//! Safety does not rest on this. It stops the daemon from creating files behind a running `rm`,
//! which would then fail. Without inotify it sees nothing.

use parking_lot::Mutex;
use rustix::fs::inotify::{self, CreateFlags, ReadFlags, WatchFlags};
use std::mem::MaybeUninit;
use std::os::fd::OwnedFd;
use std::path::Path;
use std::time::{Duration, Instant};

/// Deleting is over when there has been none for this long.
pub const QUIET: Duration = Duration::from_millis(600);

#[derive(Default)]
pub struct DeletionWatch(Mutex<State>);

#[derive(Default)]
struct State {
    inotify: Option<OwnedFd>,
    /// File names that the daemon itself is removing.
    own: Vec<String>,
    last_foreign: Option<Instant>,
}

impl DeletionWatch {
    pub fn add(&self, top: &Path, folder: &str) {
        let mut state = self.0.lock();
        if state.inotify.is_none() {
            state.inotify = inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK).ok();
        }
        if let Some(fd) = &state.inotify {
            let _ = inotify::add_watch(fd, top.join(folder), WatchFlags::DELETE);
        }
    }

    pub fn own_removal<T>(&self, name: &str, remove: impl FnOnce() -> T) -> T {
        let name = name.rsplit('/').next().unwrap_or(name);
        self.0.lock().own.push(name.to_owned());
        let result = remove();
        let mut state = self.0.lock();
        state.drain();
        if let Some(at) = state.own.iter().position(|own| own == name) {
            state.own.swap_remove(at);
        }
        result
    }

    /// Deletions bear no time. One that is read late would pass for an `rm` that is still at work.
    pub fn catch_up(&self) {
        self.0.lock().drain();
    }

    pub fn saw_foreign_deletion(&self) -> bool {
        let mut state = self.0.lock();
        state.drain();
        state.last_foreign.is_some_and(|at| at.elapsed() < QUIET)
    }
}

impl State {
    fn drain(&mut self) {
        let Some(fd) = &self.inotify else { return };
        let mut buffer = [MaybeUninit::uninit(); 1024];
        let mut events = inotify::Reader::new(fd, &mut buffer);
        while let Ok(event) = events.next() {
            let name = event.file_name().map(|name| name.to_string_lossy());
            let foreign = name.is_some_and(|name| !self.own.iter().any(|own| *own == name));
            if foreign && event.events().contains(ReadFlags::DELETE) {
                self.last_foreign = Some(Instant::now());
            }
        }
    }
}
