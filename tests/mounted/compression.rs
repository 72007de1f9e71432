//! Compression, and the `rewrite` command.

use crate::lab::{Lab, flip};

fn ratio(lab: &Lab) -> f64 {
    lab.sh("sync mnt; regenfs snapshot delete mnt $(regenfs snapshot create mnt)");
    lab.status()["compression_ratio"].as_f64().unwrap()
}

#[test]
fn small_files_and_small_writes_shrink_and_random_data_stays_as_it_is() {
    for (setting, least) in [("zstd", 4.0), ("lz4", 1.5), ("zstd:9", 4.0)] {
        let lab = Lab::new();
        lab.create(&format!("--compress {setting}"));
        lab.sh("head -c 20M /dev/urandom >random; cp random mnt");
        assert!(ratio(&lab) < 1.001);
        lab.sh("rm mnt/random; mkdir text; seq 2000000 | split -b 20000 - text/; cp -a text mnt
                seq 500000 >lines; dd if=lines of=mnt/lines bs=100 status=none");
        lab.remount("");
        assert!(ratio(&lab) > least, "{setting}: {}", ratio(&lab));
        assert!(lab.status()["compression"].as_str().unwrap().starts_with(setting));
        lab.says(0, "regenfs status mnt", "ratio");
        lab.sh("diff -r text mnt/text; cmp lines mnt/lines; test $(du -k mnt/text/aa | cut -f1) -ge 19");
        lab.sh("regenfs unmount mnt; regenfs check NODES");
    }
}

#[test]
fn rewrite_applies_the_setting_to_files_in_use_and_keeps_times_holes_and_snapshots() {
    let lab = Lab::new();
    lab.create("");
    lab.sh("seq 5000000 >text; truncate -s 90M text; echo end >>text; mkdir mnt/dir; cp text mnt/dir; regenfs snapshot create mnt one");
    let attributes = "stat -c '%x %y %z %b %i' mnt/dir/text";
    let before = lab.sh(attributes);
    lab.says(2, "regenfs set mnt compress=zstd:99", "zstd:19");
    lab.says(1, "regenfs rewrite text", "not in a regenfs volume");
    lab.says(1, "regenfs rewrite mnt/.snapshots/one", "in a snapshot");

    lab.says(0, "regenfs set mnt compress=zstd; regenfs rewrite mnt/dir", "1 file");
    lab.remount("");
    assert!(ratio(&lab) > 4.0 && lab.status()["snapshot_bytes"] == 0);
    assert_eq!(lab.sh(attributes), before);
    lab.sh(
        "cmp text mnt/.snapshots/one/dir/text; regenfs snapshot delete mnt one; regenfs set mnt compress=off",
    );

    lab.python(
        "
        import random
        files = [os.open(path, os.O_RDWR) for path in ['dir/text', '../text']]
        view = mmap.mmap(files[0], 0)
        rewriting = subprocess.Popen(['regenfs', 'rewrite', 'dir/text'])
        while rewriting.poll() is None:
            at, data = random.randrange(40_000_000), random.randbytes(100)
            os.pwrite(files[1], data, at)
            if at % 2: os.pwrite(files[0], data, at)
            else: view[at:at + 100] = data
            time.sleep(0.001)
        assert rewriting.returncode == 0
        view.flush()
        ",
    );
    lab.remount("");
    lab.sh("cmp text mnt/dir/text");
    assert!(ratio(&lab) < 1.1);
}

#[test]
fn a_volume_holds_more_than_its_size_and_cleaning_never_expands_it() {
    let lab = Lab::on_tmpfs("30M 30M 30M 30M 30M 30M");
    lab.create("--compress zstd");
    lab.sh(
        "mkdir text; seq 30000000 | split -b 100k -a 3 - text/; cp -a text mnt; regenfs set mnt compress=off
            rm {.,mnt}/text/??[a-h]; cat /dev/urandom >mnt/rest || true; diff -r text mnt/text",
    );
    assert!(lab.number("stat -c %s mnt/rest") > 40 << 20);
    lab.sh("regenfs unmount mnt; regenfs check NODES");
}

#[test]
fn a_snapshot_is_listed_with_what_its_compressed_data_takes() {
    let lab = Lab::new();
    lab.create("--compress zstd");
    lab.sh("seq 20000000 >mnt/text; regenfs snapshot create mnt one; rm mnt/text");
    lab.remount("");
    lab.until("the file is given up", || lab.status()["data_bytes"] == 0);
    let listed = lab.json(0, "regenfs snapshot list --json mnt")[0]["unique_bytes"].as_u64().unwrap();
    let on_nodes = lab.number("du -scb d/*/shards-*/0* | tail -1") / 2;
    assert!(listed.abs_diff(on_nodes) < on_nodes / 20, "{listed} listed, {on_nodes} on the nodes");
}

#[test]
fn a_lost_row_of_compressed_data_costs_only_its_files() {
    let lab = Lab::new();
    lab.create("--code rs:1+5 --compress lz4");
    lab.sh("mkdir text; seq 2000000 | split -b 200k - text/; cp -a text mnt; regenfs unmount mnt");
    for node in 1..=6 {
        // It holds the first copy of the table of frames.
        flip(&lab.shards(&format!("d/{node}"))[0], 30);
    }
    lab.mount("");
    let damaged = lab.json(4, "regenfs scrub --json mnt")["unrecoverable"].as_array().unwrap().clone();
    assert_eq!(damaged.len(), 1);
    lab.sh(&format!("rm {{.,mnt}}{}; diff -r text mnt/text", damaged[0].as_str().unwrap()));
}
