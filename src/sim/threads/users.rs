//! Programs that use the volume. A chunk of a shared file names its version, so a reader can tell
//! whether what it got was current at some moment of its call.

use super::Mount;
use crate::daemon::Volume;
use crate::fs::{Ino, Naming, New, Rename};
use crate::sim::files;
use fastrand::Rng;
use std::cell::Cell;
use std::ops::RangeInclusive;

/// Each has one writer.
const FILES: usize = 2;
const CHUNKS: usize = 12;
/// Small enough to be written in one transaction.
const CHUNK_BYTES: usize = 15_000;

/// The newest versions of a chunk whose write has begun, has returned, and was synced.
#[derive(Default)]
struct Versions {
    begun: Cell<u64>,
    written: Cell<u64>,
    durable: Cell<u64>,
}

pub struct SharedFiles {
    inos: [Ino; FILES],
    /// Those of the first file, then those of the second.
    chunks: [Versions; FILES * CHUNKS],
}

fn contents(chunk: usize, version: u64) -> Vec<u8> {
    let rest = files::contents(&format!("{chunk} {version}"), CHUNK_BYTES - 8);
    [&version.to_le_bytes()[..], &rest].concat()
}

#[track_caller]
fn verify(chunk: usize, bytes: &[u8], allowed: RangeInclusive<u64>) {
    let version = u64::from_le_bytes(*bytes.first_chunk().unwrap());
    assert!(allowed.contains(&version), "chunk {chunk} has version {version}, not one of {allowed:?}");
    assert!(bytes == contents(chunk, version), "chunk {chunk} reads wrongly");
}

impl SharedFiles {
    pub fn create(volume: &Volume) -> Self {
        let inos = std::array::from_fn(|file| files::create(volume, Ino::ROOT, &format!("shared{file}"), 0));
        let shared = Self { inos, chunks: Default::default() };
        for chunk in 0..FILES * CHUNKS {
            let (ino, offset) = shared.locate(chunk);
            volume.fs.write(ino, offset, &contents(chunk, 0), false).unwrap();
        }
        volume.fs.sync().unwrap();
        shared
    }

    fn locate(&self, chunk: usize) -> (Ino, u64) {
        (self.inos[chunk / CHUNKS], (chunk % CHUNKS * CHUNK_BYTES) as u64)
    }

    pub fn written(&self) -> Vec<u64> {
        self.chunks.iter().map(|versions| versions.written.get()).collect()
    }

    pub fn note_durable(&self, written: &[u64]) {
        for (versions, &version) in self.chunks.iter().zip(written) {
            versions.durable.set(versions.durable.get().max(version));
        }
    }

    pub fn spoil(&self, volume: &Volume) {
        for chunk in (0..FILES * CHUNKS).step_by(2) {
            let (ino, offset) = self.locate(chunk);
            volume.fs.write(ino, offset + 100, &[1; 5000], false).unwrap();
        }
        volume.fs.remove(Ino::ROOT, b"shared0", false).unwrap();
    }

    pub fn verify_durable(&self, volume: &Volume) {
        for (chunk, versions) in self.chunks.iter().enumerate() {
            let (ino, offset) = self.locate(chunk);
            let bytes = volume.fs.read(ino, offset, CHUNK_BYTES).unwrap();
            verify(chunk, &bytes, versions.durable.get()..=versions.begun.get());
        }
    }
}

/// Prefers the first chunks, so that the others linger in old segments for the cleaner to move.
pub fn overwrite(mount: &Mount, rng: &mut Rng, file: usize) {
    let chunk = file * CHUNKS + crate::sim::below(rng, &[3, 3, CHUNKS]);
    let (versions, (ino, offset)) = (&mount.files.chunks[chunk], mount.files.locate(chunk));
    let version = versions.begun.get() + 1;
    versions.begun.set(version);
    if mount.expect(mount.volume.fs.write(ino, offset, &contents(chunk, version), false)).is_some() {
        versions.written.set(version);
        mount.count("write");
    }
    mount.pause(rng, 60);
}

pub fn read(mount: &Mount, rng: &mut Rng) {
    let (file, first) = (rng.usize(..FILES), rng.usize(..CHUNKS));
    let chunks = file * CHUNKS + first..file * CHUNKS + rng.usize(first..CHUNKS) + 1;
    let (oldest, (ino, offset)) = (mount.files.written(), mount.files.locate(chunks.start));
    if let Some(bytes) = mount.expect(mount.volume.fs.read(ino, offset, chunks.len() * CHUNK_BYTES)) {
        assert_eq!(bytes.len(), chunks.len() * CHUNK_BYTES);
        for (chunk, bytes) in chunks.zip(bytes.chunks(CHUNK_BYTES)) {
            verify(chunk, bytes, oldest[chunk]..=mount.files.chunks[chunk].begun.get());
        }
        mount.count("read");
    }
    mount.pause(rng, 150);
}

/// Takes a snapshot, which must stay as it was while the files change. Deletes the oldest of too many.
pub fn use_snapshot(mount: &Mount, rng: &mut Rng) {
    let (fs, oldest) = (&mount.volume.fs, mount.files.written());
    let Some(made) = mount.expect(fs.take_snapshot(Naming::ByTime)) else { return mount.pause(rng, 100) };
    mount.files.note_durable(&oldest);
    let newest: Vec<_> = mount.files.chunks.iter().map(|versions| versions.begun.get()).collect();
    let era = fs.snapshots.find(&made.name).unwrap().era;

    for chunk in 0..FILES * CHUNKS {
        mount.pause(rng, 100);
        let (ino, offset) = mount.files.locate(chunk);
        if let Some(bytes) = mount.expect(fs.read(ino.in_snapshot(era), offset, CHUNK_BYTES)) {
            verify(chunk, &bytes, oldest[chunk]..=newest[chunk]);
        }
    }
    if let [first, _, _, ..] = fs.snapshots.current().all() {
        mount.expect(fs.snapshots.delete(std::slice::from_ref(&first.name)));
    }
    mount.count("snapshot");
}

pub fn sync(mount: &Mount, rng: &mut Rng) {
    let written = mount.files.written();
    let result = if rng.bool() { mount.volume.fs.sync() } else { mount.volume.index.committer.checkpoint() };
    if mount.expect(result).is_some() {
        mount.files.note_durable(&written);
        mount.count("sync");
    }
    mount.pause(rng, 400);
}

/// Writes a file and renames it over another, or deletes it while it is open. Then reads it back.
pub fn churn_names(mount: &Mount, rng: &mut Rng) {
    let (fs, bytes) = (&mount.volume.fs, files::contents("draft", rng.usize(..40_000)));
    let (name, is_kept) = (format!("{:0200}", rng.u32(..40)), rng.bool());
    mount.expect((|| {
        let (ino, _) = fs.create(Ino::ROOT, Some(b"draft"), New { mode: libc::S_IFREG, ..New::default() })?;
        fs.hold(ino);
        let len = fs.write(ino, 0, &bytes, false)?;
        if is_kept {
            fs.rename((Ino::ROOT, b"draft"), (Ino::ROOT, name.as_bytes()), Rename::Replace)?;
        } else {
            fs.remove(Ino::ROOT, b"draft", false)?;
        }
        assert!(fs.read(ino, 0, bytes.len())?[..] == bytes[..len], "the draft reads wrongly");
        fs.release(ino, 1);
        Ok(())
    })());
    mount.pause(rng, 300);
}
