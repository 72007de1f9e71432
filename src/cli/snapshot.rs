//! The `snapshot` commands.

use super::args::SnapshotCommand;
use super::daemons::{ask_soon, find, silent_daemon};
use super::table::table;
use super::{note, say, say_json};
use crate::base::notice::{Notice, printable};
use crate::base::{Error, Result, human, utc};
use crate::daemon::control::{Request, ask};
use crate::fs::SnapshotReport;
use crate::fuse::open_files;
use crate::fuse::table::Mounted;
use std::path::Path;

pub fn run(command: SnapshotCommand) -> Result<()> {
    match command {
        SnapshotCommand::Create { mountpoint, name } => create(&find(&mountpoint)?, name),
        SnapshotCommand::List { json, mountpoint } => list(&mountpoint, json),
        SnapshotCommand::Delete { mountpoint, names } => {
            ask_soon(&find(&mountpoint)?, &Request::SnapshotDelete { names })
        }
        SnapshotCommand::Restore { mountpoint, name } => restore(&find(&mountpoint)?, &name),
    }
}

fn create(mounted: &Mounted, name: Option<String>) -> Result<()> {
    let _notice = silent_daemon(mounted);
    mounted.write_back();
    let made: SnapshotReport = ask(mounted, &Request::SnapshotCreate { name })?;
    say(&printable(&made.name));
    Ok(())
}

fn list(mountpoint: &Path, json: bool) -> Result<()> {
    let snapshots: Vec<SnapshotReport> = ask_soon(&find(mountpoint)?, &Request::SnapshotList)?;
    let row = |snapshot: &SnapshotReport| {
        vec![
            printable(&snapshot.name),
            utc(snapshot.created_at)[..19].replace('T', " "),
            if snapshot.automatic { "clock" } else { "command" }.to_owned(),
            human(snapshot.size_bytes),
            human(snapshot.unique_bytes),
        ]
    };
    if json {
        say_json(&snapshots);
    } else if snapshots.is_empty() {
        note("there are no snapshots; `regenfs snapshot create` takes one");
    } else {
        let rows: Vec<_> = snapshots.iter().map(row).collect();
        say(&table(&["NAME", "TAKEN (UTC)", "BY", "SIZE", "WOULD FREE"], 3, &rows));
    }
    Ok(())
}

fn restore(mounted: &Mounted, name: &str) -> Result<()> {
    if let Some(user) = open_files::find_user(mounted) {
        return Err(Error::Refused(format!(
            "{} (process {}) has a file of the volume open. Nothing was changed; close it, and restore again",
            printable(&user.program),
            user.pid
        )));
    }
    let _notice = Notice::when_slow("still restoring; this goes on even if it is interrupted");
    mounted.write_back();
    let undo: SnapshotReport = ask(mounted, &Request::SnapshotRestore { name: name.to_owned() })?;
    say(&format!("Restored {}. The snapshot {} holds what was there before.", printable(name), undo.name));
    Ok(())
}
