//! The names of snapshots.

use crate::base::{Error, Result, utc};
use crate::fs::NAME_MAX;
use crate::index::Snapshots;

/// Fails unless a directory can have this name. `what` says whose it is.
pub fn ensure_valid(name: &str, what: &str) -> Result<()> {
    let why = match name {
        "" => "is empty".to_owned(),
        "." | ".." => format!("cannot be {name:?}"),
        _ if name.contains('/') => format!("cannot hold a slash, as {name:?} does"),
        _ if name.contains('\0') => "cannot hold a zero byte".to_owned(),
        _ if name.len() > NAME_MAX => {
            format!("is too long: it has {} bytes, and may have {NAME_MAX}", name.len())
        }
        _ => return Ok(()),
    };
    Err(Error::Usage(format!("the name of {what} {why}; choose another")))
}

pub(super) fn ensure_usable(name: &str, snapshots: &Snapshots) -> Result<()> {
    ensure_valid(name, "a snapshot")?;
    if snapshots.named(name.as_bytes()).is_some() {
        return Err(Error::Refused(format!(
            "a snapshot named {name:?} exists already; choose another name, or delete that one"
        )));
    }
    Ok(())
}

/// The form that Samba's `shadow_copy2` expects. If that is taken, a later second stands in.
pub(super) fn by_time(seconds: u64, snapshots: &Snapshots) -> String {
    let name_at = |seconds| {
        let time = utc(seconds);
        format!("@GMT-{}-{}", time[..10].replace('-', "."), time[11..19].replace(':', "."))
    };
    let taken: std::collections::BTreeSet<_> =
        snapshots.all().iter().map(|snapshot| &snapshot.name).collect();
    let mut candidates = (seconds..).map(name_at).take(taken.len() + 1);
    candidates.find(|name| !taken.contains(name)).unwrap_or_else(|| format!("snapshot-{}", snapshots.era))
}
