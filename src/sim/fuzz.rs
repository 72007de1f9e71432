//! Fuzzing the decoders of on-disk bytes and control messages.
//!
//! Bodies are changed before their checksums are made, so the damage reaches every layer. Any
//! answer is allowed but a panic, a hang or a huge allocation.

use super::below;
use super::model::{Model, Op};
use super::world::{Kind, World};
use super::{CODES, seeds_or};
use crate::array::records::{Label, Record, Root};
use crate::base::wire::{self, TAMPER};
use crate::code::Spec;
use crate::daemon::Volume;
use crate::daemon::control::read_request;
use crate::daemon::options::Options;
use crate::fs::{Ino, Step};
use fastrand::Rng;
use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

struct Watchful;

thread_local!(static LARGEST: Cell<usize> = const { Cell::new(0) });

// SAFETY: it only passes calls on.
unsafe impl GlobalAlloc for Watchful {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        LARGEST.set(LARGEST.get().max(layout.size()));
        // SAFETY: the caller's promise.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: the caller's promise.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Watchful = Watchful;

fn mutate(bytes: &mut [u8], rng: &mut Rng) {
    for _ in 0..rng.usize(1..4).min(bytes.len()) {
        // Headers and lengths come early.
        let at = below(rng, &[40, 400, usize::MAX].map(|limit| bytes.len().min(limit)));
        match rng.u32(..5) {
            0 => bytes[at] = rng.u8(..),
            1 => bytes[at] ^= 1 << rng.u8(..8),
            2 => bytes[at] = bytes[at].wrapping_add([1, 255][rng.usize(..2)]),
            3 => bytes[at] = [0, 1, 250, 251, 252, 253][rng.usize(..6)],
            // A number that is already wide becomes huge.
            _ => bytes[at..]
                .iter_mut()
                .skip_while(|byte| !(251..254).contains(&**byte))
                .skip(1)
                .take(1 << rng.u8(1..4))
                .for_each(|byte| *byte = 255),
        }
    }
}

fn exercise(world: &World, volume: &Volume, model: &mut Model, rng: &mut Rng) {
    for _ in 0..60 {
        let op =
            if rng.u32(..15) == 0 { model.random_feature_op(rng) } else { model.random_op(rng, 8000, false) };
        if let Ok(made) = op.run(&volume.fs)
            && !(matches!(op, Op::Create(..)) && model.0.contains_key(&made))
            && let Ok(next) = model.after(&op, made)
        {
            *model = next;
        }
        match rng.u32(..20) {
            0..5 => drop(volume.fs.sync()),
            5 => drop(volume.index.committer.checkpoint()),
            6 => drop((world.pass(volume, 5), volume.fs.clean(), volume.repairer.scheduler.step(true))),
            _ => {}
        }
    }
    let _ = volume.fs.snapshots.list();
    let visit = |_: &std::path::Path, step| {
        if let Step::Enter(ino, inode) = step {
            let _ = (
                Model::read(&volume.fs, ino),
                volume.fs.read(ino, inode.size / 2, 5000),
                volume.fs.seek_hole(ino, 0),
            );
        }
        true
    };
    volume.fs.walk(Ino::ROOT, visit);
    volume.fs.walk(Ino::SNAPDIR, visit);
}

#[test]
fn tampered_volumes_give_errors_and_nothing_worse() {
    let mut opened = 0;
    for seed in seeds_or(0..300) {
        let kind = if seed.0 % 4 == 3 { Kind::Pool } else { Kind::Fixed };
        let (world, mut rng) = (
            World::with_features(
                kind,
                seed.0,
                [CODES[0], CODES[1], CODES[2], CODES[7], CODES[7]][seed.0 as usize % 5],
                None,
                seed.0 % 3 == 0,
            ),
            Rng::with_seed(seed.0),
        );
        let mut model = Model::of(&world.open("ro").unwrap().fs).unwrap();
        let (target, mut own) =
            (*[b"RGNL", b"RGNR", b"RGNJ", b"RGNP", b"RGNP", b"RGNS", b"RGNZ"][rng.usize(..7)], rng.fork());
        TAMPER.set(Some(Box::new(move |magic, body| {
            if magic == target && own.u32(..4) == 0 {
                mutate(body, &mut own);
            }
        })));
        for _ in 0..4 {
            if let Ok(volume) = world.open("ro,rewind") {
                let _ = volume.check();
            }
            if let Ok(volume) = world.open("rewind,degraded") {
                opened += 1;
                exercise(&world, &volume, &mut model, &mut rng);
            }
            world.reboot();
        }
        TAMPER.set(None);
        assert!(LARGEST.get() <= 80 << 20, "{} bytes were allocated at once", LARGEST.get());
    }
    assert!(opened > 0);
}

#[test]
fn tampered_records_are_refused_or_usable() {
    let mut rng = Rng::with_seed(1);
    let mut accepted = 0;
    for code in [CODES[0], CODES[1], CODES[2], CODES[7]] {
        let world = World::new(1, code, None);
        let object =
            world.platter(0, |platter| platter.files[&platter.names["root"]].visible.clone()).unwrap();
        let body = wire::unframe(Root::MAGIC, 0, &object).unwrap();
        for _ in 0..3000 {
            let mut body =
                body[..if rng.u32(..10) == 0 { rng.usize(1..body.len()) } else { body.len() }].to_vec();
            mutate(&mut body, &mut rng);
            let _ = Label::from_object(&wire::frame(Label::MAGIC, 0, &body));
            if let Ok(Some(root)) = Root::from_object(&wire::frame(Root::MAGIC, 0, &body)) {
                let layout = crate::array::Layout::from_record(&root.layouts[0], None).unwrap();
                assert!(layout.code.tolerates() < layout.code.nodes());
                let _ = root.supersedes(&root);
                accepted += 1;
            }
        }
    }
    assert!(accepted > 1000);
}

#[test]
fn tampered_requests_and_arguments_are_refused_or_understood() {
    let mut rng = Rng::with_seed(1);
    let samples = [
        r#"{"command":"reshape","code":"rs:4+2","nodes":["/a","/é"]}"#,
        "mbr:[12, 5, 3]",
        "cache=1.5GiB,wait=2min 3s,metrics=[::1]:80",
    ];
    let mut understood = 0;
    for sample in samples.iter().cycle().take(9000) {
        let mut bytes = sample.as_bytes().to_vec();
        let at = rng.usize(..bytes.len());
        bytes[at] = if rng.bool() { rng.u8(..) } else { rng.u8(b'0'..=b'9') };
        let text = String::from_utf8_lossy(&bytes).into_owned();
        understood += u32::from(
            read_request(&bytes[..]).is_ok()
                | (rng.u32(..30) == 0 && Spec::parse(&text, Some(at)).is_ok())
                | Options::parse(&[text]).is_ok(),
        );
    }
    assert!(understood > 100);
    assert!(read_request(std::io::repeat(b'[')).is_err(), "an endless request must end");
}
