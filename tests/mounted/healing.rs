//! Pulling nodes, and seeing them come back.

use crate::lab::Lab;

fn every_way_to_lose_three(first: std::ops::Range<u32>) -> usize {
    let lab = Lab::filled();
    let triples = first
        .flat_map(|a| (a + 1..=6).flat_map(move |b| (b + 1..=6).map(move |c| format!("d/{{{a},{b},{c}}}"))));
    let lose = |lost: String| {
        lab.remount("-o repair=off");
        lab.sh(&format!("rm -rf {lost}"));
        assert_eq!(lab.status()["tolerates"], 0);
        lab.verify();
        lab.sh("date >mnt/note; sync mnt/note; regenfs repair mnt");
        lab.unmount();
        // The rebuilt nodes alone hold everything.
        lab.sh(&format!("regenfs mount -o ro,log=log {lost} mnt; test -s mnt/note"));
        lab.verify();
    };
    triples.map(lose).count()
}

#[test]
fn the_ten_losses_of_three_with_the_first_node_are_survived() {
    assert_eq!(every_way_to_lose_three(1..2), 10);
}

#[test]
fn the_ten_losses_of_three_without_the_first_node_are_survived() {
    assert_eq!(every_way_to_lose_three(2..5), 10);
}

#[test]
fn a_deleted_emptied_or_renamed_node_is_rebuilt_unasked_and_byte_for_byte() {
    let lab = Lab::filled();
    lab.remount("");
    for pull in ["rm -rf d/2", "rm -rf d/2/*", "mv d/2 gone"] {
        lab.sh(&format!("rm -rf before; cp -a d/2 before; {pull}"));
        // Nothing touches the mount or asks for its status meanwhile.
        let big = lab.shards("before")[0].strip_prefix(lab.path("before")).unwrap().display().to_string();
        lab.until_sh(&format!("cmp before/{big} d/2/{big}"));
        lab.healthy();
    }
    lab.verify();
}

#[test]
fn one_node_is_rebuilt_from_four_half_nodes_and_three_in_one_pass() {
    let lab = Lab::filled();
    lab.remount("");
    let shard = lab.shards("d/1")[0].metadata().unwrap().len();
    lab.sh("rm -rf d/2");
    let status = lab.healthy();
    let sent: Vec<_> =
        (0..6).map(|node| status["nodes"][node]["repair_bytes_read"].as_u64().unwrap()).collect();
    let half = status["repair"]["bytes_written"].as_u64().unwrap() / 2;
    assert!(2 * half >= shard);
    assert_eq!(sent, [half, 0, half, half, half, 0]);

    lab.remount("");
    lab.at_once("rm -rf d/{1,2,4}");
    let repair = &lab.healthy()["repair"];
    assert_eq!(repair["bytes_read"], repair["bytes_written"]);
}

#[test]
fn nodes_can_be_pulled_during_writes() {
    let lab = Lab::filled();
    lab.sh("(n=0; until [ -e stop ]; do n=$((n+1)); cp src/big mnt/copy$((n % 9)); [ $((n % 3)) != 0 ] || sync mnt; done) &
            for node in 2 5 1; do sleep 0.7; rm -rf d/$node; done; sleep 2; touch stop; wait $!");
    lab.healthy();
    lab.unmount();
    lab.sh("regenfs check NODES; regenfs mount -o ro,log=log d/{1,2,5} mnt; for f in mnt/copy*; do cmp src/big $f; done");
}

#[test]
fn four_lost_nodes_give_errors_and_never_wrong_bytes() {
    let lab = Lab::filled();
    lab.remount("");
    lab.at_once("rm -rf d/{1,2,3,4}");
    assert_eq!(lab.json(4, "regenfs status --json mnt")["state"], "unreadable");
    lab.says(1, "cat mnt/src/big >/dev/null", "Input/output error");
    for name in std::fs::read_dir(lab.path("src/sub")).unwrap().map(|entry| entry.unwrap().file_name()) {
        match std::fs::read(lab.path("mnt/src/sub").join(&name)) {
            Ok(bytes) => assert_eq!(bytes, std::fs::read(lab.path("src/sub").join(&name)).unwrap()),
            Err(error) => assert_eq!(error.raw_os_error(), Some(libc::EIO)),
        }
    }
    lab.says(1, "touch mnt/new", "Input/output error");
    lab.unmount();
    lab.sh("test ! -e d/1");
    lab.says(4, "regenfs mount NODES mnt", "too few nodes");
}

#[test]
fn the_demo_runs_and_cleans_up() {
    let lab = Lab::new();
    let text = lab.sh("mkdir tmp; TMPDIR=$PWD/tmp regenfs demo --size 16; rmdir tmp");
    assert!(text.contains("Reed-Solomon would read") && text.contains("516 files verified"), "{text}");
}
