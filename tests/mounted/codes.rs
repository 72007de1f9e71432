//! Every code on a mounted volume, and the `codes` command.

use crate::lab::Lab;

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
    lab.says(2, "regenfs codes msr:7,3,4", "msr:6,3,4");
    lab.says(2, "regenfs codes --disks 1", "2 to 32");
    lab.says(0, "regenfs init d/{1..5}", "Reed-Solomon");
    lab.says(2, "regenfs init --code msr:6,3,4 e/{1..5}", "needs 6 nodes");
}
