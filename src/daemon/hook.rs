//! Telling the operator's program about events.

use crate::base::Event;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant, SystemTime};

const RUN_TIME_MAX: Duration = Duration::from_secs(30);

pub struct Hook {
    pub program: PathBuf,
    pub volume: String,
    pub mountpoint: String,
}

impl Hook {
    /// Runs the program with no shell and no arguments, and the event as a line of JSON on its input.
    pub fn tell(&self, event: &Event) {
        let time = humantime::format_rfc3339_seconds(SystemTime::now()).to_string();
        let json = serde_json::json!({
            "event": event.event, "node": event.node, "message": event.message,
            "volume": self.volume, "mountpoint": self.mountpoint, "time": time,
        });
        if let Err(error) = run(&self.program, &format!("{json}\n")) {
            tracing::warn!(program = ?self.program, %error, "the on_event program failed");
        }
    }
}

fn run(program: &Path, input: &str) -> io::Result<()> {
    let mut command = Command::new(program);
    let mut child = command
        .env_remove("AWS_SECRET_ACCESS_KEY")
        .env_remove("AWS_SESSION_TOKEN")
        .env_remove("NOTIFY_SOCKET")
        .stdin(Stdio::piped())
        .spawn()?;
    // An event fits in a pipe, and a program need not read it.
    let _ = child.stdin.take().map(|mut stdin| stdin.write_all(input.as_bytes()));
    let start = Instant::now();
    loop {
        match child.try_wait()? {
            Some(status) if status.success() => return Ok(()),
            Some(status) => return Err(io::Error::other(status.to_string())),
            None if start.elapsed() > RUN_TIME_MAX => child.kill()?,
            None => {}
        }
        std::thread::sleep(Duration::from_millis(10));
    }
}
