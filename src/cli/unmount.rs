//! `unmount`, which also serves as the helper of `umount`.

use super::args::Unmount;
use super::daemons::{ask_soon, find, silent_daemon};
use super::note;
use crate::base::{Error, Result};
use crate::daemon::control::{Client, Description, Request};
use crate::fuse::table::Mounted;
use std::time::Duration;

/// How long the kernel is given to tell the daemon that its last mount is gone.
const END_WITHIN: Duration = Duration::from_secs(1);

pub fn unmount(args: &Unmount) -> Result<()> {
    let mounted = find(&args.mountpoint)?;
    let is_here = Mounted::at(&mounted.path).is_some();
    if is_here && (args.force || args.lazy) && is_unresponsive(&mounted) {
        note("the daemon does not answer; what was synced is safe");
        return if args.force { mounted.abort() } else { mounted.unmount(true) };
    }
    let notice = silent_daemon(&mounted);
    if is_here && mounted.is_dead() {
        note("the daemon had died; what was synced, or older than five seconds, is safe");
        return mounted.unmount(true);
    }
    let mut exit = Client::send(&mounted, &Request::AwaitExit)?;
    exit.receive::<()>()?;
    drop(notice);
    let volume =
        ask_soon::<Description>(&mounted, &Request::Describe).ok().map(|before| before.status.volume);

    if let (Err(error), false) = (ask_soon::<()>(&mounted, &Request::Sync), args.force || args.lazy) {
        return Err(Error::Refused(format!(
            "still mounted, because recent changes cannot be saved: {error}\nTo give them up, use --force."
        )));
    }
    if is_here {
        let _notice = silent_daemon(&mounted);
        mounted.unmount(args.lazy)?;
    }
    if let Some(other) = Mounted::all().into_iter().find(|other| other.device == mounted.device)
        && is_still_served(&mounted, volume.as_deref(), &mut exit)
    {
        note(&format!("the volume is still mounted at {}", other.path.display()));
        return Ok(());
    }

    if !exit.answers_within(END_WITHIN) && is_still_served(&mounted, volume.as_deref(), &mut exit) {
        if !args.force {
            // Programs may have written since the first time.
            ask_soon::<()>(&mounted, &Request::Sync)?;
            // Success tells a script that the nodes are free. For `umount` it says only that the mount is gone.
            if args.lazy || args.for_umount {
                note(&still_held(&mounted));
                return Ok(());
            }
            return Err(Error::Refused(still_held(&mounted)));
        }
        // It may end before it has answered.
        let _ = ask_soon::<()>(&mounted, &Request::Stop);
    }
    let _notice = silent_daemon(&mounted);
    match exit.receive::<()>() {
        Err(error) if args.force => note(&format!("recent changes were given up: {error}")),
        result => result?,
    }
    Ok(())
}

fn is_unresponsive(mounted: &Mounted) -> bool {
    const ANSWER_WITHIN: Duration = Duration::from_secs(10);
    let _notice = silent_daemon(mounted);
    match Client::send(mounted, &Request::Progress) {
        Ok(mut client) => !client.answers_within(ANSWER_WITHIN),
        Err(_) => !mounted.is_dead(),
    }
}

/// The kernel gives the device number to the next mount at once, also while the daemon is still ending.
fn is_still_served(mounted: &Mounted, volume: Option<&str>, exit: &mut Client) -> bool {
    let is_serving = match ask_soon::<Description>(mounted, &Request::Describe) {
        Ok(description) => !description.is_ending && volume == Some(&description.status.volume),
        // An older daemon does not know that request.
        Err(_) => volume.is_none() && !mounted.holders().is_empty(),
    };
    // If it has just ended, the answer may be that of a new daemon with the same device number.
    is_serving && !exit.answers_within(Duration::from_millis(10))
}

fn still_held(mounted: &Mounted) -> String {
    let who = match mounted.holders().join(", ") {
        holders if holders.is_empty() => "a program still has a file of the volume open".to_owned(),
        holders => format!("the volume is still mounted in the namespace of process {holders}"),
    };
    format!(
        "all is durable and unmounted here, but {who}.\nIts daemon keeps the nodes until that ends. To stop it now, run `regenfs unmount --force {}`.",
        mounted.path.display()
    )
}
