//! Where the daemon's log goes.

use crate::base::Result;
use crate::base::error::Context;
use std::fs::{File, OpenOptions};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

/// A longer log is moved aside, replacing the one before.
const BYTES_MAX: u64 = 16 << 20;

/// Logs to standard error, and makes a panic end the process: a mount with a dead thread would
/// hang, while a crash is something that the volume is built to survive.
pub fn start() {
    let lines = tracing_subscriber::fmt::layer()
        .with_writer(std::io::stderr)
        .with_target(false)
        .log_internal_errors(false);
    // What libraries log has not been checked for secrets.
    let own = Targets::new().with_target(env!("CARGO_CRATE_NAME"), tracing::Level::INFO);
    let _ = tracing_subscriber::registry().with(lines).with(own).try_init();
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::abort();
    }));
}

pub struct Log {
    pub path: PathBuf,
    file: File,
}

impl Log {
    /// Opens `chosen`, or else a file named after the volume in the first usual folder that works.
    pub fn open(chosen: Option<&Path>, volume: &str) -> Result<Self> {
        if let Some(path) = chosen {
            return Self::open_at(path);
        }
        let variable = |name| std::env::var_os(name).map(PathBuf::from).filter(|path| path.is_absolute());
        let state = variable("XDG_STATE_HOME").or_else(|| Some(variable("HOME")?.join(".local/state")));
        let usual = if rustix::process::geteuid().is_root() { Some("/var/log".into()) } else { state };
        let name = format!("{volume}.log");
        let opened = usual.map(|folder| folder.join("regenfs")).and_then(|folder| {
            std::fs::create_dir_all(&folder).ok()?;
            Self::open_at(&folder.join(&name)).ok()
        });
        opened.map_or_else(|| Self::open_at(&super::socket::private_folder()?.join(&name)), Ok)
    }

    pub fn open_at(path: &Path) -> Result<Self> {
        let file = OpenOptions::new().create(true).append(true).mode(0o600).open(path);
        Ok(Self {
            file: file.context(format_args!("cannot write the log {}", path.display()))?,
            path: path.to_owned(),
        })
    }

    /// Makes the log the process's standard output and error.
    pub fn take_over(&self) -> Result<()> {
        rustix::stdio::dup2_stdout(&self.file)
            .and_then(|()| rustix::stdio::dup2_stderr(&self.file))
            .context("cannot log")
    }

    pub fn rotate_if_long(&mut self) {
        if self.file.metadata().is_ok_and(|meta| meta.len() > BYTES_MAX)
            && std::fs::rename(&self.path, self.path.with_extension("log.1")).is_ok()
            && let Ok(fresh) = Self::open_at(&self.path)
        {
            *self = fresh;
            let _ = self.take_over();
        }
    }
}
