//! The `rewrite` command.

use super::report::count;
use super::{note, say};
use crate::base::error::Context;
use crate::base::notice::Notice;
use crate::base::{Error, Result, human};
use crate::daemon::control::{Request, Rewrite, ask};
use crate::fs::Ino;
use crate::fuse::table::Mounted;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

/// Returns the exit code.
pub fn run(paths: &[PathBuf]) -> Result<u8> {
    let targets: Vec<_> = paths.iter().map(|path| locate(path)).collect::<Result<_>>()?;
    let _notice = Notice::when_slow(
        "still rewriting; the daemon finishes the present path even if this is interrupted",
    );
    let mut total = Rewrite::default();
    for (path, (mounted, inode)) in paths.iter().zip(targets) {
        let done: Rewrite = ask(&mounted, &Request::Rewrite { inode })?;
        for below in &done.unreadable {
            note(&format!("{} cannot be read in full", path.join(below).components().as_path().display()));
        }
        total.files += done.files;
        total.bytes += done.bytes;
        total.unreadable_count += done.unreadable_count;
    }
    say(&format!("Rewrote {} in {}.", human(total.bytes), count(total.files, "file")));
    Ok(if total.unreadable_count > 0 { 4 } else { 0 })
}

fn locate(path: &Path) -> Result<(Mounted, u64)> {
    let meta = path.metadata().context(format_args!("cannot use {}", path.display()))?;
    let device = format!("{}:{}", rustix::fs::major(meta.dev()), rustix::fs::minor(meta.dev()));
    let refuse = |why: &str| Error::Refused(format!("cannot rewrite {}: {why}", path.display()));
    let mounted = Mounted::all().into_iter().find(|mounted| mounted.device == device);
    let mounted = mounted.ok_or_else(|| refuse("it is not in a regenfs volume"))?;
    if Ino(meta.ino()).is_frozen() {
        return Err(refuse("it is in a snapshot"));
    }
    Ok((mounted, meta.ino()))
}
