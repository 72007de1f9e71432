//! The daemon's real threads under the seeded scheduler, with users and an administrator at work.
//!
//! `REGENFS_SIM_SEEDS=17..18 cargo test --lib sim::threads::seeds` replays a seed.

mod admin;
mod staged;
mod users;

use super::model::Model;
use super::run::{Stats, converge_on};
use super::world::{Kind, World};
use super::{CODES, seeds_or};
use crate::base::Error;
use crate::base::sync::{self, Receiver, scheduler};
use crate::daemon::options::Options;
use crate::daemon::status::State;
use crate::daemon::{Volume, workers};
use crate::fs::{Ino, Naming};
use fastrand::Rng;
use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;
use users::SharedFiles;

/// A mounted volume, and what the threads that use it share.
struct Mount {
    world: World,
    volume: Arc<Volume>,
    files: SharedFiles,
    is_ending: Cell<bool>,
    stats: RefCell<Stats>,
}

impl Mount {
    fn count(&self, what: &'static str) {
        *self.stats.borrow_mut().entry(what).or_default() += 1;
    }

    fn pause(&self, rng: &mut Rng, longest_ms: u64) {
        self.world.runtime.sleep(Duration::from_millis(rng.u64(..=longest_ms)));
    }

    /// No fault here is beyond the code, so an operation may fail only for want of power.
    #[track_caller]
    fn expect<T>(&self, result: crate::base::Result<T>) -> Option<T> {
        let result = result.map_err(|error| error.to_string());
        assert!(result.is_ok() || !self.world.has_power(), "{:?}", result.err());
        result.ok()
    }
}

/// A thread that a test can wait for.
struct Joinable<T>(Receiver<T>);

impl<T: 'static> Joinable<T> {
    fn start(name: &str, work: impl FnOnce() -> T + 'static) -> Self {
        let (sender, receiver) = sync::channel();
        scheduler::spawn(name, move || drop(sender.send(work())));
        Self(receiver)
    }

    fn join(self) -> T {
        self.0.recv().unwrap()
    }
}

fn start_workers(volume: Volume) -> Arc<Volume> {
    let volume = Arc::new(volume);
    workers::start(&volume, &Options::default()).unwrap();
    volume
}

fn simulate(kind: Kind, seed: u64) -> Stats {
    let stats = Rc::new(RefCell::new(Stats::new()));
    let result = Rc::clone(&stats);
    scheduler::run(seed, move || *result.borrow_mut() = run(kind, seed));
    stats.take()
}

fn run(kind: Kind, seed: u64) -> Stats {
    type Step = fn(&Mount, &mut Rng);
    let mut rng = Rng::with_seed(seed);
    let code = CODES[seed as usize % CODES.len()];
    // Salts are truly random, so only runs without encryption repeat byte for byte.
    let world = World::with_features(kind, seed, code, Some(6 << 20), !seed.is_multiple_of(5));
    let volume = start_workers(world.open("").unwrap());
    let files = SharedFiles::create(&volume);
    let mount = Rc::new(Mount { world, volume, files, is_ending: false.into(), stats: RefCell::default() });

    let roles: [(&str, Step); 9] = [
        ("writer", |mount, rng| users::overwrite(mount, rng, 0)),
        ("writer", |mount, rng| users::overwrite(mount, rng, 1)),
        ("reader", users::read),
        ("reader", users::read),
        ("names", users::churn_names),
        ("syncer", users::sync),
        ("snapshots", users::use_snapshot),
        ("operator", admin::change_nodes),
        ("inspector", admin::inspect),
    ];
    let threads = roles.map(|(name, step)| {
        let (mount, mut rng) = (Rc::clone(&mount), rng.fork());
        Joinable::start(name, move || {
            while !mount.is_ending.get() {
                step(&mount, &mut rng);
            }
        })
    });

    mount.world.runtime.sleep(Duration::from_millis(rng.u64(5000..20_000)));
    let loses_power = rng.bool();
    mount.is_ending.set(true);
    if loses_power {
        mount.count("power cut");
        mount.world.cut_power();
        mount.volume.repairer.pacer.stop();
    }
    threads.into_iter().for_each(Joinable::join);
    if mount.expect(mount.volume.close()).is_some() && !loses_power {
        mount.files.note_durable(&mount.files.written());
    }

    let Mount { world, volume, files, stats, .. } = Rc::into_inner(mount).unwrap();
    world.await_end_of(volume);
    world.reboot();
    check_afterwards(&world, &files, code == "rs:1+1");

    let mut stats = stats.into_inner();
    stats.extend([("run", 1), ("fingerprint", world.fingerprint())]);
    stats
}

/// All that was synced is there, and the volume is sound and leaks nothing.
fn check_afterwards(world: &World, files: &SharedFiles, was_a_pair: bool) {
    let volume = match world.open("") {
        // Of two nodes, one is no majority.
        Err(Error::Refused(_)) if was_a_pair => world.open("degraded").unwrap(),
        opened => opened.unwrap(),
    };
    files.verify_durable(&volume);
    converge_on(world, &volume);
    let findings = volume.scrub(false).unwrap();
    assert_eq!(findings.state, State::Healthy, "{findings:?}");
    assert!(findings.nodes.iter().all(|node| node.found.bad_blocks == 0), "{findings:?}");
    assert_eq!(volume.fs.check().unwrap(), [""; 0]);
    let names = volume.fs.list(Ino::ROOT, 2, 1000, false).unwrap().len() as u64;
    assert_eq!(volume.fs.usage().unwrap().files, names + 1, "orphans remain");
    restore_beside_a_reader(&Arc::new(volume), files);
}

/// A reader sees one state or the other, whatever a restore has got to.
fn restore_beside_a_reader(volume: &Arc<Volume>, files: &SharedFiles) {
    let fs = &volume.fs;
    let (name, before) =
        (fs.take_snapshot(Naming::Given("last")).unwrap().name, Model::files(fs, Ino::ROOT).unwrap());
    files.spoil(volume);
    fs.snapshots.begin_restore(&name).unwrap();

    let start = |name, work: fn(&Volume)| {
        let volume = Arc::clone(volume);
        Joinable::start(name, move || work(&volume))
    };
    let threads = [
        start("restorer", |volume| volume.fs.snapshots.finish_restore().unwrap()),
        start("cleaner", |volume| while volume.fs.clean().unwrap() {}),
    ];
    assert!(Model::files(fs, Ino::ROOT).unwrap() == before);
    threads.into_iter().for_each(Joinable::join);
    assert!(Model::files(fs, Ino::ROOT).unwrap() == before);
    assert_eq!(fs.check().unwrap(), [""; 0]);
    volume.close().unwrap();
}

#[test]
fn seeds() {
    simulate_many(Kind::Fixed, ["replaced", "reshaped"]);
}

#[test]
fn pool_seeds() {
    simulate_many(Kind::Pool, ["added", "removed"]);
}

fn simulate_many(kind: Kind, commands: [&str; 2]) {
    let mut total = Stats::new();
    for seed in seeds_or(0..28) {
        for (name, count) in simulate(kind, seed.0) {
            *total.entry(name).or_default() += count;
        }
    }
    println!("{total:?}");
    if total["run"] >= 28 {
        for step in ["read", "write", "sync", "rebuilt", "scrubbed", "snapshot", "power cut"]
            .into_iter()
            .chain(commands)
        {
            assert!(total.contains_key(step), "no run reached {step:?}");
        }
    }
}

#[test]
fn a_seed_always_interleaves_the_same_way() {
    assert_eq!(simulate(Kind::Fixed, 1000), simulate(Kind::Fixed, 1000));
}
