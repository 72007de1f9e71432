//! Files with known contents, for staged situations.

use crate::base::Result;
use crate::daemon::Volume;
use crate::fs::{Ino, New};

/// The same for the same name.
pub fn contents(name: &str, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(crate::base::wire::checksum(0, name.as_bytes())).fill(&mut bytes);
    bytes
}

pub fn create(volume: &Volume, dir: Ino, name: &str, len: usize) -> Ino {
    let new = New { mode: libc::S_IFREG | 0o644, ..New::default() };
    let (ino, _) = volume.fs.create(dir, Some(name.as_bytes()), new).unwrap();
    assert_eq!(volume.fs.write(ino, 0, &contents(name, len), false).unwrap(), len);
    ino
}

/// Fails if the file cannot be read, and panics if it reads wrongly.
pub fn verify(volume: &Volume, dir: Ino, name: &str, len: usize) -> Result<()> {
    let (ino, _) = volume.fs.lookup(dir, name.as_bytes())?;
    assert!(volume.fs.read(ino, 0, len + 1)?[..] == contents(name, len), "{name} reads wrongly");
    Ok(())
}
