//! Disks that are unmounted, stale, swapped, rotten or not ours.

use crate::lab::{Lab, flip};

#[test]
fn nothing_is_written_where_a_disk_is_not_mounted() {
    let lab = Lab::on_tmpfs("64M 64M 64M 64M 64M 64M");
    lab.create("");
    lab.fill();
    lab.sh("umount -l d/3");
    lab.until_node(2, "unmounted");
    lab.sh("cp src/big mnt/more; sync mnt; sleep 1.5");
    lab.remount("");
    lab.says(1, "regenfs repair mnt", "not to be mounted");
    lab.sh("rmdir d/3");
    lab.verify();
}

#[test]
fn a_node_that_comes_late_is_sent_only_what_it_missed() {
    let lab = Lab::on_tmpfs("64M 64M 64M 64M 64M 64M");
    lab.create("");
    lab.fill();
    lab.unmount();
    lab.sh("mkdir away; mount --bind d/3 away; umount d/3");
    assert!(lab.mount("").contains("degraded"));
    lab.sh("echo new >src/sub/aa; cp src/sub/aa mnt/src/sub; rm {.,mnt}/src/sub/ab; sync mnt");
    lab.remount("");
    lab.sh("mount --bind away d/3");
    let written = lab.healthy()["repair"]["bytes_written"].as_u64().unwrap();
    assert!((1..400_000).contains(&written), "{written}");
    lab.unmount();
    lab.sh("regenfs mount -o ro,log=log d/{3,4,5} mnt");
    lab.verify();

    lab.sh("regenfs unmount mnt; umount d/3; (sleep 1; mount --bind away d/3) & regenfs mount -o log=log,wait=60 NODES mnt; regenfs status mnt");
}

#[test]
fn nodes_are_known_by_their_labels() {
    let lab = Lab::filled();
    lab.sh("python3 -c 'import ctypes; assert ctypes.CDLL(None).renameat2(-100, b\"d/1\", -100, b\"d/2\", 2) == 0'");
    assert!(lab.healthy()["nodes"][0]["path"].as_str().unwrap().ends_with("d/2"));
    lab.sh("regenfs unmount mnt; mv d e; mv e/4 e/x; regenfs mount -o log=log e/{x,6,5,1,2,3} mnt");
    assert_eq!(lab.healthy()["repair"]["bytes_written"], 0);
    lab.verify();
}

#[test]
fn forked_halves_are_refused_and_left_alone() {
    let lab = Lab::filled();
    lab.unmount();
    lab.says(1, "regenfs mount d/{1,2,3} mnt", "-o degraded");
    lab.sh("for half in 'd/1 d/2 d/3' 'd/4 d/5 d/6'; do regenfs mount -o degraded,log=log $half mnt; echo $half >mnt/side; regenfs unmount mnt; done; cp -a d before");
    let text = lab.exits(1, "regenfs mount -o degraded NODES mnt");
    assert!(text.contains("forked") && (1..=6).all(|node| text.contains(&format!("d/{node}"))), "{text}");
    lab.sh("diff -r d before");
}

#[test]
fn a_volume_recovers_without_a_remount_when_its_nodes_return() {
    let lab = Lab::filled();
    lab.remount("");
    lab.sh("ls mnt/src; mkdir away");
    // The timer may commit the file before the nodes are gone.
    lab.until("left with a file that cannot be synced", || {
        lab.sh("cp src/big mnt/accepted; mv d/{1,2,3,4} away");
        let text = lab.sh("if sync mnt/accepted; then mv away/* d; fi");
        let refused = text.contains("Input/output error");
        if !refused {
            lab.healthy();
        }
        refused
    });
    lab.says(1, "regenfs unmount mnt", "--force");
    lab.sh("test $(ls mnt/src/sub | wc -l) = 40 || ! ls mnt/src/sub; mv away/* d");
    lab.healthy();
    lab.remount("");
    lab.verify();
    lab.sh("cmp src/big mnt/accepted");
}

#[test]
fn flipped_bytes_are_never_served_and_are_repaired_by_the_read() {
    let lab = Lab::filled();
    lab.remount("");
    let shard = lab.shards("d/1").remove(0);
    let good = std::fs::read(&shard).unwrap();
    flip(&shard, 300_000);
    lab.verify();
    lab.until("repaired", || std::fs::read(&shard).unwrap() == good);
    assert!(lab.status()["nodes"][0]["checksum_errors"].as_u64() > Some(0));
}

#[test]
fn damage_in_a_helper_is_not_copied_into_a_rebuild() {
    let lab = Lab::filled();
    lab.remount("");
    let (helper, lost) = (lab.shards("d/3").remove(0), lab.shards("d/2").remove(0));
    let good = [&helper, &lost].map(|shard| std::fs::read(shard).unwrap());
    flip(&helper, 5000);
    lab.sh("rm -rf d/2");
    lab.until("repaired", || [&helper, &lost].map(|shard| std::fs::read(shard).unwrap_or_default()) == good);
}

#[test]
fn rot_on_every_node_is_found_by_check_and_mended_by_scrub() {
    let lab = Lab::filled();
    lab.unmount();
    for node in 1..=6 {
        let shard = lab.shards(&format!("d/{node}")).remove(0);
        flip(&shard, node * 20_000);
        flip(&shard, shard.metadata().unwrap().len() - node * 20_000);
        flip(&lab.path(&format!("d/{node}/root")), 30);
        flip(&lab.path(&format!("d/{node}/label")), 4096 + 22);
    }
    lab.sh("cp -a d before");
    assert_eq!(lab.json(3, "regenfs check --json NODES")["nodes"][4]["bad_records"], 1);
    lab.sh("diff -r d before");
    lab.mount("");
    let found = lab.json(0, "regenfs scrub --json mnt");
    assert!(
        found["nodes"]
            .as_array()
            .unwrap()
            .iter()
            .all(|node| node["bad_blocks"] == 2 && node["repaired_shards"] == 1),
        "{found}"
    );
    lab.sh("regenfs unmount mnt; regenfs check NODES");
}

#[test]
fn what_cannot_be_recovered_is_named_and_all_else_stays_usable() {
    let lab = Lab::new();
    lab.create("");
    lab.sh("head -c 3000000 /dev/urandom >'mnt/vic\ntim'");
    lab.fill();
    lab.unmount();
    for node in 1..=6 {
        let shards = lab.shards(&format!("d/{node}"));
        let first = shards.iter().filter(|shard| shard.metadata().unwrap().len() > 500_000).min().unwrap();
        flip(first, 10_000);
        flip(first, first.metadata().unwrap().len() / 2 + 10_000);
    }
    let extracted = lab.json(4, "regenfs extract --json --partial --to out NODES");
    assert_eq!(extracted["unrecoverable"][0]["path"], "/vic\ntim");
    lab.sh("diff -r src out/src; test ! -e 'out/vic\ntim'; test -s 'out/vic\ntim.damaged'");
    lab.mount("");
    assert_eq!(lab.json(4, "regenfs scrub --json mnt")["unrecoverable"], serde_json::json!(["/vic\ntim"]));
    lab.says(1, "cat mnt/vic* >/dev/null", "Input/output error");
    lab.verify();
    // A rebuild must not turn the loss into bytes that look right.
    lab.exits(4, "rm -rf d/1; regenfs repair mnt");
    lab.says(1, "cat mnt/vic* >/dev/null", "Input/output error");
    lab.sh("rm mnt/vic*; regenfs scrub mnt; regenfs status mnt; regenfs unmount mnt; regenfs check NODES");
}

#[test]
fn deleted_and_cut_shards_are_noticed_without_a_scrub() {
    let lab = Lab::filled();
    lab.remount("");
    let [deleted, cut] = ["d/1", "d/4"].map(|node| lab.shards(node)[0].display().to_string());
    lab.sh(&format!("cp {deleted} a; cp {cut} b; rm {deleted}; truncate -s 70001 {cut}"));
    lab.until_sh(&format!("cmp {deleted} a && cmp {cut} b"));
    lab.healthy();
}

#[test]
fn a_rebuild_resumes_after_a_crash_and_plans_again_when_a_helper_dies() {
    let lab = Lab::new();
    lab.create("-o repair_rate=2M");
    lab.fill();
    lab.sh("for n in $(seq 8); do cp src/big mnt/$n; sync mnt; done; rm -rf d/2");
    let written = || lab.status()["repair"]["bytes_written"].as_u64().unwrap();
    lab.until("under way", || written() > 3_000_000);
    lab.signal("KILL");
    lab.mount("-o repair_rate=1");
    let left = lab.status()["repair"]["bytes_left"].as_u64().unwrap();
    assert!((1..12_500_000).contains(&left), "{left} of 15 MB");
    lab.sh("rm -rf d/3; regenfs set mnt repair_rate=off");
    lab.healthy();
    lab.sh("regenfs unmount mnt; regenfs mount -o ro,log=log d/{1,2,3} mnt; cmp src/big mnt/8");
    lab.verify();
}

#[test]
fn what_is_not_ours_is_refused_by_name_and_untouched() {
    let lab = Lab::filled();
    lab.sh("regenfs unmount mnt; regenfs init other/{1..6}; cp -a d/1 copy; mkdir mine; echo x >mine/root; cp -a other before");
    for stranger in ["other/6", "copy", "mine"] {
        lab.says(1, &format!("regenfs mount --create d/{{1..5}} {stranger} mnt"), stranger);
    }
    lab.says(1, "regenfs init new mine", "mine");
    lab.says(1, "regenfs init new d/1", "already belongs");
    lab.mount("");
    lab.at_once("rm -rf d/6; mv mine d/6");
    lab.until_node(5, "foreign");
    lab.says(1, "regenfs replace mnt d/6 other/1", "another volume");
    lab.sh("sleep 1.5; diff -r other before; test ! -e new; test \"$(ls d/6)\" = root");
}

#[test]
fn a_second_mount_and_a_node_in_the_mountpoint_are_refused() {
    let lab = Lab::filled();
    lab.says(1, "regenfs mount NODES second", "in use");
    lab.says(1, "regenfs mount NODES mnt", "already mounted");
    lab.says(1, "regenfs mount --create e/1 third/2 third", "inside");
    lab.says(1, "regenfs replace mnt d/1 mnt/inner", "inside");
    lab.says(1, "regenfs init e/1 e/1/", "twice");
    lab.verify();
}

#[test]
fn a_disk_that_turns_read_only_is_still_read() {
    let lab = Lab::new();
    lab.sh("mkdir -p d/1; truncate -s 300M disk; mkfs.ext4 -q disk; mount -o loop disk d/1");
    lab.create("");
    lab.fill();
    lab.sh("regenfs unmount mnt; mount -o remount,ro d/1");
    lab.mount("");
    lab.until_node(0, "failing");
    lab.sh("cp src/big mnt/more; sync mnt; mount -o remount,rw d/1");
    lab.verify();
    lab.healthy();
}

#[test]
fn a_scrub_reads_the_shard_that_is_there_and_not_one_that_is_still_open() {
    let lab = Lab::filled();
    lab.remount("-o ro");
    lab.verify();
    let shard = lab.shards("d/1").into_iter().max_by_key(|path| path.metadata().unwrap().len()).unwrap();
    std::fs::copy(&shard, lab.path("copy")).unwrap();
    flip(&lab.path("copy"), 5000);
    std::fs::rename(lab.path("copy"), &shard).unwrap();
    let report = lab.command("regenfs scrub --json mnt").output().unwrap();
    let report: serde_json::Value = serde_json::from_slice(&report.stdout).unwrap();
    assert_eq!(report["nodes"][0]["bad_blocks"], 1, "{report}");
}

/// Through FUSE, as over NFS, the lock on a directory is local, and those on files are passed on.
#[test]
fn a_second_machine_that_shares_the_directories_is_refused() {
    let lab = Lab::filled();
    lab.sh("regenfs unmount mnt; mkdir here there
            for view in here there; do bindfs --multithreaded --enable-lock-forwarding d $view; done
            regenfs mount -o log=log here/{1..6} mnt");
    lab.says(1, "regenfs mount -o log=log2 there/{1..6} second", "in use");
    lab.says(1, "regenfs check d/{1..6}", "in use");
    lab.sh("echo new >mnt/new; regenfs status mnt; regenfs unmount mnt; regenfs mount -o log=log there/{1..6} mnt");
    lab.verify();
}
