//! The index at sizes that the random runs do not reach.

use super::below;
use super::world::World;
use crate::base::MIB;
use crate::daemon::Volume;
use crate::index::{Key, Txn};
use crate::log::space::Need;
use fastrand::Rng;
use std::collections::BTreeMap;

fn key(position: u64) -> Key {
    Key::named(2, 9, position, &[b'x'; 250])
}

/// Writes entries of which four fill a leaf, and merges them into the tree in one checkpoint.
fn put(volume: &Volume, positions: impl Iterator<Item = u64>) {
    let positions: Vec<_> = positions.collect();
    let change = |txn: &mut Txn| {
        for &position in &positions {
            txn.put(key(position), &vec![1_u8; 2000]);
        }
        Ok(())
    };
    volume.index.writer.try_change(Need::Grow, &[], change).unwrap();
    volume.index.committer.checkpoint().unwrap();
}

fn with_bytes_read<T>(world: &World, work: impl FnOnce() -> T) -> (T, u64) {
    let before = world.machine.lock().bytes_read;
    (work(), world.machine.lock().bytes_read - before)
}

#[test]
fn the_index_matches_a_map_as_it_grows_deep_and_shrinks_again() {
    let (world, mut rng) = (World::new(1, "rs:1+1", Some(256 * MIB)), Rng::with_seed(1));
    let (volume, mut map) = (world.open("").unwrap(), BTreeMap::new());
    let all = Key::at(2, 0, 0)..Key::at(3, 0, 0);
    for round in 0..60 {
        for _ in 0..rng.usize(1..500) {
            let key = key(rng.u64(..3000));
            let value = (round < 25 && rng.u32(..5) > 0).then(|| vec![1_u8; below(&mut rng, &[20, 4000])]);
            let change = |txn: &mut Txn| {
                match &value {
                    Some(value) => txn.put(key.clone(), value),
                    None => txn.delete(key.clone()),
                }
                Ok(())
            };
            volume.index.writer.try_change(Need::Grow, &[], change).unwrap();
            if rng.u32(..50) == 0 {
                volume.fs.clean().unwrap();
            }
            map.remove(&key);
            map.extend(value.map(|value| (key, value)));
        }
        if round % 6 == 0 {
            let stored: Vec<(Key, Vec<u8>)> = volume.index.store.view(|txn| txn.list(&all, 200)).unwrap();
            assert!(stored.iter().map(|(key, value)| (key, value)).eq(map.iter().take(200)));
            for (key, value) in &map {
                assert_eq!(volume.index.store.view(|txn| txn.get(key)).unwrap().as_ref(), Some(value));
            }
            assert_eq!(crate::index::verify(&volume.index, BTreeMap::new()).unwrap(), [""; 0]);
        }
    }
    assert_eq!(volume.index.store.view(|txn| txn.list::<()>(&all, usize::MAX)).unwrap().len(), map.len());
}

#[test]
fn pages_are_moved_out_of_a_mostly_dead_segment_wherever_they_lie_in_the_tree() {
    let volume = World::new(1, "rs:1+1", Some(2000 * MIB)).open("").unwrap();
    put(&volume, 0..1000);
    put(&volume, 0..700);
    let before = volume.index.store.budget();
    assert!(before.index_dead > before.index_live / 2, "{before:?}");
    volume.index.committer.checkpoint().unwrap();
    let after = volume.index.store.budget();
    assert!(after.index_dead < after.index_live / 10, "{after:?}");
    assert_eq!(crate::index::verify(&volume.index, BTreeMap::new()).unwrap(), [""; 0]);
}

#[test]
fn scattered_changes_leave_few_pages_for_the_mount_after_a_crash() {
    let world = World::new(1, "rs:1+1", Some(2000 * MIB));
    let volume = world.open("").unwrap();
    let small = |position| Key::at(2, 9, position);
    put(&volume, 0..2000);
    drop(volume);
    let (volume, clean) = with_bytes_read(&world, || world.open("").unwrap());
    for position in (0..2000).step_by(20) {
        let change = |txn: &mut Txn| txn.get::<u8>(&small(position)).map(|_| txn.put(small(position), &1_u8));
        volume.index.writer.try_change(Need::Grow, &[], change).unwrap();
    }
    volume.index.committer.commit().unwrap();
    drop(volume);
    world.reboot();
    let (volume, crashed) = with_bytes_read(&world, || world.open("").unwrap());
    assert!(crashed < clean + MIB / 2, "{crashed} against {clean}");
    for position in (0..2000).step_by(20) {
        assert_eq!(volume.index.store.view(|txn| txn.get(&small(position))).unwrap(), Some(1_u8));
    }
}

#[test]
fn a_backlog_of_dead_pages_is_worked_off_in_bounded_steps_and_not_by_the_mount() {
    let world = World::new(1, "rs:1+1", Some(96 * MIB));
    let volume = world.open("").unwrap();
    put(&volume, 0..10_000);
    put(&volume, (0..10_000).filter(|position| position % 40 < 28));
    let mut before = volume.index.store.budget();
    assert!(before.index_dead > 20 * before.segment, "{before:?}");
    drop(volume);
    let volume = world.open("").unwrap();
    assert_eq!(volume.index.store.budget().index_dead, before.index_dead);
    for _ in 0..20 {
        volume.index.committer.checkpoint().unwrap();
        let after = volume.index.store.budget();
        assert!(after.index_dead + 3 * after.segment > before.index_dead, "{before:?} {after:?}");
        before = after;
    }
    assert!(before.index_dead < before.index_live / 3, "{before:?}");
    assert_eq!(crate::index::verify(&volume.index, BTreeMap::new()).unwrap(), [""; 0]);
}
