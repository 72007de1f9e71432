//! The `snapshot` commands.

use super::daemons::{ask_soon, find, silent_daemon};
use super::table::table;
use super::{note, say, say_json};
use crate::base::notice::{Notice, printable};
use crate::base::{Error, Result, human, utc};
use crate::daemon::control::{Request, ask};
use crate::fs::SnapshotReport;
use crate::fuse::open_files;
use crate::fuse::table::Mounted;
use clap::Subcommand;
use std::path::{Path, PathBuf};

#[derive(Subcommand)]
pub enum SnapshotCommand {
    /// Freeze the whole volume as it is now, and print the snapshot's name
    #[command(after_help = "Example:\n  regenfs snapshot create /mnt/safe before-upgrade")]
    Create {
        mountpoint: PathBuf,
        /// [default: the time, like @GMT-2026.12.21-11.40.15]
        name: Option<String>,
    },
    /// Show each snapshot's time, its size, and what deleting it alone would free
    #[command(after_help = "Example:\n  regenfs snapshot list /mnt/safe")]
    List {
        /// Print JSON
        #[arg(long)]
        json: bool,
        mountpoint: PathBuf,
    },
    /// Delete snapshots. Their space comes back in the background
    #[command(after_help = "Example:\n  regenfs snapshot delete /mnt/safe before-upgrade")]
    Delete {
        mountpoint: PathBuf,
        #[arg(required = true, value_name = "NAME")]
        names: Vec<String>,
    },
    /// Bring the whole volume back to a snapshot, after taking one of the present
    #[command(after_help = "Example:\n  regenfs snapshot restore /mnt/safe before-upgrade")]
    Restore { mountpoint: PathBuf, name: String },
}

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
