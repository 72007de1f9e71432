//! What the operator should do now, most urgent first.

use super::Volume;
use super::status::State;
use crate::array::{NodeReport, NodeState};
use crate::base::human;
use crate::node::location::is_url;
use crate::repair::{Health, has_room_for_all};
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

pub fn gather(volume: &Volume, state: State, health: &Health, nodes: &[NodeReport]) -> Vec<String> {
    let (view, mut advice) = (volume.array.view(), Vec::new());
    if view.is_fenced() {
        return vec!["Another machine has taken over this volume. Unmount it here, with --force.".to_owned()];
    }
    if state == State::Unreadable {
        advice.extend(volume.warnings.iter().cloned());
        advice.push(if nodes.iter().all(|node| node.free_bytes.is_some() || node.reason.is_none()) {
            "Run `regenfs scrub` to list the damaged files. Restore them from a backup, then scrub again."
                .to_owned()
        } else {
            "Bring missing nodes back. The volume recovers by itself when enough have returned. If they are \
             lost for good, `regenfs repair` rebuilds what it can."
                .to_owned()
        });
    } else if !volume.array.info.is_read_only() && view.ensure_writable().is_err() {
        advice.push("Too few nodes can be written, so writes fail until more are back.".to_owned());
    }
    if health.needs_former {
        let formers: Vec<_> = view.formers().iter().map(|former| former.endpoint.location()).collect();
        let formers = formers.join(", ");
        advice.push(format!("Some data can be read only with the help of {formers}. Keep that listed until the volume is healthy."));
    }
    advice.extend(for_nodes(volume, state, nodes));
    advice.extend(for_unmatched(volume, nodes));
    advice.extend(for_pool(volume, health, nodes));
    advice.extend(for_snapshots(volume, state));
    if state == State::Rebuilding {
        advice
            .push("Leave the volume mounted until the rebuild is done. It can be used meanwhile.".to_owned());
    }
    if view.is_reshaping() {
        advice.push(
            "A reshape is under way. It goes on while the volume is mounted and all new nodes are well."
                .to_owned(),
        );
    }
    if health.unsurveyed > 0 && volume.array.runtime.now() > Duration::from_secs(1) {
        advice.push("Not all shards have been looked at since the mount; ask again in a minute.".to_owned());
    }
    advice
}

/// Nodes that are in the same trouble share one piece of advice.
fn for_nodes(volume: &Volume, state: State, nodes: &[NodeReport]) -> Vec<String> {
    let is_alike = |a: &NodeReport, b: &NodeReport| (a.state, &a.reason) == (b.state, &b.reason);
    let mut groups: Vec<Vec<&NodeReport>> = Vec::new();
    for node in nodes.iter().filter(|node| node.checksum_errors > 0 || !is_in_use(node)) {
        match groups.iter_mut().find(|group| is_alike(group[0], node)) {
            Some(group) => group.push(node),
            None => groups.push(vec![node]),
        }
    }
    groups.iter().filter_map(|group| for_group(volume, state, group)).collect()
}

fn is_in_use(node: &NodeReport) -> bool {
    matches!(node.state, NodeState::Ok | NodeState::Rebuilding | NodeState::Leaving)
}

fn for_group(volume: &Volume, state: State, group: &[&NodeReport]) -> Option<String> {
    let first = group.first()?;
    let paths = group.iter().map(|node| node.path.as_str()).collect::<Vec<_>>().join(", ");
    let subject = if group.len() == 1 { paths } else { format!("Each of {paths}") };
    if is_in_use(first) {
        return Some(format!(
            "{subject} has returned damaged blocks since the mount. Check the health of its disk."
        ));
    }

    let mountpoint = mountpoint(volume);
    let node = if group.len() == 1 { quoted(&first.path) } else { "NODE".to_owned() };
    let replace_by = |new: &str| format!("`regenfs replace {mountpoint} {node} {new}`");
    let (in_place, elsewhere) = (replace_by(&node), replace_by("NEW"));
    let (automatic, rebuildable) = (volume.auto_repair.load(Relaxed), volume.array.watcher.awaits_rebuild());
    let step = match first.state {
        NodeState::Behind => "Run `regenfs repair`".to_owned(),
        NodeState::Missing if state == State::Unreadable => return None,
        NodeState::Missing if rebuildable && automatic => "It will be rebuilt by itself".to_owned(),
        NodeState::Missing if rebuildable => "Bring it back, or run `regenfs repair`".to_owned(),
        NodeState::Missing => format!("List it at the next mount, or run {elsewhere}"),
        NodeState::Unmounted => format!("Mount that disk, or mount a new one and run {in_place}"),
        NodeState::Full if is_url(&first.path) => "Delete files, or raise its quota".to_owned(),
        NodeState::Full => "Free some space on that disk".to_owned(),
        NodeState::Slow => format!("It is taken back when it answers; if it does not, run {elsewhere}"),
        NodeState::Unreachable if is_url(&first.path) => {
            format!("It is taken back when it answers; if it does not, run {elsewhere}")
        }
        NodeState::Failing | NodeState::Unreachable => format!(
            "It is taken back when it works. Its disk can be unmounted now: check it and mount it again, \
             or mount a new one and run {in_place}"
        ),
        _ => format!(
            "If that is the mountpoint of a disk, mount the disk. Otherwise check it, or run {elsewhere}"
        ),
    };
    Some(format!("{subject}: {}. {step}.", first.reason.as_deref().unwrap_or("it lacks some shards")))
}

/// What a pool does about the members that are away or leaving.
fn for_pool(volume: &Volume, health: &Health, nodes: &[NodeReport]) -> Vec<String> {
    let view = volume.array.view();
    if !view.is_pool() || volume.array.info.is_read_only() {
        return Vec::new();
    }
    let has_room = has_room_for_all(&view, view.staying() & view.writable(), health);
    let delay = humantime::format_duration(volume.spare_delay);
    let for_node = |node: &NodeReport| {
        let (path, remove) =
            (&node.path, format!("`regenfs remove {} {}`", mountpoint(volume), quoted(&node.path)));
        Some(if view.pool_changes().leaving.contains(node.member) {
            format!(
                "{path} is being emptied, and leaves the pool then. That goes on while the volume is mounted."
            )
        } else if view.readable().contains(node.member) {
            return None;
        } else if node.shard_bytes == 0 {
            format!("{path} holds nothing that the pool needs. If it is gone for good, run {remove}.")
        } else if !has_room {
            format!(
                "The other nodes are too few or too full to take what {path} held. Add one with `regenfs add`."
            )
        } else if volume.auto_repair.load(Relaxed) {
            format!("What {path} held is rebuilt onto the other nodes after {delay}, or at once by {remove}.")
        } else {
            format!("{remove} rebuilds what {path} held onto the other nodes.")
        })
    };
    nodes.iter().filter_map(for_node).collect()
}

fn for_snapshots(volume: &Volume, state: State) -> Vec<String> {
    let (snapshots, budget) = (volume.fs.snapshots.current(), volume.index.store.budget());
    let mut advice = Vec::new();
    if state == State::Unreadable && snapshots.newest().is_some() {
        advice.push("A damaged file stays in the snapshots that have it, until they are deleted.".to_owned());
    }
    if snapshots.restoring.is_some() {
        advice.push(
            "A snapshot is being restored. Changes wait for that, and fail while it lacks space or nodes."
                .to_owned(),
        );
    }
    if snapshots.newest().is_some() && budget.available() < budget.segment.max(budget.capacity() / 50) {
        let (held, mountpoint) = (human(volume.fs.snapshots.retained_bytes()), mountpoint(volume));
        advice.push(format!(
            "The volume is full or nearly so, and snapshots hold {held} of it. Deleting a file that a snapshot has \
             frees nothing. See `regenfs snapshot list {mountpoint}`, and delete some."
        ));
    }
    advice
}

fn mountpoint(volume: &Volume) -> String {
    volume.mountpoint.get().map_or_else(|| "MOUNTPOINT".to_owned(), |path| quoted(path))
}

fn for_unmatched(volume: &Volume, nodes: &[NodeReport]) -> Option<String> {
    let is_found = |path: &&str| volume.patterns.is_empty() || volume.is_matched(path);
    let present = nodes.iter().filter(|node| is_in_use(node)).map(|node| node.path.as_str());
    let unmatched: Vec<_> = present.filter(|path| !is_found(path)).collect();
    (!unmatched.is_empty()).then(|| {
        format!("No nodes= pattern matches {}. Add one before the next mount.", unmatched.join(", "))
    })
}

/// As one word for the shell.
fn quoted(text: &str) -> String {
    let is_plain = text.chars().all(|c| c.is_alphanumeric() || "/._-:+@".contains(c));
    if is_plain { text.to_owned() } else { format!("'{}'", text.replace('\'', "'\\''")) }
}
