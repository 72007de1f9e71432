//! The `key` commands. Pass phrases stay in this process: a daemon is sent only the new slots.

use super::args::{KeyCommand, KeyedTarget, NewKey};
use super::daemons::ask_soon;
use super::maintenance::{Target, looking, offline, target};
use super::table::table;
use super::{say, say_json};
use crate::base::{Result, Runtime, utc};
use crate::crypto::{KeySource, SlotChange, Slots, Unlock, VolumeKey};
use crate::daemon::control::Request;
use crate::daemon::options::Options;
use serde_json::json;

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
