//! `regenfs demo`: a real mount in a temporary directory loses disks, heals and grows.

use super::args::Unmount;
use super::daemons;
use super::unmount::unmount;
use super::{maintenance, note, say};
use crate::base::error::Context;
use crate::base::{Error, Result, human};
use crate::daemon::control::{Request, ask};
use crate::daemon::status::{State, Status};
use crate::fuse::table::Mounted;
use crate::node::location;
use console::style;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use std::fs::{self, File};
use std::path::PathBuf;
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

const SMALL_FILES: u32 = 500;

struct Demo {
    top: PathBuf,
    mountpoint: PathBuf,
    /// Files of 1 MiB.
    large_files: u32,
    interrupted: Arc<AtomicBool>,
}

pub fn run(size_mib: u32) -> Result<()> {
    let folder = tempfile::Builder::new()
        .prefix("regenfs-demo-")
        .tempdir()
        .context("cannot make a temporary directory")?;
    let top = location::resolve(folder.path())?;
    let demo = Demo { mountpoint: top.join("mnt"), top, large_files: size_mib, interrupted: Arc::default() };
    for signal in [SIGINT, SIGTERM, SIGHUP] {
        signal_hook::flag::register(signal, Arc::clone(&demo.interrupted)).context("cannot catch signals")?;
    }
    let result = demo.play();
    if Mounted::at(&demo.mountpoint).is_some()
        && let Err(error) =
            unmount(&Unmount { force: true, mountpoint: demo.mountpoint.clone(), ..Unmount::default() })
    {
        note(&format!("{} is left behind", folder.keep().display()));
        return Err(error);
    }
    folder.close().context("cannot remove the temporary directory")?;
    result.inspect(|()| say("\nUnmounted and cleaned up. Now try: regenfs mount --create disks/{1..6} mnt"))
}

fn heading(text: &str) {
    say(&format!("\n{}", style(text).bold()));
}

impl Demo {
    fn play(&self) -> Result<()> {
        say(&style(format!("Mounting six directories in {}", self.top.display())).bold().to_string());
        self.mount(&[1, 2, 3, 4, 5, 6], &["--create"])?;
        heading(&format!("Writing {} files", self.large_files + SMALL_FILES));
        for (path, contents) in self.files() {
            self.ensure_running()?;
            fs::write(&path, contents).context(format_args!("cannot write {}", path.display()))?;
        }
        File::open(&self.mountpoint).and_then(|top| top.sync_all()).context("cannot sync")?;
        say(&format!("  {} stored", human(self.status()?.data_bytes)));

        heading("Pulling disk 2");
        self.pull(&[2])?;
        heading("Pulling disks 1, 3 and 5 at once");
        self.pull(&[1, 3, 5])?;

        heading("Mounting only the three that were just rebuilt, and verifying every file");
        unmount(&Unmount { mountpoint: self.mountpoint.clone(), ..Unmount::default() })?;
        self.mount(&[1, 3, 5], &["-o", "ro"])?;
        for (path, contents) in self.files() {
            self.ensure_running()?;
            if fs::read(&path).context(format_args!("cannot read {}", path.display()))? != contents {
                return Err(Error::Lost(format!("{} has changed; please report this", path.display())));
            }
        }
        say(&format!("  all {} files verified", self.large_files + SMALL_FILES));

        heading("Mounting all six again, and adding a seventh disk");
        unmount(&Unmount { mountpoint: self.mountpoint.clone(), ..Unmount::default() })?;
        self.mount(&[1, 2, 3, 4, 5, 6], &[])?;
        self.add(7)
    }

    fn add(&self, disk: u32) -> Result<()> {
        let mounted = daemons::find(&self.mountpoint)?;
        ask::<Status>(
            &mounted,
            &Request::Add { nodes: vec![self.disk(disk).to_string_lossy().into_owned()] },
        )?;
        let status: Status = maintenance::ask_patiently(&mounted, &Request::Rebalance)?;
        say(&format!("  {}: a pool of {} disks now", status.state.name(), status.nodes.len()));
        for node in &status.nodes {
            say(&format!("    disk {} holds {}", node.index + 1, human(node.shard_bytes)));
        }
        Ok(())
    }

    fn ensure_running(&self) -> Result<()> {
        if self.interrupted.load(Relaxed) { Err(Error::Refused("interrupted".to_owned())) } else { Ok(()) }
    }

    fn files(&self) -> impl Iterator<Item = (PathBuf, Vec<u8>)> {
        (0..self.large_files + SMALL_FILES).map(|number| {
            let mut rng = fastrand::Rng::with_seed(number.into());
            let mut contents = vec![0; if number < self.large_files { 1 << 20 } else { rng.usize(1..8000) }];
            rng.fill(&mut contents);
            (self.mountpoint.join(format!("file-{number}")), contents)
        })
    }

    fn disk(&self, number: u32) -> PathBuf {
        self.top.join(format!("disk{number}"))
    }

    fn mount(&self, disks: &[u32], flags: &[&str]) -> Result<()> {
        let mut command = Command::new(std::env::current_exe().context("cannot find this program")?);
        let log = format!("log={}", self.top.join("log").to_string_lossy().replace(',', "\\,"));
        command.arg("mount").args(flags).args(["-o", &log]).args(disks.iter().map(|&disk| self.disk(disk)));
        let output = command.arg(&self.mountpoint).output().context("cannot run `regenfs mount`")?;
        if !output.status.success() {
            let why = String::from_utf8_lossy(&output.stderr);
            return Err(Error::Refused(why.trim().trim_start_matches("regenfs: ").to_owned()));
        }
        String::from_utf8_lossy(&output.stdout).lines().for_each(|line| say(&format!("  {line}")));
        Ok(())
    }

    fn status(&self) -> Result<Status> {
        ask(&daemons::find(&self.mountpoint)?, &Request::Status)
    }

    fn pull(&self, disks: &[u32]) -> Result<()> {
        let (before, start, mounted) = (self.status()?, Instant::now(), daemons::find(&self.mountpoint)?);
        for &disk in disks {
            fs::remove_dir_all(self.disk(disk)).context("cannot remove a directory")?;
        }
        let status = self.status()?;
        say(&format!("  {}: it can lose {} more", status.state.name(), status.tolerates));
        let after = maintenance::with_progress(
            || ask(&mounted, &Request::Progress).unwrap_or_default(),
            || loop {
                self.ensure_running()?;
                match self.status()? {
                    status if status.state == State::Healthy => return Ok(status),
                    status if start.elapsed() > Duration::from_secs(600) => {
                        return Err(Error::Refused(status.advice.join(" ")));
                    }
                    _ => std::thread::sleep(Duration::from_millis(50)),
                }
            },
        )?;
        say(&format!("  healthy again after {:.1} s, by itself", start.elapsed().as_secs_f64()));
        for (then, now) in
            before.nodes.iter().zip(&after.nodes).filter(|(a, b)| b.repair_bytes_read > a.repair_bytes_read)
        {
            say(&format!(
                "    disk {} sent {}",
                now.index + 1,
                human(now.repair_bytes_read - then.repair_bytes_read)
            ));
        }
        let read = after.repair.bytes_read - before.repair.bytes_read;
        // Reed-Solomon with the same overhead reads three whole nodes, whatever was lost.
        let baseline = 3 * (after.repair.bytes_written - before.repair.bytes_written) / disks.len() as u64;
        let share = 100 * read / baseline.max(1);
        say(&format!("  read {}, where Reed-Solomon would read {} ({share}%)", human(read), human(baseline)));
        Ok(())
    }
}
