//! A look at the daemon's end of `/dev/fuse`, which never waits.

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use std::os::fd::{BorrowedFd, OwnedFd};
use std::sync::{Arc, OnceLock};

#[derive(Clone, Default)]
pub struct Connection(Arc<OnceLock<OwnedFd>>);

impl Connection {
    /// Call as soon as the mount exists.
    pub(super) fn set(&self, device: BorrowedFd) {
        let _ = device.try_clone_to_owned().map(|own| self.0.set(own));
    }

    fn events(&self) -> Option<PollFlags> {
        let mut polled = [PollFd::new(self.0.get()?, PollFlags::IN)];
        poll(&mut polled, Some(&Timespec::default())).ok().map(|_| polled[0].revents())
    }

    pub(super) fn may_have_request(&self) -> bool {
        self.events().is_none_or(|events| !events.is_empty())
    }

    /// Whether the last mount is gone. Threads may still be serving requests that wait for a slow node.
    pub fn has_ended(&self) -> bool {
        self.events().is_some_and(|events| events.contains(PollFlags::ERR))
    }
}
