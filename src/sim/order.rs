//! Where the bytes of files come to lie: streams apart, and aged files back in order.

use super::files::{contents, create, verify};
use super::world::{Kind, World};
use crate::base::MIB;
use crate::daemon::Volume;
use crate::fs::{Extents, Ino};
use crate::index::{Key, Mover, Piece};

const CAPACITY: u64 = 64 * MIB;

/// The file's extents, in its own order.
fn pieces(volume: &Volume, ino: Ino) -> Vec<Piece> {
    let mut pieces = Vec::new();
    let collect = |key: &Key, value: &[u8]| {
        pieces.extend(Extents::piece_of(key, value));
        Ok(())
    };
    volume.index.store.scan_known(&Key::of_object(ino.0), collect).unwrap();
    pieces
}

const NAMES: [&str; 6] = ["a", "b", "c", "d", "e", "f"];
const PIECE: usize = 8192;

/// Writes files of `len` bytes in turns, and calls `between` after each round.
fn interleave(volume: &Volume, names: &[&str], len: usize, mut between: impl FnMut(usize)) -> Vec<Ino> {
    let files: Vec<_> =
        names.iter().map(|name| (create(volume, Ino::ROOT, name, 0), contents(name, len))).collect();
    for at in (0..len).step_by(PIECE) {
        for (ino, bytes) in &files {
            if volume.fs.write(*ino, at as u64, &bytes[at..at + PIECE], false).is_err() {
                return Vec::new();
            }
        }
        between(at + PIECE);
    }
    files.into_iter().map(|(ino, _)| ino).collect()
}

#[test]
fn files_that_are_written_at_once_lie_apart() {
    let (world, len) = (World::new(1, "msr:6,3,4", Some(CAPACITY)), 4 << 20);
    let volume = world.open("").unwrap();
    let files = interleave(&volume, &NAMES[..4], len, |_| ());
    for (name, ino) in NAMES.iter().zip(files) {
        assert!(pieces(&volume, ino).len() < len / PIECE / 16, "{name} is interleaved");
        verify(&volume, Ino::ROOT, name, len).unwrap();
    }
}

#[test]
fn streams_keep_what_was_synced_through_a_cut_at_any_time() {
    let (len, mut rng) = (1 << 20, fastrand::Rng::with_seed(1));
    for round in 0..40 {
        let world = match round % 2 {
            0 => World::new(round, "rs:2+1", Some(CAPACITY)),
            _ => World::encrypted(Kind::Fixed, "rs:2+1", CAPACITY),
        };
        let (volume, mut synced) = (world.open("").unwrap(), 0);
        interleave(&volume, &NAMES, len, |written| {
            if rng.u32(..20) == 0 && volume.fs.sync().is_ok() {
                synced = written;
                world.machine.lock().cut_in.get_or_insert(rng.u64(1..400));
            }
        });
        world.cut_power();
        drop(volume);
        world.reboot();

        let volume = world.open("").unwrap();
        for name in NAMES.iter().filter(|_| synced > 0) {
            let (ino, _) = volume.fs.lookup(Ino::ROOT, name.as_bytes()).unwrap();
            let found = volume.fs.read(ino, 0, len).unwrap();
            assert!(
                found.len() >= synced && contents(name, len).starts_with(&found),
                "{name} in round {round}"
            );
        }
        assert_eq!(volume.fs.check().unwrap(), [""; 0]);
    }
}

#[test]
fn reading_one_of_several_streams_fetches_little_of_the_others() {
    let (world, len) = (World::new(1, "msr:6,3,4", Some(4096 * MIB)), 72 << 20);
    let volume = world.open("").unwrap();
    let files = interleave(&volume, &NAMES[..2], len, |_| ());
    volume.index.committer.checkpoint().unwrap();
    drop(volume);

    let volume = world.open_with_cache(96 << 20);
    let (expected, before) = (contents(NAMES[0], len), world.machine.lock().bytes_read);
    let mut fetched_by_half = 0;
    for (at, piece) in (0..).step_by(1 << 20).zip(expected.chunks(1 << 20)) {
        assert!(volume.fs.read(files[0], at, piece.len()).unwrap()[..] == *piece);
        if at < len as u64 / 2 {
            fetched_by_half = world.machine.lock().bytes_read - before;
        }
    }
    assert!(fetched_by_half > len as u64 * 3 / 4, "it read too little ahead");
    assert!(world.machine.lock().bytes_read - before < len as u64 * 5 / 4);
}
