//! The answers to three questions: is the data safe, how many more disks can go, what is to be done.

use super::{Volume, advice};
use crate::array::NodeState;
use crate::array::{NodeReport, SharedDisk, Unused, member_spaces};
use crate::node::location::is_url;
use crate::repair::{Progress, Task};
use serde::{Deserialize, Serialize};
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum State {
    Healthy,
    Degraded,
    Rebuilding,
    #[default]
    Unreadable,
}

impl State {
    pub const ALL: [Self; 4] = [Self::Healthy, Self::Degraded, Self::Rebuilding, Self::Unreadable];

    pub fn name(self) -> &'static str {
        ["healthy", "degraded", "rebuilding", "unreadable"][self as usize]
    }

    pub fn exit_code(self) -> u8 {
        [0, 3, 3, 4][self as usize]
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct RepairTotals {
    pub bytes_read: u64,
    pub bytes_written: u64,
    pub bytes_left: u64,
    pub automatic: bool,
    /// Bytes per second.
    pub rate_limit: Option<u64>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Status {
    pub state: State,
    pub code: String,
    pub tolerates: usize,
    pub pid: Option<u32>,
    pub nodes: Vec<NodeReport>,
    pub repair: RepairTotals,
    pub volume: String,
    pub writable: bool,
    pub capacity_bytes: u64,
    pub available_bytes: u64,
    /// What the files hold.
    pub data_bytes: u64,
    pub tasks: Vec<Progress>,
    pub spares: Vec<String>,
    /// `tolerates` counts nodes, whatever they share. An older daemon does not send this.
    #[serde(default)]
    pub shared_disks: Vec<SharedDisk>,
    /// Seconds since 1970. For a volume that was never scrubbed, when it was made.
    pub scrubbed_at: u64,
    pub log: Option<String>,
    /// What to do now, most urgent first.
    pub advice: Vec<String>,
}

impl Status {
    /// For nodes that are too few to tell anything more.
    pub fn unopened(nodes: &[String], why: String) -> Self {
        let node = |(index, path): (usize, &String)| NodeReport {
            index,
            path: path.clone(),
            state: NodeState::Unknown,
            ..NodeReport::default()
        };
        Self { nodes: nodes.iter().enumerate().map(node).collect(), advice: vec![why], ..Self::default() }
    }
}

impl Volume {
    /// Looks at the nodes, and at their shards for at most `time`, before it answers.
    pub fn fresh_status(&self, time: Duration) -> Status {
        self.probe(true);
        self.repairer.surveyor.survey_all(time);
        self.status()
    }

    /// What the background work has last seen.
    pub fn status(&self) -> Status {
        let (health, budget, layout) = (
            self.repairer.surveyor.health(),
            self.index.store.budget(),
            self.array.view().current_layout().clone(),
        );
        let automatic = self.auto_repair.load(Relaxed);
        let mut nodes = NodeReport::of_all(&self.array.view());
        let whole = nodes.iter().all(|node| node.state == NodeState::Ok) && health.lacking.is_empty();
        let tasks = self.repairer.tasks.progress();
        let spaces = member_spaces(&self.array.view());
        let is_full = |node: &NodeReport| {
            let space = spaces.iter().find(|(member, _)| *member == node.member).map(|(_, space)| space);
            space.is_some_and(|space| {
                let shard_bytes = layout.shard_bytes(budget.segment);
                space.free < shard_bytes || space.free_files == Some(0)
            })
        };
        let working = automatic || tasks.iter().any(|task| task.task == Task::Rebuild.name());
        for node in nodes.iter_mut().filter(|node| node.state == NodeState::Ok) {
            if health.lacking.contains_key(&node.member) {
                node.state = if working { NodeState::Rebuilding } else { NodeState::Behind };
            } else if is_full(node) {
                node.state = NodeState::Full;
                let why = if is_url(&node.path) {
                    "its quota or its space is used up"
                } else {
                    "its disk has no space, inodes or quota left"
                };
                node.reason = Some(why.to_owned());
            }
        }
        let state = match health.tolerates {
            Some(_) if self.journal_lost && self.array.info.is_read_only() => State::Unreadable,
            None => State::Unreadable,
            Some(_) if whole && (self.array.info.is_read_only() || self.array.view().has_all_writers()) => {
                State::Healthy
            }
            Some(_) if working && health.to_rebuild > 0 => State::Rebuilding,
            Some(_) => State::Degraded,
        };
        let (mut advice, mut spares) = (advice::gather(self, state, &health, &nodes), Vec::new());
        for unused in self.array.locations.unused(&self.array.view()) {
            match unused {
                Unused::Spare { location } => spares.push(location),
                // A pattern may well match more disks than the volume has.
                Unused::NoNode { .. } if !self.patterns.is_empty() => {}
                Unused::NoNode { location } => advice
                    .push(format!("{location} is listed and not used: it holds no node of this volume.")),
                Unused::Other { location, why } => {
                    advice.push(format!("{location} is listed and not used: {why}."));
                }
            }
        }
        Status {
            state,
            code: layout.code.to_string(),
            tolerates: health.tolerates.unwrap_or(0),
            pid: None,
            repair: RepairTotals {
                bytes_read: nodes.iter().map(|node| node.repair_bytes_read).sum(),
                bytes_written: nodes.iter().map(|node| node.repair_bytes_written).sum(),
                bytes_left: health.to_rebuild,
                automatic,
                rate_limit: self.repairer.pacer.rate_limit(),
            },
            nodes,
            volume: self.array.info.id.to_string(),
            writable: self.array.view().ensure_writable().is_ok(),
            capacity_bytes: budget.capacity(),
            available_bytes: budget.available(),
            data_bytes: budget.live(),
            tasks,
            spares,
            shared_disks: SharedDisk::find_all(&self.array.view()),
            scrubbed_at: self.repairer.memo.get().scrubbed_at,
            log: None,
            advice,
        }
    }
}
