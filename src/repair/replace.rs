//! Moving a node, dead or alive, to another place.

use super::Repairer;
use crate::array::{MemberId, Recruit};
use crate::base::{Error, Result};
use crate::node::Node;
use std::sync::Arc;
use std::time::Duration;

impl Repairer {
    /// `old` is a location or an index. A living node is copied before it is given up, so that
    /// redundancy is not reduced meanwhile; then it is emptied.
    pub fn replace(&self, old: &str, new: Arc<dyn Node>) -> Result<()> {
        let _admin = self.lock_admin()?;
        let array = &self.array;
        let member = array.find_member(old).ok_or_else(|| {
            Error::Refused(format!("{old} is not a node of this volume; `regenfs status` lists them"))
        })?;
        array.ensure_replaceable(member)?;
        self.survey_all(Duration::MAX);
        if array.readable() >> member & 1 == 0 && !array.is_forced() && !self.needs_no_absent_node() {
            return Err(Error::Refused(format!(
                "some data cannot be read, and {old} may hold what is missing. Bring it back, or if it is lost \
                 for good, mount with -o degraded and replace it then"
            )));
        }
        let mut recruit = array.recruit(new)?;
        let share = array.layouts().iter().map(|layout| layout.share()).fold(0.0, f64::max);
        let bytes = (self.catalog.stored_bytes() as f64 * share) as u64;
        array.ensure_fits(&recruit, bytes)?;
        array.enlist(&mut recruit, member)?;
        if array.readable() >> member & 1 == 1 {
            let _running = self.run_task("replace", bytes);
            // The second pass takes what was written during the first.
            let rest = self.copy(member, &recruit, 0);
            rest.and_then(|from| self.copy(member, &recruit, from))
                .inspect_err(|_| array.dismiss(&recruit))?;
        }
        let former = array.substitute(member, &recruit).inspect_err(|_| array.dismiss(&recruit))?;
        self.catalog.settle()?;
        self.repair_now()?;
        if let Some(former) = former {
            array.dismiss(&former);
        }
        Ok(())
    }

    /// Whether all data is known to be readable. Until then, no absent node may be given up.
    pub fn needs_no_absent_node(&self) -> bool {
        let health = self.health();
        health.tolerates.is_some() && health.unsurveyed == 0
    }

    /// Copies the member's shards from the segment `from` on. Returns where to go on.
    fn copy(&self, member: MemberId, recruit: &Recruit, from: u64) -> Result<u64> {
        if self.array.ensure_writable().is_ok() {
            self.catalog.settle()?;
        }
        let next = self.catalog.next_id();
        for id in self.ids_from(from) {
            self.ensure_running()?;
            let (started, pin) = (self.array.runtime.now(), self.catalog.pin());
            let geometry = self.geometry(id);
            let Some(geometry) = geometry.filter(|geometry| geometry.layout.members.contains(&member)) else {
                continue;
            };
            let fetched = self.fetch_shards(&geometry, 1 << member, 0);
            if fetched.lost().next().is_some() && fetched.unheard() >> member & 1 == 1 {
                continue;
            }
            self.array.stock(recruit, member, fetched)?;
            drop(pin);
            self.advance_task("replace", geometry.shard_bytes());
            self.pace(started, geometry.shard_bytes());
        }
        Ok(next)
    }
}
