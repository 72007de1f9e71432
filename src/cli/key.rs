//! The `key` commands. Pass phrases stay in this process: a daemon is sent only the new slots.

use super::daemons::ask_soon;
use super::maintenance::{Target, looking, offline, target};
use super::table::table;
use super::{say, say_json};
use crate::base::{Result, Runtime, utc};
use crate::crypto::{KeySource, SlotChange, Slots, Unlock, VolumeKey};
use crate::daemon::control::Request;
use crate::daemon::options::Options;
use clap::Subcommand;
use serde_json::json;
use std::path::PathBuf;

/// Where the pass phrase of an encrypted volume comes from. Without either, a terminal is asked.
#[derive(clap::Args)]
pub struct KeyArgs {
    /// Read the pass phrase from this file, less one final line end
    #[arg(long, value_name = "FILE")]
    pub key_file: Option<PathBuf>,
    /// Take what this program or shell command prints as the pass phrase
    #[arg(long, value_name = "PROGRAM", conflicts_with = "key_file")]
    pub key_command: Option<String>,
}

impl KeyArgs {
    /// These flags win over the options `key_file` and `key_command`.
    pub fn source(&self, options: &[String]) -> Result<KeySource> {
        let by_options = Options::parse(options)?.key;
        let (file, command) = (self.key_file.clone(), self.key_command.clone());
        Ok(file.map(KeySource::File).or(command.map(KeySource::Command)).unwrap_or(by_options))
    }
}

#[derive(Subcommand)]
pub enum KeyCommand {
    /// Show the slots that are in use. It needs no pass phrase
    #[command(after_help = "Example:\n  regenfs key list /mnt/safe")]
    List {
        /// Print JSON
        #[arg(long)]
        json: bool,
        #[arg(required = true)]
        target: Vec<String>,
    },
    /// Add a pass phrase
    #[command(after_help = "Example:\n  regenfs key add --new-key-file /etc/regenfs/safe.key /mnt/safe")]
    Add(NewKey),
    /// Replace the pass phrase that is given by a new one
    #[command(after_help = "Example:\n  regenfs key change /mnt/safe")]
    Change(NewKey),
    /// Remove the pass phrase that is given, or another by its slot
    #[command(after_help = "Example:\n  regenfs key remove --slot 1 /mnt/safe")]
    Remove {
        /// As `key list` numbers them
        #[arg(long, value_name = "N")]
        slot: Option<usize>,
        #[command(flatten)]
        volume: KeyedTarget,
    },
}

#[derive(clap::Args)]
pub struct KeyedTarget {
    #[command(flatten)]
    pub key: KeyArgs,
    /// Mount options, such as key_file, and for an unmounted volume degraded
    #[arg(short, value_name = "OPTION,...")]
    pub options: Vec<String>,
    #[arg(required = true)]
    pub target: Vec<String>,
}

#[derive(clap::Args)]
pub struct NewKey {
    /// Read the new pass phrase from this file, and not from a terminal
    #[arg(long, value_name = "FILE")]
    pub new_key_file: Option<PathBuf>,
    #[command(flatten)]
    pub volume: KeyedTarget,
}

pub fn run(command: KeyCommand) -> Result<()> {
    let now = Runtime::real().wall().as_secs();
    let read_new =
        |args: &NewKey| args.new_key_file.clone().map_or(KeySource::Terminal, KeySource::File).read_new();
    match command {
        KeyCommand::List { json, target: names } => list(&read_slots(&target(&names)?)?, json),
        KeyCommand::Add(args) => edit(&args.volume, |slots, key, _| {
            slots.add(key, &read_new(&args)?, now).map(|slot| format!("Added a pass phrase in slot {slot}."))
        })?,
        KeyCommand::Change(args) => edit(&args.volume, |slots, key, own| {
            slots
                .set(own, key, &read_new(&args)?, now)
                .map(|()| format!("Changed the pass phrase in slot {own}."))
        })?,
        KeyCommand::Remove { slot, volume } => edit(&volume, |slots, _, own| {
            let slot = slot.unwrap_or(own);
            slots.remove(slot).map(|()| format!("Removed the pass phrase in slot {slot}."))
        })?,
    }
    Ok(())
}

fn read_slots(target: &Target) -> Result<Slots> {
    match target {
        Target::Mounted(mounted) => ask_soon(mounted, &Request::KeySlots),
        Target::Nodes(nodes) => {
            offline(nodes, &looking(), &Unlock::Never, |volume| volume.index.protection().slots())
        }
    }
}

fn list(slots: &Slots, as_json: bool) {
    if as_json {
        let entries = slots.in_use().map(
            |(number, slot)| json!({"slot": number, "created_at": slot.created_at, "argon2id": slot.cost}),
        );
        return say_json(&entries.collect::<Vec<_>>());
    }
    let rows: Vec<_> =
        slots.in_use().map(|(number, slot)| vec![number.to_string(), utc(slot.created_at)]).collect();
    say(&table(&["SLOT", "SET"], 2, &rows));
}

/// `change` gets the volume's key, and the slot of the pass phrase that has opened it. It says what it has done.
fn edit(
    args: &KeyedTarget,
    change: impl FnOnce(&mut Slots, &VolumeKey, usize) -> Result<String>,
) -> Result<()> {
    let (target, options) = (target(&args.target)?, Options::parse(&args.options)?);
    let old = read_slots(&target)?;
    let phrase = args.key.source(&args.options)?.read()?;
    let ((own, key), mut new) = (old.open(&phrase)?, old.clone());
    let done = change(&mut new, &key, own)?;

    let change = SlotChange::new(&key, &old, new);
    match target {
        Target::Mounted(mounted) => ask_soon(&mounted, &Request::ChangeKeySlots { change: change.into() })?,
        Target::Nodes(nodes) => {
            offline(&nodes, &options, &Unlock::With(phrase), |volume| volume.change_slots(change))?;
        }
    }
    say(&done);
    Ok(())
}
