//! Remarks on standard error, for whoever runs a command.

use crossbeam_channel::{RecvTimeoutError, Sender};
use std::io::Write;
use std::time::Duration;

/// How long a command may be silent.
const SILENCE_MAX: Duration = Duration::from_secs(4);

/// A name with no characters that could act on a terminal or fake a line.
pub fn printable(text: &str) -> String {
    text.chars()
        .map(|c| if c.is_control() { c.escape_default().to_string() } else { c.to_string() })
        .collect()
}

/// Prints an error or a remark.
pub fn note(text: &str) {
    let lines: Vec<_> = text.lines().map(printable).collect();
    let _ = writeln!(std::io::stderr(), "regenfs: {}", lines.join("\n"));
}

/// Held while the user is asked something.
static ASKING: parking_lot::Mutex<()> = parking_lot::Mutex::new(());

/// No notice that falls due is shown while this is held.
pub fn hush() -> impl Drop {
    ASKING.lock()
}

/// Says what a command is waiting for, unless it is dropped soon.
pub struct Notice(#[expect(dead_code)] Sender<()>);

impl Notice {
    pub fn when_slow(text: impl Into<String>) -> Self {
        let (text, (alive, dropped)) = (text.into(), crossbeam_channel::bounded(0));
        let _ = std::thread::Builder::new().spawn(move || {
            if dropped.recv_timeout(SILENCE_MAX) == Err(RecvTimeoutError::Timeout) && !ASKING.is_locked() {
                note(&text);
            }
        });
        Self(alive)
    }
}
