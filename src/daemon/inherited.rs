//! Undoing what a process inherits from its caller, and a volume cannot work with.

use rustix::fs::Mode;
use rustix::io::{FdFlags, fcntl_setfd};
use rustix::process::umask;
use std::os::fd::BorrowedFd;

/// Call before any thread is started.
pub fn reset() {
    crate::base::limits::raise();
    // The nodes' owner must be able to use their files.
    umask(umask(Mode::RWXG | Mode::RWXO) - Mode::RWXU);
    // SAFETY: the set is initialised before it is read, and neither call installs code.
    unsafe {
        let mut none = std::mem::MaybeUninit::uninit();
        libc::sigemptyset(none.as_mut_ptr());
        libc::pthread_sigmask(libc::SIG_SETMASK, none.as_ptr(), std::ptr::null_mut());
        // While it is ignored, the exit code of a child is lost.
        libc::signal(libc::SIGCHLD, libc::SIG_DFL);
    }
}

/// Whether the caller has asked for a signal to be ignored, as `nohup` does.
pub fn is_ignored(signal: i32) -> bool {
    // SAFETY: all zeros are a valid `sigaction`, and without a new action the call only fills it in.
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        libc::sigaction(signal, std::ptr::null(), &raw mut action) == 0
            && action.sa_sigaction == libc::SIG_IGN
    }
}

/// Keeps the caller's locks, pipes and files from a daemon that is started next.
pub fn withhold_descriptors() {
    for entry in std::fs::read_dir("/proc/self/fd").into_iter().flatten().flatten() {
        if let Ok(number @ 3..) = entry.file_name().to_string_lossy().parse() {
            // SAFETY: it was open just now. If it no longer is, the call only fails.
            let _ = fcntl_setfd(unsafe { BorrowedFd::borrow_raw(number) }, FdFlags::CLOEXEC);
        }
    }
}
