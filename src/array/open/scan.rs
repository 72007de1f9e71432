//! Inspecting several locations at once, before there is a volume to judge them by.

use crate::array::endpoint::Endpoint;
use crate::array::endpoint::calls::{self, Calls, Wait, late, utmost_patience};
use crate::array::endpoint::contents::{Contents, NodeRecords};
use crate::array::records::VolumeId;
use crate::base::Runtime;
use crate::node::Node;
use std::sync::Arc;
use std::time::Duration;

/// How long another process is given to let go of a node.
const RELEASE_GRACE: Duration = Duration::from_secs(2);

pub fn endpoints(runtime: &Arc<Runtime>, nodes: &[Arc<dyn Node>]) -> Vec<Arc<Endpoint>> {
    nodes.iter().map(|node| Endpoint::new(runtime, Arc::clone(node))).collect()
}

/// How many of these nodes show a sign of belonging to a volume.
pub fn count_taken(runtime: &Arc<Runtime>, nodes: &[Arc<dyn Node>]) -> usize {
    let scan = Scan::when_free(runtime, &endpoints(runtime, nodes), Wait::Briefly);
    scan.release();
    scan.count(|contents| contents.volume().is_some() || matches!(contents, Contents::InUse))
}

/// What each location holds. Those that are nodes stay attached until they are released.
pub struct Scan(pub Vec<(Arc<Endpoint>, Contents)>);

impl Scan {
    /// Once half of the locations have answered, the others are waited for as `wait` says.
    pub fn new(runtime: &Runtime, endpoints: &[Arc<Endpoint>], wait: Wait) -> Self {
        let mut calls = Calls::new();
        for endpoint in endpoints {
            calls.start(endpoint, Contents::inspect);
        }

        let brief = 2 * calls.allowance(0);
        let limit = |results: &[Option<Contents>]| {
            let in_use = results.iter().filter(|found| matches!(found, Some(Contents::InUse))).count();
            let nodes = results.iter().filter(|found| matches!(found, Some(Contents::Node(_)))).count();
            if 2 * (nodes + in_use) < results.len() {
                utmost_patience(runtime)
            } else if wait == Wait::Briefly || in_use > nodes {
                brief
            } else {
                brief.max(runtime.patience())
            }
        };
        let results = calls.finish_while_progressing(limit).into_iter();
        let contents = results.map(|found| found.unwrap_or_else(|| Contents::Unreachable(late())));
        Self(endpoints.iter().cloned().zip(contents).collect())
    }

    /// As `new`, but gives another process a moment to let go. One that ends, even by `kill -9`,
    /// frees its nodes one by one, and only after its mount has gone.
    pub fn when_free(runtime: &Runtime, endpoints: &[Arc<Endpoint>], wait: Wait) -> Self {
        let started = runtime.now();
        loop {
            // Judged before the scan, whose results are seconds old if a node hangs.
            let is_last_try = runtime.since(started) >= RELEASE_GRACE;
            let scan = Self::new(runtime, endpoints, wait);
            if is_last_try || scan.count(|contents| matches!(contents, Contents::InUse)) == 0 {
                return scan;
            }
            // Two that wait with some nodes each would keep each other out.
            scan.release();
            runtime.sleep(Duration::from_millis(20));
        }
    }

    pub fn count(&self, chosen: impl Fn(&Contents) -> bool) -> usize {
        self.0.iter().filter(|(_, contents)| chosen(contents)).count()
    }

    /// The locations that hold a node of some volume.
    pub fn nodes(&self) -> impl Iterator<Item = (&Arc<Endpoint>, &NodeRecords)> {
        self.0.iter().filter_map(|(endpoint, contents)| match contents {
            Contents::Node(records) => Some((endpoint, &**records)),
            _ => None,
        })
    }

    pub fn nodes_of(&self, volume: VolumeId) -> impl Iterator<Item = (&Arc<Endpoint>, &NodeRecords)> {
        self.nodes().filter(move |(_, node)| node.volume == volume)
    }

    /// Whether the locations that another process holds are far outnumbered by the nodes that are free.
    pub fn has_few_in_use(&self) -> bool {
        2 * self.count(|contents| matches!(contents, Contents::InUse)) < self.nodes().count()
    }

    pub fn release(&self) {
        calls::detach_all(self.nodes().map(|(endpoint, _)| endpoint));
    }
}
