//! Where the bytes of files come to lie: streams apart, and aged files back in order.

use super::files::{contents, create, verify};
use super::world::{Kind, World};
use crate::base::MIB;
use crate::daemon::Volume;
use crate::fs::{Extents, Ino, Naming};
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
/// With less, checkpoints would end each stream before it has begun.
const CACHE: usize = 96 << 20;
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
    let volume = world.open_with_cache(CACHE);
    let files = interleave(&volume, &NAMES[..4], len, |_| ());
    for (name, ino) in NAMES.iter().zip(files) {
        let count = pieces(&volume, ino).len();
        assert!(count < len / PIECE / 16, "{name} has {count} extents");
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
        let (volume, mut synced) = (world.open_with_cache(CACHE), 0);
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
    let volume = world.open_with_cache(CACHE);
    let files = interleave(&volume, &NAMES[..2], len, |_| ());
    volume.index.committer.checkpoint().unwrap();
    drop(volume);

    let volume = world.open_with_cache(CACHE);
    let (expected, before) = (contents(NAMES[0], len), world.machine.lock().bytes_read);
    let mut fetched_by_half = 0;
    for (at, piece) in (0..).step_by(1 << 20).zip(expected.chunks(1 << 20)) {
        assert!(volume.fs.read(files[0], at, piece.len()).unwrap()[..] == *piece);
        if at < len as u64 / 2 {
            fetched_by_half = world.machine.lock().bytes_read - before;
        }
    }
    assert!(fetched_by_half > len as u64 * 3 / 4, "it read too little ahead");
    let fetched = world.machine.lock().bytes_read - before;
    assert!(fetched < len as u64 * 5 / 4, "it read {fetched} bytes");
}

/// Writes a file of 4 MiB in shuffled pieces.
fn shuffled(volume: &Volume, name: &str) -> (Ino, usize) {
    let (ino, bytes) = (create(volume, Ino::ROOT, name, 0), contents(name, 4 << 20));
    let mut parts: Vec<_> = (0..).step_by(2048).zip(bytes.chunks(2048)).collect();
    fastrand::Rng::with_seed(1).shuffle(&mut parts);
    for (at, part) in parts {
        volume.fs.write(ino, at, part, false).unwrap();
    }
    volume.fs.sync().unwrap();
    (ino, bytes.len())
}

fn rest(world: &World, volume: &Volume) {
    world.pass(volume, 20);
    world.idle(volume);
}

#[test]
fn an_idle_volume_puts_a_shuffled_file_in_order_and_comes_to_rest() {
    let world = World::new(1, "msr:6,3,4", Some(CAPACITY));
    let volume = world.open("").unwrap();
    let (ino, len) = shuffled(&volume, "a");
    let (before, snapshot) =
        (volume.fs.attributes(ino).unwrap(), volume.fs.take_snapshot(Naming::ByTime).unwrap());
    rest(&world, &volume);
    assert!(pieces(&volume, ino).len() < 32);
    assert!(volume.fs.attributes(ino).unwrap() == before);
    verify(&volume, Ino::ROOT, "a", len).unwrap();
    let (snapdir, _) = volume.fs.lookup(Ino::ROOT, b".snapshots").unwrap();
    verify(&volume, volume.fs.lookup(snapdir, snapshot.name.as_bytes()).unwrap().0, "a", len).unwrap();

    // A few scattered writes do not pay for moving what lies around them.
    for at in (0..len).step_by(len / 500) {
        volume.fs.write(ino, at as u64, &[0], false).unwrap();
    }
    let scattered = pieces(&volume, ino).len();
    rest(&world, &volume);
    assert!(pieces(&volume, ino).len() > scattered * 9 / 10);
    assert_eq!(volume.fs.check().unwrap(), [""; 0]);
}

#[test]
fn a_file_that_aged_earlier_is_put_in_order_once_it_was_read() {
    let world = World::new(1, "msr:6,3,4", Some(CAPACITY));
    let volume = world.open("noautodefrag").unwrap();
    let (ino, len) = shuffled(&volume, "a");
    rest(&world, &volume);
    drop(volume);

    let volume = world.open("").unwrap();
    rest(&world, &volume);
    assert!(pieces(&volume, ino).len() > 1000);
    verify(&volume, Ino::ROOT, "a", len).unwrap();
    rest(&world, &volume);
    assert!(pieces(&volume, ino).len() < 32);
    verify(&volume, Ino::ROOT, "a", len).unwrap();
}

#[test]
fn the_cleaner_takes_interleaved_files_apart() {
    let (world, len) = (World::new(1, "msr:6,3,4", Some(CAPACITY)), 1 << 20);
    let volume = world.open("noautodefrag").unwrap();
    // With a commit after each round they are too slow to be streams.
    let files = interleave(&volume, &NAMES[..3], len, |_| volume.fs.sync().unwrap());
    assert!(pieces(&volume, files[0]).len() > len / PIECE * 3 / 4);
    volume.fs.remove(Ino::ROOT, b"c", false).unwrap();
    rest(&world, &volume);
    assert!(pieces(&volume, files[0]).len() < len / PIECE / 4);
    verify(&volume, Ino::ROOT, "a", len).unwrap();
}

#[test]
fn a_scattered_file_is_gathered_from_disks_that_seek_and_stays_current() {
    let world = World::new(1, "msr:6,3,4", Some(CAPACITY));
    let volume = world.open_with_cache(CACHE);
    let (ino, len) = shuffled(&volume, "a");
    volume.index.committer.checkpoint().unwrap();
    let runtime = std::sync::Arc::clone(&world.runtime);
    world.machine.lock().on_read =
        Some(Box::new(move |_| runtime.sleep(std::time::Duration::from_millis(8))));

    let (mut expected, step) = (contents("a", len), 256 << 10);
    let mut read_by_then = 0;
    for at in (0..len).step_by(step) {
        if at == 3 << 20 {
            read_by_then = world.machine.lock().bytes_read;
            expected[at + 1000..at + 9000].fill(7);
            volume.fs.write(ino, at as u64 + 1000, &[7; 8000], false).unwrap();
        }
        assert!(volume.fs.read(ino, at as u64, step).unwrap()[..] == expected[at..at + step]);
    }
    assert_eq!(world.machine.lock().bytes_read, read_by_then);
}
