//! Pass phrases, and where they come from.

use crate::base::error::Context;
use crate::base::{Error, Result, notice};
use rustix::process::{DumpableBehavior, set_dumpable_behavior};
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::Arc;
use zeroize::Zeroizing;

const BYTES_MAX: usize = 64 << 10;

/// Any bytes, and at least one. It is wiped when its last clone is dropped.
#[derive(Clone, PartialEq, Eq)]
pub struct PassPhrase(Arc<Zeroizing<Vec<u8>>>);

impl PassPhrase {
    /// `origin` names it in errors.
    pub fn new(bytes: Zeroizing<Vec<u8>>, origin: &str) -> Result<Self> {
        match bytes.len() {
            0 => Err(Error::Refused(format!("{origin} gives an empty pass phrase"))),
            1..=BYTES_MAX => Ok(Self(Arc::new(bytes))),
            _ => Err(Error::Refused(format!(
                "{origin} gives more than the {BYTES_MAX} bytes that a pass phrase can have"
            ))),
        }
    }

    /// All that `input` holds, but for one final line end.
    pub fn read(mut input: impl Read, origin: &str) -> Result<Self> {
        keep_memory_private();
        // It never grows, which would leave a copy behind.
        let (mut bytes, mut len) = (Zeroizing::new(vec![0; BYTES_MAX + 3]), 0);
        loop {
            match input.read(&mut bytes[len..]) {
                Ok(0) => break,
                Ok(count) => len += count,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error).context(format_args!("cannot read {origin}")),
            }
        }
        let line_end = ["\r\n", "\n"].iter().find(|end| bytes[..len].ends_with(end.as_bytes()));
        bytes.truncate(len - line_end.map_or(0, |end| end.len()));
        Self::new(bytes, origin)
    }

    pub fn bytes(&self) -> &[u8] {
        &self.0
    }
}

/// No core is dumped from now on, and other programs of the same user cannot look into this one.
fn keep_memory_private() {
    let _ = set_dumpable_behavior(DumpableBehavior::NotDumpable);
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum KeySource {
    #[default]
    Terminal,
    File(PathBuf),
    /// A program, or else a line for the shell.
    Command(String),
}

impl KeySource {
    pub fn read(&self) -> Result<PassPhrase> {
        match self {
            Self::Terminal => ask("Pass phrase: "),
            Self::File(path) => {
                let origin = format!("the key file {}", path.display());
                PassPhrase::read(
                    std::fs::File::open(path).context(format_args!("cannot read {origin}"))?,
                    &origin,
                )
            }
            Self::Command(line) => run(line),
        }
    }

    /// As `read`. A terminal is asked twice.
    pub fn read_new(&self) -> Result<PassPhrase> {
        if *self != Self::Terminal {
            return self.read();
        }
        let phrase = ask("New pass phrase: ")?;
        if ask("The same again: ")? == phrase {
            return Ok(phrase);
        }
        Err(Error::Refused("the two pass phrases differ; nothing was changed".to_owned()))
    }
}

fn ask(prompt: &str) -> Result<PassPhrase> {
    keep_memory_private();
    let _hushed = notice::hush();
    let typed = rpassword::prompt_password(prompt).map_err(|_| {
        let why = "a pass phrase is needed, and no terminal gives one; name a key file or a key command, as --help shows";
        Error::Refused(why.to_owned())
    })?;
    PassPhrase::new(Zeroizing::new(typed.into_bytes()), "the terminal")
}

/// Errors do not repeat the line, which may hold a secret.
fn run(line: &str) -> Result<PassPhrase> {
    let origin = "the key command";
    let mut command =
        if Path::new(line).is_file() { Command::new(Path::new(".").join(line)) } else { shell(line) };
    let mut child = command
        .env_remove("NOTIFY_SOCKET")
        .stdout(Stdio::piped())
        .spawn()
        .context(format_args!("cannot run {origin}"))?;
    let phrase = child.stdout.take().map(|output| PassPhrase::read(output, origin));
    let status = child.wait().context(format_args!("cannot run {origin}"))?;
    phrase
        .filter(|_| status.success())
        .unwrap_or_else(|| Err(Error::Refused(format!("{origin} has failed ({status})"))))
}

fn shell(line: &str) -> Command {
    let mut shell = Command::new("/bin/sh");
    shell.args(["-c", line]);
    shell
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_final_line_end_is_dropped_and_nothing_else() {
        let cases = [
            ("a", "a"),
            ("a\n", "a"),
            ("a\r\n", "a"),
            ("a\n\n", "a\n"),
            (" a \r", " a \r"),
            ("a\nb\0\n", "a\nb\0"),
        ];
        for (input, phrase) in cases {
            assert_eq!(PassPhrase::read(input.as_bytes(), "").unwrap().bytes(), phrase.as_bytes());
        }
        assert!(PassPhrase::read(&b"\r\n"[..], "").is_err() && PassPhrase::read(io::repeat(1), "").is_err());
    }
}
