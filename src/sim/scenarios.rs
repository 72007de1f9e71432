//! Staged situations that chance would reach too rarely, and bugs that were found once.

use super::world::World;
use crate::array::records::{Record, Root};
use crate::base::{Error, MIB, wire};
use crate::daemon::Volume;
use crate::daemon::status::State;
use crate::fs::{Ino, New, SetAttributes};
use crate::index::Key;
use crate::repair::Interval;

use std::sync::Arc;
use std::time::Duration;

fn write(volume: &Volume, name: &str, len: usize) -> Ino {
    let (ino, _) = volume
        .fs
        .create(Ino::ROOT, Some(name.as_bytes()), New { mode: libc::S_IFREG, ..New::default() })
        .unwrap();
    assert_eq!(volume.fs.write(ino, 0, &vec![7; len], false).unwrap(), len);
    volume.fs.sync().unwrap();
    ino
}

fn failure(world: &World, options: &str) -> String {
    world.open(options).err().expect("it was mounted").to_string()
}

#[test]
fn a_running_half_and_a_degraded_half_are_known_as_a_fork() {
    let world = World::new(1, "msr:6,3,4", None);
    let volume = world.open("").unwrap();
    world.unmount_drives(&[3, 4, 5]);
    write(&volume, "left", 100);
    drop(volume);
    world.unmount_drives(&[0, 1, 2]);
    assert!(failure(&world, "").contains("degraded"));
    write(&world.open("degraded").unwrap(), "right", 100);
    world.unmount_drives(&[]);
    assert!(failure(&world, "degraded").contains("forked"));
}

#[test]
fn the_newest_state_is_never_given_up_for_an_older_one() {
    let world = World::new(1, "msr:6,3,4", None);
    world.unmount_drives(&[3, 4, 5]);
    write(&world.open("degraded").unwrap(), "new", 100);
    world.unmount_drives(&[1, 2]);
    let why = failure(&world, "ro");
    assert!(why.contains("/1: ") && why.contains("/2: "), "{why}");
}

#[test]
fn a_node_is_recognised_after_any_number_of_terms() {
    let world = World::new(1, "msr:6,3,4", None);
    world.unmount_drives(&[5]);
    for _ in 0..140 {
        world.open("").unwrap();
    }
    world.unmount_drives(&[]);
    assert_eq!(world.open("").unwrap().array.view().writable().len(), 6);
}

#[test]
fn a_gap_in_the_journal_is_an_error_until_it_is_given_up() {
    let world = World::new(1, "msr:6,3,4", None);
    let volume = world.open("").unwrap();
    write(&volume, "first", 100);
    write(&volume, "second", 100);
    for drive in 0..4 {
        world.platter(drive, |platter| platter.files.get_mut(&platter.names["journal"]).unwrap().flip(30, 0));
    }
    assert!(failure(&world, "").contains("rewind"));
    assert_eq!(world.open("rewind").unwrap().fs.usage().unwrap().files, 1);
}

#[test]
fn later_formats_are_refused_by_name() {
    let world = World::new(1, "rs:1+1", None);
    let store =
        |object: &[u8]| world.platter(0, |p| p.files.get_mut(&p.names["root"]).unwrap().write(0, object));
    let object = world.platter(0, |p| p.files[&p.names["root"]].visible.clone()).unwrap();
    let root = Root::from_object(&object).unwrap().unwrap();
    store(&Root { features: vec!["time travel".to_owned()], ..root }.to_object());
    assert!(failure(&world, "ro").contains("\"time travel\""));
    let header = [2, 0, 0, 0, 0, 0, 0, 0];
    store(&[&Root::MAGIC[..], &wire::checksum(0, &header).to_le_bytes(), &header].concat());
    assert!(failure(&world, "ro").contains("format version 2"));
}

#[test]
fn values_keep_their_bytes() {
    let value = (
        7_u8,
        250_u32,
        251_u64,
        1_u64 << 16,
        1_u64 << 32,
        -2_i64,
        Some(true),
        "hi",
        Key::named(1, 2, 3, b"n"),
    );
    let bytes = [
        7, 250, 251, 251, 0, 252, 0, 0, 1, 0, 253, 0, 0, 0, 0, 1, 0, 0, 0, 3, 1, 1, 2, b'h', b'i', 1, 2, 3,
        1, b'n',
    ];
    assert_eq!(wire::encode(&value), bytes);
    assert_eq!(wire::checksum(0, b""), 0x2d06_8005_38d3_94c2, "XXH3 of nothing");
}

#[test]
fn a_truncation_that_a_crash_interrupts_shows_no_old_bytes() {
    for cut in (0..400).step_by(13) {
        let world = World::new(cut, "rs:2+1", None);
        let volume = world.open("").unwrap();
        let ino = write(&volume, "file", 0);
        for at in 0..1500 {
            volume.fs.write(ino, 2 * at, &[7], false).unwrap();
        }
        volume.fs.sync().unwrap();
        world.machine.lock().cut_in = Some(cut / 4);
        let size = |size| SetAttributes { size: Some(size), ..SetAttributes::default() };
        let _ = volume.fs.set_attributes(ino, size(0));
        world.reboot();
        let volume = world.open("").unwrap();
        let is_truncated = volume.fs.attributes(ino).unwrap().size == 0;
        volume.fs.set_attributes(ino, size(3000)).unwrap();
        let sevens =
            volume.fs.read(ino, 0, 3000).unwrap().iter().map(|&byte| usize::from(byte == 7)).sum::<usize>();
        assert_eq!(sevens, if is_truncated { 0 } else { 1500 });
        assert_eq!(volume.fs.check().unwrap(), [""; 0]);
    }
}

#[test]
fn the_most_endangered_segments_are_rebuilt_first() {
    let world = World::new(1, "msr:6,3,4", None);
    let volume = world.open("").unwrap();
    write(&volume, "early", 500_000);
    world.unmount_drives(&[1]);
    write(&volume, "late", 200_000);
    volume.index.committer.checkpoint().unwrap();
    world.unmount_drives(&[]);
    world.drive(0, |drive| drive.platter = None);
    world.pass(&volume, 12);
    assert_eq!(volume.fresh_status(Duration::MAX).tolerates, 1);
    volume.repairer.scheduler.step(true);
    let status = volume.fresh_status(Duration::MAX);
    assert_eq!((status.tolerates, status.state), (2, State::Rebuilding));
}

#[test]
fn a_degraded_small_read_fetches_only_its_rows() {
    let world = World::new(1, "msr:6,3,4", Some(64 * MIB));
    let volume = world.open("").unwrap();
    let ino = write(&volume, "file", 1 << 20);
    volume.index.committer.checkpoint().unwrap();
    let bytes_for = |offset| {
        let before = world.machine.lock().bytes_read;
        assert_eq!(volume.fs.read(ino, offset, 100).unwrap()[..], [7; 100]);
        world.machine.lock().bytes_read - before
    };
    assert_eq!(bytes_for(0), 4096);
    world.unmount_drives(&[0]);
    world.pass(&volume, 1);
    assert_eq!(bytes_for(0), 3 * 4096);
}

#[test]
fn a_scrub_resumes_after_a_remount() {
    let world = World::new(1, "msr:6,3,4", None);
    let volume = world.open("").unwrap();
    write(&volume, "file", 1_000_000);
    let whole = volume.repairer.scrubber.scrub(false).unwrap().bytes_checked;
    let (volume, halfway) = (Arc::new(volume), world.machine.lock().bytes_read + whole / 2);
    let own = Arc::clone(&volume);
    world.machine.lock().on_read = Some(Box::new(move |bytes| {
        if bytes > halfway {
            own.repairer.pacer.stop();
        }
    }));
    assert!(matches!(volume.repairer.scrubber.scrub(true), Err(Error::Refused(_))));
    world.machine.lock().on_read = None;
    volume.close().unwrap();
    let volume = world.open("").unwrap();
    let due = |time| volume.repairer.scrubber.due(Interval::Every(time), Interval::Never);
    assert!(due(Duration::MAX).is_some());
    let rest = volume.repairer.scrubber.scrub(true).unwrap().bytes_checked;
    assert!(whole / 4 < rest && rest < whole * 3 / 4, "{rest} of {whole}");
    assert_eq!(due(Duration::from_secs(3600)), None);
}

#[test]
fn no_node_is_replaced_while_the_volume_depends_on_it() {
    let replace =
        |world: &World, volume: &Volume, old: &str| volume.repairer.replace(old, world.nodes([7]).remove(0));
    // Two nodes of this code can decode, but they are no quorum.
    let world = World::new(1, "mbr:6,2,2", None);
    let volume = world.open("").unwrap();
    world.unmount_drives(&[2, 3, 4, 5]);
    world.pass(&volume, 8);
    assert!(matches!(replace(&world, &volume, "/2"), Err(Error::Unavailable(_))));

    let world = World::new(1, "msr:6,3,4", None);
    let volume = world.open("").unwrap();
    world.unmount_drives(&[3, 4, 5]);
    write(&volume, "on three nodes", 200_000);
    assert!(replace(&world, &volume, "/0").unwrap_err().to_string().contains("first replace"));
    // The others return, and one of the three leaves before they are caught up.
    world.unmount_drives(&[]);
    world.pass(&volume, 8);
    world.unmount_drives(&[0]);
    world.pass(&volume, 8);
    assert!(replace(&world, &volume, "/0").unwrap_err().to_string().contains("may hold"));
    write(&volume, "still writable", 10);
}

#[test]
fn a_cleaner_without_room_comes_to_rest() {
    let world = World::new(1, "rs:2+1", None);
    let volume = world.open("").unwrap();
    let ino = write(&volume, "file", 1_000_000);
    for at in (0..1_000_000).step_by(4000) {
        volume
            .fs
            .allocate(ino, at, 3000, crate::fs::Allocation { clear: true, ..Default::default() })
            .unwrap();
    }
    world.pass(&volume, 12);
    for drive in 0..3 {
        let used = world.platter(drive, |platter| platter.used()).unwrap();
        world.drive(drive, |drive| drive.capacity = used + 70_000);
    }
    world.pass(&volume, 12);
    assert!((0..20).any(|_| !volume.fs.clean().unwrap()));
    world.machine.lock().cut_in = Some(0);
    assert!(!volume.fs.clean().unwrap() && world.has_power(), "it wrote again");
}

#[test]
fn repair_ends_although_its_last_helpers_fail() {
    let world = World::new(1, "rs:2+1", None);
    let volume = world.open("").unwrap();
    let ino = write(&volume, "file", 200_000);
    world.unmount_drives(&[2]);
    world.pass(&volume, 12);
    while volume.repairer.scheduler.step(true) {}
    world.drive(0, |drive| drive.unreadable = true);
    assert!(volume.fs.read(ino, 0, 200_000).is_err());
    assert!((0..20).any(|_| !volume.repairer.scheduler.step(true)));
}

#[test]
fn a_node_whose_label_and_root_have_both_rotted_is_rebuilt() {
    let world = World::new(1, "rs:2+1", None);
    world.drive(0, |drive| drive.platter = None);
    world.pass(&world.open("repair=on").unwrap(), 8);
    for name in ["label", "root"] {
        world.platter(0, |p| p.files.get_mut(&p.names[name]).unwrap().write(0, &[0; 8192]));
    }
    let volume = world.open("").unwrap();
    volume.repairer.scheduler.repair_now().unwrap();
    assert_eq!(volume.status().state, State::Healthy);
}

#[test]
fn fewer_than_half_of_the_nodes_can_rebuild_the_rest_at_the_mount() {
    let world = World::new(1, "mbr:6,2,2", None);
    (0..4).for_each(|drive| world.drive(drive, |drive| drive.platter = None));
    write(&world.open("degraded").unwrap(), "file", 10);
}

#[test]
fn a_node_that_is_full_of_dead_shards_is_emptied_and_taken_back() {
    let world = World::new(1, "rs:2+1", None);
    let volume = world.open("").unwrap();
    write(&volume, "file", 1_000_000);
    let used = world.platter(0, |platter| platter.used()).unwrap();
    world.drive(0, |drive| drive.capacity = used);
    volume.index.committer.checkpoint().unwrap();
    assert_eq!(volume.status().nodes[0].state, crate::array::NodeState::Full);
    volume.fs.remove(Ino::ROOT, b"file", false).unwrap();
    for _ in 0..5 {
        world.pass(&volume, 8);
        let _ = (volume.fs.clean(), volume.repairer.scheduler.step(true));
    }
    assert_eq!(volume.fresh_status(Duration::MAX).state, State::Healthy);
}

#[test]
fn a_node_that_a_crash_leaves_half_emptied_never_passes_for_a_strangers() {
    for cut in 0.. {
        let world = World::new(1, "rs:1+1", None);
        let volume = world.open("").unwrap();
        world.machine.lock().cut_in = Some(cut);
        let _ = volume.repairer.replace("/0", world.nodes([2]).remove(0));
        if world.has_power() {
            return assert!(cut > 50);
        }
        world.reboot();
        world.platter(0, |p| {
            p.names.get("label").and_then(|inode| p.files.get_mut(inode)).map(|f| f.write(0, &[0; 8192]))
        });
        world.open("ro").unwrap();
    }
}
