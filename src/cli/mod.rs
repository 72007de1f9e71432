//! The command line: arguments and output.

mod args;
mod codes;
mod daemons;
mod demo;
mod generator;
mod helpers;
mod key;
mod list;
mod maintenance;
mod mount;
mod nodes;
mod plot;
mod report;
mod rewrite;
mod sizes;
mod snapshot;
mod table;
mod unmount;

use crate::base::notice::note;
use crate::base::{Error, Result};
use crate::node::location;
use args::{Args, Command};
use clap::{CommandFactory, Parser};
use std::io::Write;
use std::process::ExitCode;

/// Runs the `regenfs` program with the process's arguments.
pub fn main() -> ExitCode {
    crate::daemon::inherited::reset();
    let args: Vec<_> = std::env::args_os().collect();
    let result = match args.get(1) {
        Some(folder) if helpers::is_called_as(&args, generator::NAME) => {
            generator::run(folder.as_ref()).map(|()| 0)
        }
        _ => run(Args::parse_from(helpers::as_command(args)).command),
    };
    ExitCode::from(result.unwrap_or_else(|error| {
        note(&error.to_string());
        match error {
            Error::Usage(_) => 2,
            Error::Away(_) | Error::Lost(_) | Error::Malformed(_) => 4,
            _ => 1,
        }
    }))
}

/// Returns the exit code.
fn run(command: Command) -> Result<u8> {
    match command {
        Command::Init { code, features, nodes } => {
            mount::init(code.as_deref(), &features, &features.key.source(&[])?, &locations(&nodes)?)
                .map(|_| 0)
        }
        Command::Mount(args) => mount::mount(&args),
        Command::Unmount(args) => unmount::unmount(&args).map(|()| 0),
        Command::List { json } => {
            list::run(json);
            Ok(0)
        }
        Command::Status { json, watch, target } => maintenance::status(&target, json, watch),
        Command::Repair(args) => maintenance::repair(&args),
        Command::Scrub(args) => maintenance::scrub(&args),
        Command::Replace { mountpoint, old, new } => nodes::replace(&mountpoint, &old, &new),
        Command::Reshape { code, mountpoint, nodes } => {
            nodes::reshape(&mountpoint, code, &locations(&nodes)?)
        }
        Command::Add { mountpoint, nodes } => nodes::add(&mountpoint, &locations(&nodes)?),
        Command::Remove { mountpoint, node } => nodes::remove(&mountpoint, &node),
        Command::Rebalance { mountpoint } => nodes::rebalance(&mountpoint),
        Command::Snapshot(command) => snapshot::run(command).map(|()| 0),
        Command::Rewrite { paths } => rewrite::run(&paths),
        Command::Key(command) => key::run(command).map(|()| 0),
        Command::Set { mountpoint, options } => maintenance::set(&mountpoint, options),
        Command::Check { json, key, options, nodes } => {
            maintenance::check(&locations(&nodes)?, &key.source(&options)?, json)
        }
        Command::Extract(args) => maintenance::extract(&args),
        Command::Codes(args) => codes::run(&args).map(|()| 0),
        Command::Demo { size } => demo::run(size).map(|()| 0),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Args::command(), "regenfs", &mut script);
            say(&String::from_utf8_lossy(&script));
            Ok(0)
        }
        Command::Manual => {
            say(&args::manual());
            Ok(0)
        }
    }
}

/// Prints a result. A reader that has gone away is no error.
fn say(text: &str) {
    let _ = writeln!(std::io::stdout(), "{}", text.trim_end());
}

fn say_json(value: &impl serde::Serialize) {
    say(&serde_json::to_string_pretty(value).unwrap_or_default());
}

/// The nodes that a user has listed, one by one or joined as in fstab.
fn locations(nodes: &[String]) -> Result<Vec<String>> {
    match nodes {
        [joined] if !std::path::Path::new(joined).exists() => {
            args::split_list(joined).into_iter().map(location::normalise).collect()
        }
        _ => nodes.iter().map(|node| location::normalise(node)).collect(),
    }
}
