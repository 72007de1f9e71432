//! Finding the daemon of a mount, and talking to it without hanging in silence.

use crate::base::notice::Notice;
use crate::base::{Error, Result};
use crate::daemon::control::{self, Client, Request};
use crate::fuse::table::Mounted;
use crate::node::location;
use serde::de::DeserializeOwned;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

/// The mount at `mountpoint`, or one that was there and is still in use elsewhere.
pub fn find(mountpoint: &Path) -> Result<Mounted> {
    let path = location::resolve(mountpoint)?;
    Mounted::at(&path).or_else(|| detached_from(&path)).ok_or_else(|| {
        Error::Refused(format!(
            "no volume is mounted at {}; `regenfs list` shows the mounts",
            mountpoint.display()
        ))
    })
}

/// A mount whose daemon runs, although it is not at `path` in this namespace.
pub fn detached_from(path: &Path) -> Option<Mounted> {
    let serving = control::daemons().into_iter().filter(|daemon| !daemon.is_ending);
    serving.map(|daemon| daemon.mounted()).find(|mounted| mounted.path == path)
}

pub fn silent_daemon(mounted: &Mounted) -> Notice {
    Notice::when_slow(format!(
        "still waiting for the daemon of {}: it is stopped, or waits for a slow node",
        mounted.path.display()
    ))
}

/// For a request that is usually answered at once.
pub fn ask_soon<T: DeserializeOwned>(mounted: &Mounted, request: &Request) -> Result<T> {
    let _notice = silent_daemon(mounted);
    control::ask(mounted, request)
}

/// Fails if one of these places is another for the daemon than it is here. A disk that was mounted in this
/// namespace alone would have its node put on whatever lies below its mountpoint.
pub fn ensure_seen_alike(mounted: &Mounted, locations: &[String]) -> Result<()> {
    let Some(pid) = Client::send(mounted, &Request::Progress)?.daemon_pid() else { return Ok(()) };
    let namespace = |process: &str| std::fs::read_link(format!("/proc/{process}/ns/mnt")).ok();
    if namespace(&pid.to_string()).is_none_or(|its| Some(its) == namespace("self")) {
        return Ok(());
    }

    let _notice = Notice::when_slow("still waiting for a node that is slow");
    let identify = |root: &str, location: &String| {
        let existing = Path::new(location)
            .ancestors()
            .find_map(|up| std::fs::metadata(format!("{root}{}", up.display())).ok());
        existing.map(|meta| (meta.dev(), meta.ino()))
    };
    let differs =
        |location: &&String| identify("", location) != identify(&format!("/proc/{pid}/root"), location);
    match locations.iter().filter(|location| !location::is_url(location)).find(differs) {
        None => Ok(()),
        Some(location) => Err(Error::Refused(format!(
            "the daemon runs in another mount namespace, and sees another place at {location}; \
             mount the disk there too, with `nsenter -t {pid} -m mount`"
        ))),
    }
}
