//! From what a user types to a node.

use super::Node;
use super::directory::Directory;
use super::local::LocalDisk;
use crate::base::error::Context;
use crate::base::{Error, Result};
use std::num::NonZeroUsize;
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

/// Open shards of all nodes together.
const OPEN_SHARDS_MAX: usize = 384;
/// The descriptors that the process cannot do without: for itself, and for each node.
const DESCRIPTORS_BASE: usize = 16;
const DESCRIPTORS_PER_NODE: usize = 8;

pub fn is_url(text: &str) -> bool {
    text.split_once("://").is_some_and(|(scheme, _)| scheme.chars().all(char::is_alphanumeric))
}

/// The one spelling of a location, which means the same in any working directory.
pub fn normalise(text: &str) -> Result<String> {
    if is_url(text) {
        #[cfg(feature = "s3")]
        return Ok(super::s3::Address::parse(text)?.to_string());
        #[cfg(not(feature = "s3"))]
        return Err(Error::Usage("this build has directory nodes only; enable the `s3` feature".into()));
    }
    let path = resolve(Path::new(text))?;
    path.into_os_string().into_string().map_err(|path| {
        Error::Usage(format!("the path of a node must be UTF-8, and {} is not", path.display()))
    })
}

/// `location` must be normalised. `peers` is how many nodes the volume has.
pub fn open(location: &str, peers: usize) -> Result<Arc<dyn Node>> {
    #[cfg(feature = "s3")]
    if is_url(location) {
        return Ok(Arc::new(super::s3::Bucket::new(&super::s3::Address::parse(location)?)?));
    }
    let (limit, needed) =
        (crate::base::limits::descriptors(), DESCRIPTORS_BASE + DESCRIPTORS_PER_NODE * peers);
    let Some(spare) = limit.checked_sub(needed) else {
        return Err(Error::Refused(format!(
            "this process may open only {limit} files, and {peers} nodes need {needed}; raise `ulimit -n` or LimitNOFILE"
        )));
    };
    let open_max =
        NonZeroUsize::new(OPEN_SHARDS_MAX.min(spare / 2) / peers.max(6)).unwrap_or(NonZeroUsize::MIN);
    Ok(Arc::new(Directory::new(location.to_owned(), LocalDisk::new(location.into()), open_max)))
}

/// Like `canonicalize`, but the path need not exist, and may lie on a disk that hangs.
pub fn resolve(path: &Path) -> Result<PathBuf> {
    let absolute =
        std::path::absolute(path).context(format_args!("cannot use '{}' as a path", path.display()))?;
    let (sender, receiver) = crossbeam_channel::bounded(1);
    let copy = absolute.clone();
    let _ = std::thread::Builder::new().spawn(move || sender.send(follow_links(&copy, &mut 40)));
    Ok(receiver.recv_timeout(Duration::from_secs(2)).unwrap_or_else(|_| follow_links(&absolute, &mut 0)))
}

fn follow_links(path: &Path, links_left: &mut u32) -> PathBuf {
    let mut resolved = PathBuf::new();
    for part in path.components() {
        if part == Component::ParentDir {
            resolved.pop();
            continue;
        }
        resolved.push(part);
        if *links_left > 0
            && let Ok(target) = resolved.read_link()
        {
            *links_left -= 1;
            resolved.pop();
            resolved = follow_links(&resolved.join(target), links_left);
        }
    }
    resolved
}

/// Refuses a list in which one location is, or lies inside, another.
pub fn ensure_apart(locations: &[String]) -> Result<()> {
    let split = |text: &'_ str| match text.split_once('?').filter(|_| is_url(text)) {
        Some((path, store)) => (PathBuf::from(path), store.to_owned()),
        None => (PathBuf::from(text), String::new()),
    };
    for (at, a) in locations.iter().enumerate() {
        for b in &locations[..at] {
            let ((path_a, store_a), (path_b, store_b)) = (split(a), split(b));
            if a == b {
                return Err(Error::Refused(format!("{a} is listed twice; list each place once")));
            }
            if store_a == store_b && (path_a.starts_with(&path_b) || path_b.starts_with(&path_a)) {
                return Err(Error::Refused(format!(
                    "one of {a} and {b} lies inside the other; nodes and the mountpoint must be apart"
                )));
            }
        }
    }
    Ok(())
}
