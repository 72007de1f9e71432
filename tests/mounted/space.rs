//! Full volumes, full disks, and space that must come back.

use crate::lab::Lab;

const MIB: u64 = 1 << 20;

fn used(lab: &Lab) -> u64 {
    lab.number("du -sB1 d 2>/dev/null || true")
}

#[test]
fn parallel_writers_fill_unequal_nodes_and_lose_nothing() {
    let lab = Lab::on_tmpfs("40M 55M 40M 70M 48M 90M");
    lab.create("");
    let promised = lab.number("df -B1 --output=avail mnt | tail -1");
    lab.sh("head -c 1500000 /dev/urandom >seed
            for w in 1 2 3 4; do (n=0; while n=$((n+1)); cp seed mnt/$w-$n 2>>errors; do sync mnt/$w-$n; echo mnt/$w-$n >>synced; done) & done; wait
            cat errors; test $(grep -o 'No space left' errors | wc -l) = 4");
    let stored = lab.status()["data_bytes"].as_u64().unwrap();
    assert!(
        stored.abs_diff(promised) < promised / 30 && stored > 120 * MIB * 7 / 10,
        "{stored} of {promised}"
    );
    lab.remount("");
    lab.sh("regenfs status mnt; for f in $(cat synced); do cmp seed $f; done");
    // Deleting and truncating work on a full volume, and their space can be written at once.
    lab.sh("cat /dev/zero >mnt/rest 2>/dev/null || true; rm mnt/1-[1-5]; truncate -s 0 mnt/2-[1-5]; head -c 13000000 /dev/zero >mnt/again; sync mnt");
    lab.sh("rm mnt/*");
    lab.until("emptied", || used(&lab) < 6 * MIB);
}

#[test]
fn random_overwrites_never_fail_and_use_bounded_space() {
    let lab = Lab::on_tmpfs("12M 12M 12M 12M 12M 12M");
    lab.create("");
    lab.python(
        "
        import random
        size = os.statvfs('.').f_blocks * 4096 // 2
        model = bytearray(random.randbytes(size))
        with open('f', 'wb', buffering=0) as f:
            f.write(model)
            for _ in range(20 * size // 32768):
                at, data = random.randrange(size - 32768), random.randbytes(32768)
                assert os.pwrite(f.fileno(), data, at) == 32768
                model[at:at + 32768] = data
        open('../model', 'wb').write(model)
        ",
    );
    lab.until("compact", || used(&lab) < 40 * MIB);
    lab.remount("");
    lab.sh("cmp model mnt/f; regenfs unmount mnt; regenfs check NODES");
}

#[test]
fn a_volume_that_is_full_of_names_can_still_be_emptied() {
    let lab = Lab::on_tmpfs("4M 4M 4M 4M 4M 4M");
    lab.create("");
    lab.python(
        "
        def fill():
            for n in range(10**6): os.symlink('x' * 200, f'{n * 7919 % 100003:0200}')
        fails('ENOSPC', fill)
        names = os.listdir()
        assert len(names) > 3000
        for name in sorted(names): os.unlink(name)
        open('f', 'wb').write(bytes(3 << 20))
        ",
    );
    lab.sh("regenfs status mnt; regenfs unmount mnt; regenfs check NODES");
}

#[test]
fn a_disk_that_another_program_fills_costs_no_data() {
    let lab = Lab::on_tmpfs("64M 64M 64M 64M 64M 64M");
    lab.nodes.replace("d/{1..6}/node".to_owned());
    lab.create("");
    lab.fill();
    lab.sh("head -c 300000 src/big >mnt/accepted; cat /dev/zero >d/4/junk 2>/dev/null || true; sync mnt/accepted");
    lab.until_node(3, "full");
    assert!(lab.status()["advice"].to_string().contains("d/4/node"));
    lab.sh("rm {.,mnt}/src/sub/aa; sync mnt; rm d/4/junk");
    lab.healthy();
    lab.remount("");
    lab.verify();
    lab.sh("head -c 300000 src/big | cmp - mnt/accepted");
}

#[test]
fn a_replacement_that_is_too_small_is_refused_before_any_work() {
    let lab = Lab::on_tmpfs("64M 64M 64M 64M 64M 64M 1M");
    lab.create("");
    lab.fill();
    lab.says(1, "regenfs replace mnt d/2 d/7", "too small");
    lab.says(1, "regenfs reshape --code rs:5+2 mnt d/{1..7}", "too little space");
    lab.sh("test -z \"$(ls d/7)\"; regenfs status mnt");
}

#[test]
fn a_large_file_takes_little_more_than_the_code_needs() {
    let lab = Lab::new();
    lab.create("");
    let empty = used(&lab);
    lab.sh("dd if=/dev/zero of=mnt/big bs=1M count=100 status=none; regenfs unmount mnt");
    assert!(used(&lab) - empty < 200 * MIB * 101 / 100);
}
