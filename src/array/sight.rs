//! Learning what is at a place, and labelling one only if it is blank.

use super::MemberId;
use super::calls::{Calls, Wait, late, utmost_patience};
use super::link::Place;
use super::records::{Label, RECORD_BYTES_MAX, Record, Root, VolumeId};
use crate::base::{Error, Result, Runtime};
use crate::node::{IN_USE, JOURNAL, LABEL, MARK, Node, PARTIAL, ROOT, Space, found};
use std::io;
use std::sync::Arc;
use std::time::Duration;

const LETTING_GO: Duration = Duration::from_secs(2);

pub enum Sight {
    /// It bears a label, a root or both. The node is left attached.
    Marked(Box<Marks>),
    /// Missing, empty, or holding only what remains of a node of the volume `remains`.
    Blank {
        filesystem_id: u64,
        remains: Option<VolumeId>,
    },
    /// Not ours to touch, for the reason given.
    Foreign(String),
    InUse,
    Unreachable(io::Error),
}

impl Sight {
    /// The volume that the place holds a node of, or the remains of one.
    pub fn volume(&self) -> Option<VolumeId> {
        match self {
            Self::Marked(marks) => Some(marks.volume),
            Self::Blank { remains, .. } => *remains,
            _ => None,
        }
    }
}

pub struct Marks {
    pub volume: VolumeId,
    pub label: Option<Label>,
    pub root: Option<Root>,
    pub filesystem_id: u64,
}

impl Marks {
    pub fn has_forked_from(&self, ours: &Root) -> bool {
        self.root.as_ref().is_some_and(|root| ours.has_forked_from(root, self.label.as_ref()))
    }

    /// The member whose shards it holds, by its own account.
    pub fn role(&self, location: &str) -> Option<MemberId> {
        let by_root = || self.root.as_ref()?.members.iter().find(|member| member.location == location);
        self.label.as_ref().map(|label| label.member).or_else(|| by_root().map(|member| member.id))
    }
}

/// The folder of shards bears the volume's id, so that its name alone proves whose they are.
pub fn shard_folder(volume: VolumeId) -> String {
    format!("shards-{volume}")
}

pub fn look(place: &Place) -> Sight {
    // An earlier sight no longer tells whether the node is attached.
    *place.seen.lock() = None;
    let sight = look_attached(place);
    if !matches!(sight, Sight::Marked(_)) {
        place.node.detach();
    }
    sight
}

/// As [`look`], but leaves whatever exists attached.
pub fn look_attached(place: &Place) -> Sight {
    match examine(place) {
        Ok(sight) => sight,
        Err(error) if error.kind() == IN_USE => Sight::InUse,
        Err(error) if error.kind() == io::ErrorKind::NotADirectory => {
            Sight::Foreign("it is not a directory".to_owned())
        }
        Err(error) => Sight::Unreachable(error),
    }
}

fn examine(place: &Place) -> io::Result<Sight> {
    let node = &*place.node;
    let filesystem_id = node.filesystem_id()?;
    if found(node.attach())?.is_none() {
        return Ok(Sight::Blank { filesystem_id, remains: None });
    }
    let entries = node.list("")?;
    let is_file = |name| entries.iter().any(|entry| entry.name == name && entry.size.is_some());
    let label = if is_file(LABEL) { read::<Label>(node, LABEL)? } else { Ok(None) };
    let root = if is_file(ROOT) { read::<Root>(node, ROOT)? } else { Ok(None) };
    let (label, root) = match (label, root) {
        (Ok(label), Ok(root)) => (label, root),
        (Err(needs), _) | (_, Err(needs)) => {
            return Ok(Sight::Foreign(format!("it uses {needs}, which needs a newer regenfs")));
        }
    };
    if let Some(volume) = label.as_ref().map(|l| l.volume).or(root.as_ref().map(|r| r.volume)) {
        node.enter(&shard_folder(volume))?;
        place.measure()?;
        let root = root.filter(|root| root.volume == volume);
        return Ok(Sight::Marked(Box::new(Marks { volume, label, root, filesystem_id })));
    }

    let volume_of = |name: &str| u64::from_str_radix(name.strip_prefix("shards-")?, 16).ok();
    let remains = entries.iter().find_map(|entry| volume_of(&entry.name)).map(VolumeId);
    // A user's files may be called `label` or `root` too. They are ours only beside our shards.
    let harmless = |name: &str| match remains {
        _ if name == "lost+found" => true,
        None => name.strip_suffix(PARTIAL) == Some(LABEL),
        Some(volume) => {
            [LABEL, ROOT, JOURNAL].contains(&name.strip_suffix(PARTIAL).unwrap_or(name))
                || name == shard_folder(volume)
        }
    };
    Ok(match entries.iter().find(|entry| !harmless(&entry.name)) {
        Some(entry) => Sight::Foreign(format!("it holds other files, such as {:?}", entry.name)),
        None => Sight::Blank { filesystem_id, remains },
    })
}

/// A record that a bad sector hides is as good as damaged.
fn read<R: Record>(node: &dyn Node, name: &str) -> io::Result<Result<Option<R>, String>> {
    match node.get(name, RECORD_BYTES_MAX) {
        Ok(object) => Ok(R::from_object(&object)),
        Err(error) if error.raw_os_error() == Some(libc::EIO) => Ok(Ok(None)),
        Err(error) => Err(error),
    }
}

/// Makes the location exist, and writes nothing into it.
pub fn create_and_measure(place: &Place) -> io::Result<Option<Space>> {
    let space = place.node.create().and_then(|()| place.node.attach()).and_then(|()| place.node.space());
    place.node.detach();
    space
}

/// Makes `place` a node with `label`, if it is still blank, and on the filesystem `filesystem_id` if one is
/// given. Returns the filesystem that it is on.
pub fn inscribe(place: &Place, label: &Label, filesystem_id: Option<u64>) -> io::Result<u64> {
    let changed = || io::Error::other("it changed while it was being prepared");
    if filesystem_id.is_some_and(|filesystem_id| place.node.filesystem_id().ok() != Some(filesystem_id)) {
        return Err(changed());
    }
    place.node.create()?;
    let now = match look_attached(place) {
        Sight::Blank { filesystem_id, remains } if remains.is_none_or(|id| id == label.volume) => {
            filesystem_id
        }
        Sight::Unreachable(error) => return Err(error),
        _ => return Err(changed()),
    };
    if filesystem_id.is_some_and(|filesystem_id| filesystem_id != now) {
        return Err(changed());
    }
    place.node.claim()?;
    // The folder tells whose the other files are, should label and root both be damaged.
    place.node.put(&format!("{}/{MARK}", shard_folder(label.volume)), &[])?;
    place.node.enter(&shard_folder(label.volume))?;
    place.node.put(LABEL, &[&label.to_object()])?;
    place.measure()?;
    Ok(now)
}

pub type Seen = Vec<(Arc<Place>, Sight)>;

/// Once half of the places have answered, the others are waited for as `wait` says.
pub fn look_at(runtime: &Runtime, places: &[Arc<Place>], wait: Wait) -> Seen {
    let mut calls = Calls::new();
    for place in places {
        calls.start(place, look);
    }
    let brief = places.iter().map(|place| 2 * place.allowance(0)).max().unwrap_or_default();
    let limit = |sights: &[Option<Sight>]| {
        let in_use = sights.iter().filter(|sight| matches!(sight, Some(Sight::InUse))).count();
        let marked = sights.iter().filter(|sight| matches!(sight, Some(Sight::Marked(_)))).count();
        if 2 * (marked + in_use) < sights.len() {
            utmost_patience(runtime)
        } else if wait == Wait::Briefly || in_use > marked {
            brief
        } else {
            brief.max(runtime.patience())
        }
    };
    let sights = calls.finish_while_progressing(limit).into_iter();
    places.iter().cloned().zip(sights.map(|s| s.unwrap_or_else(|| Sight::Unreachable(late())))).collect()
}

/// As [`look_at`], but gives another process a moment to let go. One that ends, even by `kill -9`,
/// frees its nodes one by one, and only after its mount has gone.
pub fn look_at_when_free(runtime: &Runtime, places: &[Arc<Place>], wait: Wait) -> Seen {
    let started = runtime.now();
    loop {
        // Judged before the look, whose sights are seconds old if a node hangs.
        let last = runtime.since(started) >= LETTING_GO;
        let seen = look_at(runtime, places, wait);
        if last || !seen.iter().any(|(_, sight)| matches!(sight, Sight::InUse)) {
            return seen;
        }
        // Two that wait with some nodes each would keep each other out.
        release(&seen);
        runtime.sleep(Duration::from_millis(20));
    }
}

pub fn marked(seen: &Seen) -> impl Iterator<Item = (&Arc<Place>, &Marks)> + Clone {
    seen.iter().filter_map(|(place, sight)| match sight {
        Sight::Marked(marks) => Some((place, &**marks)),
        _ => None,
    })
}

pub fn places(runtime: &Arc<Runtime>, nodes: &[Arc<dyn Node>]) -> Vec<Arc<Place>> {
    nodes.iter().map(|node| Place::new(runtime, Arc::clone(node))).collect()
}

pub fn release(seen: &Seen) {
    let mut calls = Calls::new();
    for (place, _) in marked(seen) {
        calls.start(place, |place| place.node.detach());
    }
    calls.finish_within(Duration::from_secs(1));
}

/// Refuses what is neither blank nor a node of `volume`.
pub fn ensure_ours(place: &Place, sight: &Sight, volume: Option<VolumeId>) -> Result<()> {
    let why = match (sight, sight.volume()) {
        (Sight::Foreign(why), _) => {
            format!("{why}. It was left untouched; leave it out, or use an empty directory")
        }
        (Sight::InUse, _) => return Err(Error::InUse(place.location().to_owned())),
        (_, Some(owner)) if volume.is_none() => {
            format!("it already belongs to volume {owner}; mount that, or empty it")
        }
        (_, Some(owner)) if volume != Some(owner) => {
            format!("it belongs to another volume, {owner}; leave it out")
        }
        _ => return Ok(()),
    };
    Err(Error::Refused(format!("cannot use {}: {why}", place.location())))
}
