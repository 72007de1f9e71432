//! The limits that the process was started with.

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

/// More than a volume of any size uses.
const DESCRIPTORS_WANTED: u64 = 4096;

/// Raises the limits that a volume needs as far as the process may.
pub fn raise() {
    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    let wanted = maximum.unwrap_or(u64::MAX).min(DESCRIPTORS_WANTED);
    if current.is_some_and(|current| current < wanted) {
        let _ = setrlimit(Resource::Nofile, Rlimit { current: Some(wanted), maximum });
    }

    for resource in [Resource::Fsize, Resource::Cpu, Resource::As, Resource::Data, Resource::Nproc] {
        let maximum = getrlimit(resource).maximum;
        let _ = setrlimit(resource, Rlimit { current: maximum, maximum });
    }
    if getrlimit(Resource::Fsize).maximum.is_some() {
        // A shard that is too large is then an error of its node, and does not end the process.
        // SAFETY: ignoring a signal runs no code.
        unsafe { libc::signal(libc::SIGXFSZ, libc::SIG_IGN) };
    }
}

/// How many files the process may have open.
pub fn descriptors() -> usize {
    getrlimit(Resource::Nofile).current.map_or(usize::MAX, |limit| limit as usize)
}
