//! Opening a volume on real nodes: waiting for disks that are late, and for a daemon that is ending.

use super::options::Options;
use super::{Volume, closing, open_nodes};
use crate::array::{absent_members, count_taken};
use crate::base::notice::{Notice, note};
use crate::base::{Error, Result, Runtime};
use crate::crypto::Unlock;
use crate::node::Node;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

/// `listed` and what the patterns match now. Nothing in `mountpoint` is a match.
pub fn locations(listed: &[String], options: &Options, mountpoint: Option<&Path>) -> Result<Vec<String>> {
    let mut matches = options.matching_locations(mountpoint)?;
    matches.retain(|location| !listed.contains(location));
    Ok([listed, &matches].concat())
}

pub fn open(
    listed: &[String],
    options: &Options,
    unlock: &Unlock,
    mountpoint: Option<&Path>,
) -> Result<Volume> {
    let runtime = Runtime::real();
    runtime.set_patience(options.patience);
    let find_nodes = || -> Result<_> {
        let locations = locations(listed, options, mountpoint)?;
        let mut nodes = open_nodes(&[&locations[..], &options.spares].concat())?;
        let spares = nodes.split_off(locations.len());
        Ok((nodes, spares))
    };

    let (mut nodes, mut spares) = find_nodes()?;
    let mut has_told = false;
    while runtime.now() < options.wait
        && let Some(late) = late_nodes(&runtime, &nodes, options)
    {
        if !std::mem::replace(&mut has_told, true) {
            note(&format!("waiting up to {} for {late}", humantime::format_duration(options.wait)));
        }
        runtime.sleep(Duration::from_millis(250));
        if !options.patterns.is_empty() {
            (nodes, spares) = find_nodes()?;
        }
    }
    if nodes.is_empty() {
        return Err(nothing_matches(options));
    }

    let _notice =
        Notice::when_slow("still opening the volume: a node is slow, or its last daemon is still ending");
    loop {
        // Asked before as well, since a daemon may end just after the last look at its nodes.
        let before = closing::worth_waiting(options.patience);
        match Volume::open(&runtime, &nodes, &spares, options, unlock) {
            Err(Error::InUse(_)) if runtime.now() < before.max(closing::worth_waiting(options.patience)) => {
                runtime.sleep(Duration::from_millis(20));
            }
            result => return result,
        }
    }
}

pub fn nothing_matches(options: &Options) -> Error {
    let patterns: Vec<_> = options.patterns.iter().map(ToString::to_string).collect();
    Error::Refused(format!(
        "nothing matches {}; check the pattern, and that the disks are mounted",
        patterns.join(" or ")
    ))
}

/// What is worth waiting for, in words.
fn late_nodes(runtime: &Arc<Runtime>, nodes: &[Arc<dyn Node>], options: &Options) -> Option<String> {
    if options.patterns.is_empty() {
        let late = nodes.len() - count_taken(runtime, nodes);
        return (late > 0).then(|| format!("{late} of the nodes"));
    }
    match absent_members(runtime, nodes, &options.patterns) {
        Some(absent) => (!absent.is_empty()).then(|| absent.join(", ")),
        None => Some("the nodes".to_owned()),
    }
}
