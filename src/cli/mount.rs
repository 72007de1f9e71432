//! `init`, `mount` and `unmount`.

use super::args::Mount;
use super::{locations, note, say};
use crate::array::count_taken;
use crate::base::error::Context;
use crate::base::{Error, Result, Runtime};
use crate::code::{Code, Spec};
use crate::daemon::control::{self, Client, Request};
use crate::daemon::options::Options;
use crate::daemon::status::{State, Status};
use crate::daemon::{self, Volume, open_nodes};
use crate::fs::Caller;
use crate::fuse::table::Mounted;
use crate::node::location;
use rustix::mount::MountFlags;
use std::io::{BufRead, BufReader};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixDatagram;
use std::path::Path;
use std::process::{Command, Stdio};

/// Set for the process that is to stay behind as the daemon.
const DAEMON_VARIABLE: &str = "REGENFS_DAEMON";
/// The daemon's last line before its output goes to the log.
const READY: &str = "\0ready";

pub fn init(spec: Option<&str>, nodes: &[String]) -> Result<()> {
    let count = nodes.len();
    let chosen = spec.map_or_else(|| Spec::default_for(count), |text| Spec::parse(text, Some(count)))?;
    let code = Code::from_spec(chosen)?;
    let summary = super::codes::summary(&code);
    let shared = Volume::create(&Runtime::real(), &open_nodes(nodes)?, code, Caller::of_process())?;
    for node in nodes.iter().filter(|node| lacks_a_disk(node, nodes)) {
        note(&format!("unlike the other nodes, {node} has no disk mounted for it"));
    }
    if spec.is_none() && matches!(chosen, Spec::Rs { .. }) {
        say(&format!("No msr code fits {count} nodes, so the volume uses Reed-Solomon."));
    }
    say(&format!("Created a volume with {chosen}: {summary}."));
    for disk in &shared {
        say(&super::report::shared_disk(disk, count));
    }
    Ok(())
}

/// Whether most of the `others` lie at or just below a mountpoint, and `node` does not.
pub fn lacks_a_disk(node: &str, others: &[String]) -> bool {
    // The table is read, and no path touched, because a disk may hang.
    let mountpoints = crate::fuse::table::mountpoints();
    let has_disk = |node: &str| {
        location::is_url(node)
            || Path::new(node)
                .ancestors()
                .take(2)
                .any(|up| up.parent().is_some() && mountpoints.iter().any(|path| path == up))
    };
    !has_disk(node)
        && 2 * others.iter().filter(|other| !location::is_url(other) && has_disk(other)).count()
            > others.len()
}

pub fn mount(args: &Mount) -> Result<u8> {
    let listed: Vec<&str> = args.options.iter().flat_map(|list| list.split(',')).collect();
    if let (true, Some(mountpoint)) = (listed.contains(&"remount"), args.paths.last()) {
        return remount(&find(Path::new(mountpoint))?, &listed).map(|()| 0);
    }
    let Some((mountpoint, nodes)) = args.paths.split_last().filter(|(_, nodes)| !nodes.is_empty()) else {
        return Err(Error::Usage("name the nodes, and then the mountpoint".to_owned()));
    };
    let (nodes, mountpoint) = (locations(nodes)?, location::resolve(Path::new(mountpoint))?);
    let options = Options::parse(&args.options)?;
    let is_daemon = std::env::var_os(DAEMON_VARIABLE)
        .is_some_and(|parent| parent == *std::os::unix::process::parent_id().to_string());
    if !is_daemon {
        prepare(args, &nodes, &mountpoint, &options)?;
        if !args.foreground {
            return start_daemon();
        }
    }
    if is_daemon {
        let _ = rustix::process::setsid();
    }
    let ready = |status: &Status| {
        greet(status, args.code.as_deref());
        notify_systemd();
        if is_daemon {
            eprintln!("{READY}");
        }
    };
    daemon::serve(&nodes, &mountpoint, &options, is_daemon, ready).map(|()| 0)
}

/// Changes the flags that the kernel enforces. The daemon's own options stay as they are.
fn remount(mounted: &Mounted, options: &[&str]) -> Result<()> {
    control::ask::<()>(mounted, &Request::Sync)?;
    let mut flags = MountFlags::NOATIME;
    for (flag, on, off) in [
        (MountFlags::RDONLY, "ro", "rw"),
        (MountFlags::NODEV, "nodev", "dev"),
        (MountFlags::NOSUID, "nosuid", "suid"),
        (MountFlags::NOEXEC, "noexec", "exec"),
    ] {
        flags.set(flag, options.iter().rfind(|option| [on, off].contains(option)) == Some(&on));
    }
    rustix::mount::mount_remount(&mounted.path, flags, "")
        .context(format_args!("cannot remount {}", mounted.path.display()))
}

/// Checks all that can be checked before a node is touched, and makes the volume if asked to.
fn prepare(args: &Mount, nodes: &[String], mountpoint: &Path, options: &Options) -> Result<()> {
    let shown = mountpoint.to_string_lossy().into_owned();
    location::ensure_apart(&[nodes, &options.spares, std::slice::from_ref(&shown)].concat())?;
    if let Some(spec) = &args.code {
        Spec::parse(spec, Some(nodes.len()))?;
    }
    let runnable = |program: &&Path| {
        program.metadata().is_ok_and(|meta| meta.is_file() && meta.permissions().mode() & 0o111 != 0)
    };
    if let Some(program) = options.on_event.as_deref().filter(|program| !runnable(program)) {
        return Err(Error::Usage(format!(
            "on_event needs the path of a program, and {} is none",
            program.display()
        )));
    }
    while let Some(mounted) = Mounted::at(mountpoint) {
        if !mounted.is_dead() {
            return Err(Error::Refused(format!("a volume is already mounted at {shown}; unmount it first")));
        }
        mounted.unmount(true)?;
    }
    if mountpoint.join(crate::node::LABEL).is_file() && mountpoint.join(crate::node::JOURNAL).is_file() {
        return Err(Error::Usage(format!("{shown} is a node; the mountpoint comes last, after the nodes")));
    }
    std::fs::create_dir_all(mountpoint).context(format_args!("cannot use {shown} as a mountpoint"))?;
    if args.create && count_taken(&Runtime::real(), &open_nodes(nodes)?) == 0 {
        init(args.code.as_deref(), nodes)?;
    }
    Ok(())
}

/// Runs this command again as the daemon, and passes on what it says until it is ready or fails.
fn start_daemon() -> Result<u8> {
    let what = "cannot start the daemon";
    let mut command = Command::new(std::env::current_exe().context(what)?);
    command.args(std::env::args_os().skip(1)).env(DAEMON_VARIABLE, std::process::id().to_string());
    let mut child =
        command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::piped()).spawn().context(what)?;
    for line in child
        .stderr
        .take()
        .into_iter()
        .flat_map(|errors| BufReader::new(errors).lines())
        .map_while(Result::ok)
    {
        if line == READY {
            return Ok(0);
        }
        eprintln!("{line}");
    }
    Ok(child.wait().context(what)?.code().filter(|&code| code != 0).unwrap_or(1) as u8)
}

fn greet(status: &Status, spec: Option<&str>) {
    let asked = spec.and_then(|text| Spec::parse(text, Some(status.nodes.len())).ok());
    if asked.is_some_and(|asked| asked.to_string() != status.code) {
        note(&format!(
            "the volume exists and keeps its code {}; `regenfs reshape` changes that",
            status.code
        ));
    }
    if status.state != State::Healthy {
        note(&format!("the volume is {}", status.state.name()));
    }
    for advice in &status.advice {
        note(advice);
    }
}

fn notify_systemd() {
    if let Some(socket) = std::env::var_os("NOTIFY_SOCKET") {
        let _ = UnixDatagram::unbound().and_then(|own| own.send_to(b"READY=1", socket));
    }
}

pub fn find(mountpoint: &Path) -> Result<Mounted> {
    Mounted::at(&location::resolve(mountpoint)?).ok_or_else(|| {
        Error::Refused(format!(
            "no volume is mounted at {}; `findmnt -t fuse.regenfs` lists the mounts",
            mountpoint.display()
        ))
    })
}

pub fn unmount(mountpoint: &Path, force: bool) -> Result<()> {
    let mounted = find(mountpoint)?;
    if mounted.is_dead() {
        note("the daemon had died; what was synced, or older than five seconds, is safe");
        return mounted.unmount(true);
    }
    let mut client = Client::send(&mounted, &Request::AwaitExit)?;
    client.receive::<()>()?;
    if let (Err(error), false) = (control::ask::<()>(&mounted, &Request::Sync), force) {
        return Err(Error::Refused(format!(
            "still mounted, because recent changes cannot be saved: {error}\nTo give them up, use --force."
        )));
    }
    mounted.unmount(false)?;
    if let Some(other) = Mounted::all().into_iter().find(|other| other.device == mounted.device) {
        note(&format!("the volume is still mounted at {}", other.path.display()));
        return Ok(());
    }
    match client.receive::<()>() {
        Err(error) if force => note(&format!("recent changes were given up: {error}")),
        result => result?,
    }
    Ok(())
}
