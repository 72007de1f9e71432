//! Taking snapshots by the clock, and expiring them.
//!
//! Periods count only if they have a snapshot, and in the order in which those were taken. So downtime expires
//! nothing, and a clock that jumps costs one period of each length.

use crate::base::{Error, Result, utc};
use crate::fs::{Fs, Naming};
use crate::index::Snapshot;
use std::collections::BTreeSet;
use std::time::Duration;

const RETRY_AFTER: Duration = Duration::from_secs(60);

/// The lengths of periods, by their letters. They begin in UTC, and weeks on Monday.
const UNITS: [char; 5] = ['h', 'd', 'w', 'm', 'y'];

/// For each of the [`UNITS`], a number that tells the period in which this time lies from all others.
fn periods(seconds: u64) -> [u64; UNITS.len()] {
    let (day, date) = (seconds / 86_400, utc(seconds));
    let (year, month) = (date[..4].parse().unwrap_or(0), date[5..7].parse().unwrap_or(0));
    // 1970 began on a Thursday.
    [seconds / 3600, day, (day + 3) / 7, year * 12 + month, year]
}

/// For each of the [`UNITS`], how many periods keep a snapshot.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Keep([usize; UNITS.len()]);

impl Keep {
    /// Reads a list like `24h:7d:4w:12m`.
    pub fn parse(text: &str) -> Result<Self> {
        let wrong = || {
            Error::Usage(format!(
                "keep={text} is not understood; write it like keep=24h:7d:4w:12m, with each of h, d, w, m and y at most once"
            ))
        };
        let mut counts = [None; UNITS.len()];
        for part in text.to_lowercase().split(':').map(str::trim).filter(|&part| part != "off") {
            let unit = UNITS.iter().position(|&unit| part.ends_with(unit)).ok_or_else(wrong)?;
            let count: u16 = part[..part.len() - 1].trim_end().parse().map_err(|_| wrong())?;
            if counts[unit].replace(count.into()).is_some() {
                return Err(wrong());
            }
        }
        let keep = Self(counts.map(Option::unwrap_or_default));
        if keep.0.iter().sum::<usize>() >= crate::fs::SNAPSHOTS_MAX {
            let most = crate::fs::SNAPSHOTS_MAX;
            return Err(Error::Usage(format!(
                "keep={text} asks for more than the {most} snapshots that fit"
            )));
        }
        Ok(keep)
    }

    pub fn is_on(self) -> bool {
        self != Self::default()
    }

    fn is_same_period(self, one: u64, other: u64) -> bool {
        let (one, other) = (periods(one), periods(other));
        (0..UNITS.len()).all(|unit| self.0[unit] == 0 || one[unit] == other[unit])
    }

    /// The names of the automatic snapshots that are not the last of a period that is kept.
    fn expired(self, snapshots: &[Snapshot]) -> Vec<String> {
        let (mut seen, mut expired) = (<[BTreeSet<u64>; UNITS.len()]>::default(), Vec::new());
        for snapshot in snapshots.iter().rev().filter(|snapshot| snapshot.is_automatic) {
            let mut is_kept = false;
            for (unit, period) in periods(snapshot.taken_at).into_iter().enumerate() {
                is_kept |= seen[unit].len() < self.0[unit] && seen[unit].insert(period);
            }
            expired.extend((!is_kept).then(|| snapshot.name.clone()));
        }
        expired
    }
}

pub struct Keeper {
    keep: Keep,
    /// The time on the clock at the last look that went well. There is one look in each period.
    looked_at: Option<u64>,
    /// Since the mount.
    failed_at: Option<Duration>,
}

impl Keeper {
    pub fn new(keep: Keep) -> Self {
        Self { keep, looked_at: None, failed_at: None }
    }

    /// Call often. It touches no disk unless a snapshot is due.
    pub fn tick(&mut self, fs: &Fs) {
        let (runtime, now) = (fs.runtime(), fs.runtime().wall().as_secs());
        let is_resting = self.failed_at.is_some_and(|at| runtime.since(at) < RETRY_AFTER);
        if is_resting || self.looked_at.is_some_and(|then| self.keep.is_same_period(then, now)) {
            return;
        }
        // Expiring may make the room that the next try needs.
        match self.take_if_due(fs, now).and(self.expire(fs)) {
            Ok(()) => (self.looked_at, self.failed_at) = (Some(now), None),
            Err(error) => {
                if self.failed_at.replace(runtime.now()).is_none() {
                    let message = format!("a snapshot that is due fails, and will be tried again: {error}");
                    runtime.emit("snapshot_failed", None, message);
                }
            }
        }
    }

    fn take_if_due(&self, fs: &Fs, now: u64) -> Result<()> {
        let snapshots = fs.snapshots.current();
        let is_due = snapshots.all().iter().rfind(|snapshot| snapshot.is_automatic).is_none_or(|last| {
            !self.keep.is_same_period(last.taken_at, now) && fs.snapshots.has_changed_since(last)
        });
        if is_due { fs.take_snapshot(Naming::Automatic).map(drop) } else { Ok(()) }
    }

    fn expire(&self, fs: &Fs) -> Result<()> {
        let expired = self.keep.expired(fs.snapshots.current().all());
        if expired.is_empty() { Ok(()) } else { fs.snapshots.delete(&expired) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOUR: u64 = 3600;
    const DAY: u64 = 24 * HOUR;
    /// The first of June 2026, a Monday.
    const START: u64 = 1_780_272_000;

    /// The times that are left after a snapshot was taken at each of `times`.
    fn kept(keep: &str, times: impl IntoIterator<Item = u64>) -> Vec<u64> {
        let (keep, mut snapshots) = (Keep::parse(keep).unwrap(), Vec::new());
        for (number, taken_at) in times.into_iter().enumerate() {
            snapshots.push(Snapshot {
                name: number.to_string(),
                taken_at,
                is_automatic: true,
                ..Snapshot::default()
            });
            let expired = keep.expired(&snapshots);
            snapshots.retain(|snapshot| !expired.contains(&snapshot.name));
        }
        snapshots.iter().map(|snapshot| snapshot.taken_at).collect()
    }

    #[test]
    fn the_option_is_read_as_people_type_it() {
        assert_eq!(Keep::parse("24h:7d:4w:12m").unwrap(), Keep([24, 7, 4, 12, 0]));
        assert_eq!(Keep::parse("2Y: 7 d").unwrap(), Keep([0, 7, 0, 0, 2]));
        assert!(!Keep::parse("off").unwrap().is_on());
        for text in ["", "24", "h", "1h:2h", "-1d", "1h:", "30min", "1.5d", "9999h:9999d", "1ä"] {
            assert!(matches!(Keep::parse(text), Err(Error::Usage(_))), "{text}");
        }
    }

    #[test]
    fn the_last_snapshot_of_each_period_is_kept() {
        let left = kept("2h:2d:2w:2m", (0..40 * 24).map(|hour| START + hour * HOUR));
        let last_hour_of = |day: u64| START + day * DAY - HOUR;
        assert_eq!(
            left,
            [30, 35, 39]
                .map(last_hour_of)
                .into_iter()
                .chain([last_hour_of(40) - HOUR, last_hour_of(40)])
                .collect::<Vec<_>>()
        );
    }

    #[test]
    fn downtime_and_a_wrong_clock_expire_little() {
        let days = (0..5).map(|day| START + day * DAY);
        assert_eq!(kept("7d", days.clone().chain([START + 900 * DAY])).len(), 6);

        // A machine without a battery begins each boot in 1970.
        let boots = (0..20).flat_map(|boot| [boot, START + 5 * DAY + boot]);
        assert_eq!(kept("7d", days.clone().chain(boots))[..5], days.collect::<Vec<_>>());

        let left = kept("3d", [START + 900 * DAY].into_iter().chain((0..3).map(|day| START + day * DAY)));
        assert_eq!(left, [START, START + DAY, START + 2 * DAY]);
    }
}
