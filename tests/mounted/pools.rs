//! Pools: more nodes than the code is wide, of any sizes.

use crate::lab::Lab;
use serde_json::Value;

const MIB: u64 = 1 << 20;

fn shard_bytes(status: &Value) -> Vec<u64> {
    status["nodes"].as_array().unwrap().iter().map(|node| node["shard_bytes"].as_u64().unwrap()).collect()
}

fn available(lab: &Lab) -> u64 {
    lab.number("df -B1 --output=avail mnt | tail -1")
}

/// Writes a file until the volume is full, and returns its size.
fn fill_up(lab: &Lab, name: &str) -> u64 {
    lab.says(1, &format!("cat /dev/zero >mnt/{name}"), "No space left");
    lab.number(&format!("sync mnt/{name}; stat -c %s mnt/{name}"))
}

fn pool(sizes: &str, nodes: &str, flags: &str) -> Lab {
    let lab = Lab::on_tmpfs(sizes);
    lab.nodes.replace(nodes.to_owned());
    lab.create(flags);
    lab.fill();
    lab
}

#[test]
fn unequal_disks_are_filled_as_far_as_theory_allows_and_df_foretells_it() {
    let lab = pool("100M 100M 200M 600M", "d/{1..4}", "--code rs:2+1");
    // Three disks hold two shards of each segment, and 400 MiB of the largest are left over.
    assert!(lab.status()["nodes"][3]["unusable_bytes"].as_u64().unwrap().abs_diff(400 * MIB) < 5 * MIB);
    lab.says(0, "regenfs status mnt", "cannot be used until");
    let fits = lab.json(0, "regenfs codes --json --disks '100M, 100M,200M,600M'");
    let fit = fits.as_array().unwrap().iter().find(|fit| fit["code"] == "rs:2+1").unwrap();
    assert_eq!(
        (fit["usable_bytes"].as_u64(), fit["unusable_bytes"].as_u64()),
        (Some(400 * MIB), Some(400 * MIB))
    );

    let (foretold, written) = (available(&lab), fill_up(&lab, "big"));
    assert!(written.abs_diff(foretold) < foretold / 50 && written > 370 * MIB, "{written} of {foretold}");
    assert_eq!(lab.status()["tolerates"], 1);
    lab.sh("rm mnt/big; head -c 100M /dev/zero >mnt/again; regenfs unmount mnt; regenfs check NODES");
}

#[test]
fn a_node_that_is_added_to_a_full_volume_gives_room_at_once() {
    let lab = pool("60M 60M 60M 60M 60M 60M 60M", "d/{1..6}", "");
    fill_up(&lab, "big");
    lab.sh("regenfs add mnt d/7");
    let (foretold, written) = (available(&lab), fill_up(&lab, "more"));
    assert!(written > 22 * MIB && written.abs_diff(foretold) < 4 * MIB, "{written} of {foretold}");

    // Nothing but the new node's own share was moved.
    let status = lab.healthy();
    assert!(status["repair"]["bytes_read"].as_u64() < Some(60 * MIB), "{status:#}");
    lab.sh("regenfs unmount mnt; regenfs mount -o ro,log=log d/{4..7} mnt; cat mnt/big mnt/more >/dev/null");
    lab.verify();
}

#[test]
fn a_lost_node_is_rebuilt_onto_the_others_reading_what_theory_says() {
    for (code, reads_per_byte) in [("msr:6,3,4", 2), ("mbr:6,2,2", 1), ("rs:3+3", 3)] {
        let lab = pool(&"80M ".repeat(9), "d/{1..9}", &format!("--code {code} -o spare_delay=2s"));
        lab.sh("head -c 60M /dev/urandom >big; cp big mnt/; regenfs unmount mnt");
        lab.nodes.replace("d/{2..9}".to_owned());
        lab.mount("-o spare_delay=2s");
        let (before, after) = (lab.status(), lab.healthy());
        assert_eq!(before["state"], "degraded");
        assert_eq!(
            (shard_bytes(&after)[0], &after["tolerates"]),
            (0, &(before["tolerates"].as_u64().unwrap() + 1).into())
        );

        let (read, lost) = (after["repair"]["bytes_read"].as_u64().unwrap(), shard_bytes(&before)[0]);
        assert!(read.abs_diff(reads_per_byte * lost) <= read / 50, "{code}: {read} for {lost}");
        let targets =
            after["nodes"].as_array().unwrap().iter().filter(|node| node["repair_bytes_written"] != 0);
        assert!(targets.count() >= 6, "{after:#}");
        lab.sh(
            "regenfs remove mnt d/1; regenfs unmount mnt; regenfs extract --to out d/{5..9}; cmp big out/big",
        );
    }
}

#[test]
fn a_living_node_is_drained_also_across_a_crash_unless_the_rest_is_too_small() {
    let lab = pool("60M 60M 60M 60M 60M", "d/{1..5}", "--code rs:2+1 -o repair_rate=2M");
    lab.sh(
        "head -c 100M /dev/urandom >big; cp big mnt/; sync mnt/big; regenfs remove mnt d/2 >/dev/null 2>&1 &",
    );
    lab.until_node(1, "leaving");
    lab.until("a part is moved", || lab.status()["repair"]["bytes_written"].as_u64() > Some(MIB));
    assert_eq!(lab.status()["tolerates"], 1);
    lab.signal("KILL");
    lab.mount("");
    lab.until_sh("grep node_removed log");
    assert_eq!(lab.sh("ls d/2"), "");

    lab.sh("head -c 20M /dev/zero >mnt/more; sync mnt/more");
    lab.says(1, "regenfs remove mnt d/1", "would not fit");
    lab.sh("rm mnt/more; mv mnt/big mnt/old; truncate -s 30M mnt/old; sync mnt");
    lab.until_sh("regenfs remove mnt d/1");
    lab.says(1, "regenfs remove mnt d/3", "needs 3 nodes");
    lab.says(1, "regenfs add mnt d/3", "already");
    lab.sh(
        "regenfs unmount mnt; regenfs extract --to out d/{3,5}; cmp -n 30M big out/old; diff -r src out/src",
    );
}

#[test]
fn no_two_shards_of_a_segment_share_a_disk_where_that_can_be_avoided() {
    // At first there are only two disks for three shards.
    let lab = pool("100M 100M 100M", "d/1/a d/1/b d/2/a", "--code rs:2+1");
    lab.sh("head -c 20M /dev/urandom >big; cp big mnt/; regenfs add mnt d/2/b d/3/a; regenfs rebalance mnt");
    lab.sh("cp big mnt/again; sync mnt/again");
    assert!(lab.status()["shared_disks"].as_array().unwrap().iter().all(|disk| disk["tolerates_after"] == 0));
    lab.unmount();
    for (number, others) in ["d/{2,3}/*", "d/{1,3}/*", "d/{1,2}/*"].into_iter().enumerate() {
        lab.sh(&format!(
            "regenfs extract --to out{number} {others}; cmp big out{number}/big; cmp big out{number}/again"
        ));
    }
}

#[test]
fn replace_spares_and_reshape_work_on_pools() {
    let lab = pool(&"60M ".repeat(9), "d/{1..5}/node", "--code rs:2+1");
    lab.sh("regenfs replace mnt d/1/node d/6/node; regenfs unmount mnt");
    lab.nodes.replace("d/{3..6}/node".to_owned());
    lab.mount("-o spare=d/7/node,spare_delay=1s");
    lab.healthy();
    lab.sh("grep spare_used log; regenfs reshape --code msr:4,2,3 mnt d/{3..9}/node");
    assert_eq!((&lab.healthy()["pool"], &lab.status()["tolerates"]), (&true.into(), &2.into()));
    lab.sh("regenfs reshape --code rs:1+1 mnt d/{8,9}/node");
    assert_eq!(lab.healthy()["pool"], false);
    lab.sh("regenfs unmount mnt; regenfs extract --to out d/9/node; diff -r src out/src");
}

#[test]
fn a_pool_has_up_to_64_nodes() {
    let lab = Lab::new();
    lab.says(2, "regenfs init --code rs:2+1 d/{1..65}", "at most 64");
    lab.sh("mkdir -p d; mount -t tmpfs -o size=400M none d");
    lab.nodes.replace("d/{1..64}".to_owned());
    lab.create("--code msr:6,3,4");
    lab.fill();
    lab.says(1, "regenfs add mnt d/65", "at most 64");
    lab.sh("rm -r d/{5,17,64}");
    lab.until_sh("grep rebuild_started log");
    lab.healthy();
    lab.verify();
}

#[test]
fn sizes_that_make_no_sense_are_refused() {
    for (sizes, why) in
        [("4T", "list 2 to 64"), ("4,8", "like 4T"), ("4T,lots", "not a size"), ("", "list 2")]
    {
        Lab::new().says(2, &format!("regenfs codes --disks '{sizes}'"), why);
    }
}
