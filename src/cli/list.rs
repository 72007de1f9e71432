//! `list`: the volumes that are mounted.

use super::table::table;
use super::{say, say_json};
use crate::base::human;
use crate::base::notice::printable;
use crate::daemon::control::{self, Client, DESCRIBE_WITHIN, Description, Request};
use crate::daemon::inspect::path_text;
use crate::daemon::status::{State, Status};
use crate::fuse::table::Mounted;
use serde::Serialize;

#[derive(Serialize)]
struct Listed {
    mountpoint: String,
    /// As in `status`. Or else `dead` without a daemon, and `unknown` if that does not answer this user.
    state: &'static str,
    /// False if only another namespace or an open file still holds it.
    mounted: bool,
    volume: Option<String>,
    code: Option<String>,
    tolerates: Option<usize>,
    data_bytes: Option<u64>,
    available_bytes: Option<u64>,
    pid: Option<u32>,
    nodes: Vec<String>,
}

/// One mount of each volume in this namespace, and then those that daemons serve elsewhere.
pub fn all_mounts() -> Vec<Mounted> {
    let elsewhere =
        control::daemons().into_iter().filter(|daemon| !daemon.is_ending).map(|daemon| daemon.mounted());
    let mut mounts: Vec<Mounted> = Vec::new();
    for mounted in Mounted::all().into_iter().chain(elsewhere) {
        if mounts.iter().all(|known| known.device != mounted.device) {
            mounts.push(mounted);
        }
    }
    mounts
}

/// The error is the state to show.
fn last_status(mounted: &Mounted) -> Result<Status, &'static str> {
    let me = rustix::process::geteuid();
    let if_absent = if me.is_root() || me.as_raw() == mounted.owner { "dead" } else { "unknown" };
    let answered = |request| {
        let mut client = Client::send(mounted, request).map_err(|_| if_absent)?;
        if client.answers_within(DESCRIBE_WITHIN) { Ok(client) } else { Err("unknown") }
    };
    match answered(&Request::Describe)?.receive::<Description>() {
        Ok(description) => Ok(description.status),
        // An older daemon knows only this request.
        Err(_) => answered(&Request::Status)?.receive().map_err(|_| "unknown"),
    }
}

fn describe(mounted: &Mounted) -> Listed {
    let answer = last_status(mounted);
    let status = answer.as_ref().ok();
    Listed {
        mountpoint: path_text(&mounted.path),
        state: answer.as_ref().map_or_else(|state| *state, |status| status.state.name()),
        mounted: Mounted::all().contains(mounted),
        volume: status.map(|status| status.volume.clone()),
        code: status.map(|status| status.code.clone()),
        tolerates: status.map(|status| status.tolerates),
        data_bytes: status.map(|status| status.data_bytes),
        available_bytes: status.map(|status| status.available_bytes),
        pid: status.and_then(|status| status.pid),
        nodes: status.iter().flat_map(|status| &status.nodes).map(|node| node.path.clone()).collect(),
    }
}

/// Returns the exit code that `status` has for the one that is worst off.
pub fn run(json: bool) -> u8 {
    let listed: Vec<_> = all_mounts().iter().map(describe).collect();
    if json {
        say_json(&listed);
    } else {
        say(&as_text(&listed));
    }
    let exit_code = |volume: &Listed| {
        State::ALL.into_iter().find(|state| state.name() == volume.state).map_or(1, State::exit_code)
    };
    listed.iter().map(exit_code).max().unwrap_or(0)
}

fn as_text(listed: &[Listed]) -> String {
    if listed.is_empty() {
        return "No volume is mounted.".to_owned();
    }
    let or_dash = |text: Option<String>| text.unwrap_or_else(|| "-".to_owned());
    let row = |volume: &Listed| {
        vec![
            printable(&volume.mountpoint) + if volume.mounted { "" } else { " (held elsewhere)" },
            volume.state.to_owned(),
            or_dash(volume.code.as_deref().map(printable)),
            or_dash(volume.available_bytes.map(human)),
            or_dash(volume.data_bytes.map(human)),
            or_dash(volume.pid.map(|pid| pid.to_string())),
        ]
    };
    table(
        &["MOUNTPOINT", "STATE", "CODE", "FREE", "FILES", "PID"],
        3,
        &listed.iter().map(row).collect::<Vec<_>>(),
    )
}
