//! Every code on a mounted volume, and the `codes` command.

use crate::lab::{Lab, flip};

fn serves_and_heals(spec: &str) {
    let lab = Lab::new();
    let facts = lab.json(0, &format!("regenfs codes --json {spec}"));
    let (nodes, tolerates) = (&facts["nodes"], &facts["tolerates"]);
    lab.nodes.replace(format!("d/{{1..{nodes}}}"));
    lab.sh("mkdir d; mount -t tmpfs none d");
    lab.create(&format!("--code {spec}"));
    lab.fill();
    lab.remount("");
    lab.sh("rm -rf d/2");
    let repair = &lab.healthy()["repair"];
    let ratio = repair["bytes_read"].as_f64().unwrap() / repair["bytes_written"].as_f64().unwrap();
    let theory = facts["repair_reads"].as_f64().unwrap() / facts["node_stores"].as_f64().unwrap();
    assert!((ratio - theory).abs() < 1e-6, "{spec} read {ratio} times what it wrote");

    lab.remount("-o repair=off");
    lab.sh(&format!("rm -rf d/{{1..{tolerates}}}"));
    lab.verify();
    lab.sh("regenfs repair mnt; regenfs unmount mnt; regenfs check NODES");
}

#[test]
fn every_msr_code_serves_and_heals() {
    (2..=12).for_each(|k| serves_and_heals(&format!("msr:{},{k},{}", 2 * k, k + 1)));
}

#[test]
fn every_listed_mbr_code_serves_and_heals() {
    let table = "6,2,2 8,3,3 7,2,4 10,4,4 10,4,2 12,5,2 12,5,3 16,7,3 10,3,4 12,4,3 16,6,3";
    table.split(' ').for_each(|numbers| serves_and_heals(&format!("mbr:{numbers}")));
}

#[test]
fn reed_solomon_serves_and_heals() {
    ["rs:1+1", "rs:2+1", "rs:4+2", "rs:28+4"].into_iter().for_each(serves_and_heals);
}

/// Returns what was read, as a multiple of what the code's plan for that node reads of the data.
fn rebuild_reads(lab: &Lab, spec: &str, node: usize) -> f64 {
    let facts = lab.json(0, &format!("regenfs codes --json {spec}"));
    let count = |what: &str| facts["layout"][node][what].as_array().unwrap().len() as f64;
    let share = count("repair") / count("symbols") * facts["node_stores"].as_f64().unwrap();
    lab.remount("");
    lab.sh(&format!("rm -rf d/{}", node + 1));
    let status = lab.healthy();
    status["repair"]["bytes_read"].as_f64().unwrap() / status["data_bytes"].as_f64().unwrap() / share
}

#[test]
fn oa_codes_take_the_space_of_reed_solomon_and_rebuild_from_a_part() {
    for (data, parity) in [(2, 2), (4, 2), (8, 2), (5, 3), (10, 4)] {
        let (lab, nodes, spec) = (Lab::new(), data + parity, format!("oa:{data}+{parity}"));
        lab.nodes.replace(format!("d/{{1..{nodes}}}"));
        lab.sh("mkdir d; mount -t tmpfs -o size=20G none d; head -c 130M /dev/urandom >big");
        lab.create(&format!("--code {spec}"));
        lab.sh("dd if=big of=mnt/big bs=1M conv=fsync status=none");
        lab.remount("");
        let stored: u64 = lab.status()["nodes"]
            .as_array()
            .unwrap()
            .iter()
            .map(|node| node["shard_bytes"].as_u64().unwrap())
            .sum();
        assert!(stored * data < (133 << 20) * nodes, "{spec} stores {stored}");
        for node in [0, nodes as usize - 1] {
            let reads = rebuild_reads(&lab, &spec, node);
            assert!(reads <= 1.03, "{spec} read {reads} times its share for node {node}");
        }

        lab.fill();
        lab.signal("KILL");
        lab.sh(&format!("rm -rf d/{{1..{parity}}}"));
        lab.mount("-o degraded,repair=off");
        lab.verify();
        lab.sh("cmp big mnt/big; regenfs repair mnt; regenfs unmount mnt; regenfs check NODES");
    }
}

#[test]
fn oa_mends_around_a_damaged_helper_and_reshapes_from_and_to_rs_in_a_pool() {
    let lab = Lab::new();
    lab.create("--code rs:4+2");
    lab.fill();
    lab.sh("regenfs reshape --code oa:4+2 mnt d/{1..6}; regenfs unmount mnt");
    let shard = &lab.shards("d/3")[0];
    for offset in (0..shard.metadata().unwrap().len()).step_by(100_000) {
        flip(shard, offset);
    }
    lab.sh("rm -rf d/1");
    lab.mount("");
    lab.healthy();
    lab.sh("regenfs scrub mnt; regenfs add mnt d/7 d/8; regenfs remove mnt d/2");
    assert_eq!(lab.healthy()["code"], "oa:4+2");
    lab.verify();
    lab.sh("regenfs reshape --code rs:4+2 mnt d/{3..8}; regenfs unmount mnt; regenfs extract --to out d/{5..8}; diff -r src out/src");
}

#[test]
fn a_degraded_oa_volume_reads_little_for_a_small_read_and_nothing_twice_for_a_long_one() {
    let lab = Lab::new();
    lab.create("--code oa:4+2");
    lab.sh("head -c 240M /dev/urandom >big; cp big mnt; regenfs unmount mnt; rm -r d/1");
    lab.mount("-o ro");
    let read_so_far = || lab.number(&format!("awk '/^rchar/ {{print $2}}' /proc/{}/io", lab.pid()));

    let before = read_so_far();
    lab.sh("for n in {1..50}; do dd if=mnt/big of=/dev/null iflag=direct bs=4k skip=$((n*1201)) count=1 status=none; done");
    let after_small = read_so_far();
    assert!(after_small - before < 50 * 100_000, "{} bytes", after_small - before);

    lab.sh("cmp big mnt/big");
    let long = read_so_far() - after_small;
    assert!((200 << 20..300 << 20).contains(&long), "{long} bytes");
}

#[test]
fn each_kernel_reads_what_another_wrote() {
    let lab = Lab::filled();
    for tier in regenfs::Tier::available() {
        lab.variables.replace(vec![("REGENFS_KERNEL".into(), tier.name().into())]);
        lab.remount("");
        lab.sh(&format!("rm -rf d/{{2,3}}; regenfs repair mnt; grep -q 'kernel=\"{}\"' log", tier.name()));
        lab.verify();
    }
}

#[test]
fn the_codes_command_helps_to_choose() {
    let lab = Lab::new();
    lab.says(0, "regenfs codes --disks 10", "mbr:10,3,4");
    lab.says(0, "regenfs codes 'MSR:[6, 3, 4]'", "ρ5 = v1 + 2·v2 + v6");
    lab.says(
        0,
        "regenfs codes --plot plot.svg >/dev/null; python3 -m xml.dom.minidom plot.svg; cat plot.svg",
        "mbr:16,6,3",
    );
    lab.says(0, "regenfs codes --disks 6", "Pick oa");
    lab.says(0, "regenfs codes oa:8+2", "NODES THAT SEND ALL");
    lab.says(2, "regenfs codes oa:4+1", "oa:4+2");
    lab.says(2, "regenfs codes msr:7,3,4", "msr:6,3,4");
    lab.says(2, "regenfs codes --disks 1", "2 to 32");
    lab.says(0, "regenfs init d/{1..5}", "Reed-Solomon");
    lab.says(2, "regenfs init --code msr:6,3,4 e/{1..5}", "needs 6 nodes");
}
