//! Being called by `mount` and `umount`, whose arguments are turned into a command.

use super::args::Args;
use clap::CommandFactory;
use std::ffi::OsString;
use std::path::Path;

/// The link to the program that `umount` looks for.
const UMOUNT_HELPER: &str = "umount.fuse.regenfs";

/// Whether the program was called through a link with this name.
pub fn is_called_as(args: &[OsString], name: &str) -> bool {
    args.first().and_then(|program| Path::new(program).file_name()).is_some_and(|own| own == name)
}

/// Any other arguments are returned as they are.
pub fn as_command(args: Vec<OsString>) -> Vec<OsString> {
    if is_called_as(&args, UMOUNT_HELPER) { from_umount(args) } else { from_mount(args) }
}

fn drop_type(args: &mut Vec<OsString>) {
    if let Some(at) = args.iter().position(|arg| arg == "-t") {
        args.drain(at..args.len().min(at + 2));
    }
}

/// `umount` runs `umount.fuse.regenfs MOUNTPOINT [-flnrv] [-t TYPE]`.
fn from_umount(mut args: Vec<OsString>) -> Vec<OsString> {
    drop_type(&mut args);
    let translate = |arg: OsString| match arg.to_str() {
        Some("-f") => Some("--force".into()),
        Some("-l") => Some("--lazy".into()),
        Some("-n" | "-r" | "-v") => None,
        _ => Some(arg),
    };
    ["regenfs".into(), "unmount".into(), "--for-umount".into()]
        .into_iter()
        .chain(args.into_iter().skip(1).filter_map(translate))
        .collect()
}

/// `mount -t fuse.regenfs` runs `regenfs SOURCE MOUNTPOINT [-n] [-o OPTIONS]`.
fn from_mount(mut args: Vec<OsString>) -> Vec<OsString> {
    let Some(source) =
        args.get(1).and_then(|first| first.to_str()).filter(|first| is_source(first, &args[2..]))
    else {
        return args;
    };
    // `mount -a` knows by the source whether a line of fstab is mounted.
    let name = format!("fsname={}", source.replace(',', "\\,"));
    drop_type(&mut args);
    args.retain(|arg| !["-n", "-s", "-v"].iter().any(|flag| arg == flag));
    if args.iter().any(|arg| arg == "-f") {
        // A dry run.
        std::process::exit(0);
    }
    args.splice(1..1, ["mount".into(), "-o".into(), name.into()]);
    args
}

/// Beside `nodes=`, and in a remount, a source is a mere name. It may even be that of a command that takes no `-o`.
fn is_source(first: &str, rest: &[OsString]) -> bool {
    if first.starts_with('-') {
        return false;
    }
    let takes_options =
        |command: &clap::Command| command.get_arguments().any(|arg| arg.get_short() == Some('o'));
    let has_options = rest.iter().skip(1).any(|arg| arg == "-o");
    first == "regenfs"
        || first.contains('/')
        || has_options
            && is_mount_call(rest)
            && !Args::command().find_subcommand(first).is_some_and(takes_options)
}

fn is_mount_call(rest: &[OsString]) -> bool {
    let lists = rest.iter().skip(1).filter_map(|arg| arg.to_str());
    lists.flat_map(|list| list.split(',')).any(|option| option == "remount" || option.starts_with("nodes="))
}
