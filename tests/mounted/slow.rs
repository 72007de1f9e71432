//! Disks that are waking, stalling, crawling or hung.

use crate::lab::Lab;

/// The third node lies in another regenfs mount, whose daemon can be stopped. Also returns its pid.
fn with_a_stoppable_node(flags: &str) -> (Lab, serde_json::Value) {
    let lab = Lab::new();
    lab.sh("regenfs mount --create -o log=inner.log inner/{1,2} slow");
    let inner = lab.json(0, "regenfs status --json slow")["pid"].take();
    lab.nodes.replace("d/{1,2} slow/3 d/{4,5,6}".to_owned());
    lab.create("");
    lab.fill();
    lab.remount(flags);
    (lab, inner)
}

#[track_caller]
fn assert_no_alert(lab: &Lab) {
    let log = lab.sh("cat log");
    assert!(!log.contains("event="), "{log}");
    lab.sh("regenfs status mnt");
}

#[test]
fn a_stall_of_half_a_minute_costs_no_redundancy_and_holds_up_no_read() {
    let (lab, inner) = with_a_stoppable_node("");
    lab.sh(&format!("kill -STOP {inner}"));
    let mut writers = lab.command(
        "for n in {1..12}; do (echo $n >mnt/$n; touch begun; sync mnt/$n; touch synced) & done; wait",
    );
    let mut writers = writers.spawn().unwrap();
    lab.until_sh("test -e begun");
    lab.sh("sleep 1");
    lab.verify();
    lab.sh(&format!(
        "regenfs status mnt; sleep 30; regenfs status mnt; test ! -e synced; kill -CONT {inner}"
    ));
    assert!(writers.wait().unwrap().success());
    assert_no_alert(&lab);
    lab.signal("KILL");
    lab.sh("regenfs mount -o ro,log=log d/1 slow/3 d/5 mnt; test $(cat mnt/12) = 12");
}

#[test]
fn a_node_that_crawls_is_waited_for_beyond_the_patience() {
    let (lab, inner) = with_a_stoppable_node("-o patience=10s");
    let crawl = format!(
        "until [ -e stop ]; do kill -STOP {inner}; touch begun; sleep 3; kill -CONT {inner}; sleep 0.02; done"
    );
    let mut crawl = lab.command(&crawl).spawn().unwrap();
    lab.until_sh("test -e begun");
    lab.verify();
    lab.sh("cp src/big mnt/more; sync mnt/more; touch stop");
    assert!(crawl.wait().unwrap().success());
    assert_no_alert(&lab);
    lab.sh("cmp src/big mnt/more");
}

#[test]
fn a_mount_waits_for_a_disk_that_is_waking() {
    let (lab, inner) = with_a_stoppable_node("");
    lab.unmount();
    lab.sh(&format!(
        "kill -STOP {inner}; (sleep 8; kill -CONT {inner}) & regenfs mount -o log=log NODES mnt"
    ));
    assert_no_alert(&lab);
}

#[test]
fn a_node_that_hangs_under_reads_alone_is_set_aside() {
    let (lab, inner) = with_a_stoppable_node("");
    lab.sh(&format!("regenfs set mnt patience=3s; kill -STOP {inner}"));
    lab.verify();
    lab.until_sh("grep -q node_lost log");
}

#[test]
fn a_hung_node_is_read_around_set_aside_and_taken_back() {
    let (lab, inner) = with_a_stoppable_node("-o patience=2s");
    lab.sh(&format!("kill -STOP {inner}"));
    lab.verify();
    lab.sh("cp src/big mnt/more; sync mnt/more");
    lab.until_node(2, "slow");
    lab.sh(&format!("kill -CONT {inner}"));
    lab.healthy();
    lab.sh(&format!("kill -STOP {inner}; cp src/big mnt/last; regenfs unmount mnt"));
    lab.mount("-o patience=2s");
    lab.sh(&format!("cmp src/big mnt/last; kill -CONT {inner}"));
    lab.healthy();
}

#[test]
fn a_mount_waits_for_a_slow_last_checkpoint_while_other_volumes_are_mounted() {
    let (lab, inner) = with_a_stoppable_node("-o patience=2s");
    let outer = lab.pid();
    // The hung node keeps the daemon at its last checkpoint for long enough to stop it there.
    lab.sh(&format!(
        "cp src/big mnt/last; kill -STOP {inner}; umount mnt; sleep 1; kill -STOP {outer} || true
         kill -CONT {inner};
         (sleep 4; kill -CONT {outer}) & regenfs mount -o log=log NODES mnt"
    ));
    lab.sh("cmp src/big mnt/last");
    lab.healthy();
}

#[test]
fn a_mount_right_after_umount_goes_around_a_hung_node() {
    let (lab, inner) = with_a_stoppable_node("-o patience=2s");
    lab.sh(&format!(
        "cp src/big mnt/last; kill -STOP {inner}; umount mnt; regenfs mount -o log=log,patience=2s NODES mnt"
    ));
    lab.sh(&format!("cmp src/big mnt/last; kill -CONT {inner}"));
    lab.healthy();
}

/// On ext4 one thread begins the journal writes of all nodes, and a frozen one stops it.
#[test]
fn a_frozen_disk_holds_up_no_other_nodes_journal() {
    struct Thaw<'a>(&'a Lab);
    impl Drop for Thaw<'_> {
        fn drop(&mut self) {
            let _ = self.0.command("fsfreeze -u d/3").output();
        }
    }
    let lab = Lab::new();
    lab.sh("for n in {1..6}; do mkdir -p d/$n; truncate -s 200M $n; mkfs.ext4 -q $n; mount -o loop $n d/$n; done");
    lab.create("-o patience=2s");
    let _thaw = Thaw(&lab);
    lab.sh("for n in {1..20}; do echo $n >mnt/$n; sync mnt/$n; done; fsfreeze -f d/3; echo last >mnt/last; sync mnt/last");
    let nodes = lab.status()["nodes"].as_array().unwrap().clone();
    let states: Vec<_> = nodes.iter().map(|node| node["state"].as_str().unwrap()).collect();
    assert_eq!(states, ["ok", "ok", "slow", "ok", "ok", "ok"]);
    lab.sh("echo more >mnt/more; sync mnt/more; fsfreeze -u d/3");
    lab.healthy();
    lab.sh("echo synced >mnt/synced; sync mnt/synced");
    lab.signal("KILL");
    lab.sh("regenfs mount -o ro,log=log d/{1,3,5} mnt");
    assert_eq!(lab.sh("cat mnt/{20,last,more,synced}"), "20\nlast\nmore\nsynced\n");
}

#[test]
fn unmount_waits_for_a_read_ahead_that_hangs_and_blames_no_program() {
    let lab = Lab::new();
    lab.sh("regenfs mount --create -o log=inner.log inner/{1,2} slow");
    let inner = lab.json(0, "regenfs status --json slow")["pid"].take();
    lab.nodes.replace("slow/{1,2}".to_owned());
    lab.create("");
    lab.fill();
    lab.remount("-o ro");
    lab.python(&format!(
        "
        fd = os.open('src/big', os.O_RDONLY)
        os.kill({inner}, 19)
        os.posix_fadvise(fd, 2 << 20, 1 << 20, os.POSIX_FADV_WILLNEED)
        time.sleep(0.3)
        "
    ));
    lab.sh(&format!("(sleep 4; kill -CONT {inner}) & regenfs unmount mnt; wait"));
}
