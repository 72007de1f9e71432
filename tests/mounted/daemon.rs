//! The daemon among other processes: what it inherits, how it is found, and other mount namespaces.

use crate::lab::Lab;
use serde_json::Value;

/// Other tests have mounts too.
fn listed(lab: &Lab) -> Option<Value> {
    let all = lab.json(0, "regenfs list --json");
    all.as_array()
        .unwrap()
        .iter()
        .find(|volume| volume["mountpoint"] == lab.path("mnt").to_str().unwrap())
        .cloned()
}

fn in_namespace(script: &str) -> String {
    format!("unshare -m bash -c '{script}'")
}

#[test]
fn the_daemon_keeps_nothing_of_its_caller() {
    let lab = Lab::new();
    lab.sh("mkdir home; mount -t tmpfs none home; cd home
            cat >../odd.py <<END
import os, resource, signal, sys
signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])
signal.signal(signal.SIGCHLD, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_CPU, (100, -1))
os.umask(0o777)
os.execvp('regenfs', sys.argv)
END
            flock ../lock python3 ../odd.py mount --create -o log=../log ../NODES ../mnt
            cd ..; umount home; flock -n lock true; test $(stat -c %a d/1/label) = 600");
    lab.sh(&format!("grep -q 'cpu time *unlimited' /proc/{}/limits", lab.pid()));
    lab.signal("TERM");
    lab.sh("regenfs check NODES");
}

#[test]
fn the_daemon_is_reached_when_its_socket_was_cleaned_away() {
    let lab = Lab::filled();
    let socket = "/run/regenfs/$(mountpoint -d mnt).sock";
    lab.sh(&format!("rm {socket}; regenfs status mnt"));
    lab.until_sh(&format!("test -S {socket}"));
    lab.sh(&format!("unshare -n regenfs status mnt; rm {socket}; regenfs unmount mnt"));
}

#[test]
fn a_volume_that_a_container_holds_is_synced_named_and_can_be_stopped() {
    let lab = Lab::filled();
    lab.sh(&format!("{} >/dev/null 2>&1 & echo $! >holder", in_namespace("touch ready; exec sleep 200")));
    lab.until_sh("test -e ready");
    let pid = lab.pid();
    lab.says(1, "echo last >mnt/last; regenfs unmount mnt", &format!("{} (sleep)", lab.number("cat holder")));

    let entry = listed(&lab).unwrap();
    assert_eq!(
        (&entry["mounted"], &entry["pid"], &entry["state"]),
        (&false.into(), &pid.into(), &"healthy".into())
    );
    lab.says(1, "regenfs mount NODES mnt", "regenfs list");
    lab.sh("regenfs status mnt; regenfs unmount --force mnt");
    assert_eq!(listed(&lab), None);
    lab.mount("");
    lab.says(0, "cat mnt/last", "last");
}

#[test]
fn a_disk_that_the_daemon_cannot_see_is_refused() {
    let lab = Lab::filled();
    let script = in_namespace("mkdir new; mount -t tmpfs none new; regenfs replace mnt d/1 new/node");
    lab.says(1, &script, "another mount namespace");
    lab.sh("test -z \"$(ls new)\"");
    lab.sh(&in_namespace("regenfs replace mnt d/1 new/node"));
}

#[test]
fn commands_say_what_they_wait_for() {
    let lab = Lab::filled();
    lab.at_once(
        "for command in status scrub; do timeout 8 regenfs $command mnt 2>$command & done
         regenfs list | grep \"$PWD/mnt *unknown\"; wait; grep 'still waiting' status; grep 'still waiting' scrub",
    );
    assert_eq!(listed(&lab).unwrap()["code"], "msr:6,3,4");
    lab.signal("KILL");
    assert_eq!(listed(&lab).unwrap()["state"], "dead");
}

#[test]
fn force_cuts_off_a_daemon_that_does_not_answer() {
    let lab = Lab::filled();
    lab.at_once("regenfs unmount --force mnt; test -z \"$(ls mnt)\"");
    lab.until_sh("regenfs check NODES");
}

#[test]
fn status_needs_no_target() {
    let lab = Lab::new();
    let session = "regenfs status 2>none || test $? = 2
         regenfs mount --create -o log=log NODES mnt; regenfs status >one
         regenfs mount --create -o log=log e/{1..6} second; regenfs status >two
         regenfs unmount mnt; regenfs unmount second";
    lab.sh(&format!("unshare -n {}", in_namespace(&format!("set -e; {session}"))));
    lab.sh("grep 'no volume is mounted' none; grep 'all data is safe' one; test $(grep -c healthy two) = 2");
}

#[test]
fn what_root_writes_to_the_nodes_of_a_user_stays_theirs() {
    let lab = Lab::new();
    let as_user = "setpriv --reuid 65534 --regid 65534 --clear-groups ./regenfs";
    lab.sh(&format!(
        "cp $(command -v regenfs) .; install -do 65534 d; {as_user} init NODES; regenfs scrub NODES"
    ));
    lab.mount("");
    lab.sh("head -c 3M /dev/urandom >mnt/file; rm -r d/2");
    lab.healthy();
    lab.sh("regenfs replace mnt d/6 d/7; rmdir d/6; regenfs unmount mnt");
    assert_eq!(lab.sh("find d ! -user 65534"), "");
    lab.sh(&format!("{as_user} scrub d/*"));
}

#[test]
fn in_a_remount_each_option_takes_effect_or_is_refused() {
    let lab = Lab::new();
    lab.create("-o strictatime,cache=8M");
    let remount =
        |options: &str| format!("regenfs regenfs mnt -o remount,$(findmnt -no OPTIONS mnt),{options}");
    lab.sh(&remount("noexec,cache=8M,repair_rate=1M"));
    assert_eq!(lab.status()["repair"]["rate_limit"], 1 << 20);
    for option in ["cache=1G", "noatime", "sync", "allow_other", "spare=/x"] {
        lab.says(1, &remount(&format!("ro,{option}")), "cannot change");
    }
    lab.says(2, &remount("nonsense"), "no option");
    lab.says(0, "touch mnt/f; findmnt -no OPTIONS mnt", "noexec,user_id");
    lab.says(0, "regenfs mount -o remount,patience=2min mnt; findmnt -no OPTIONS mnt", "nosuid,nodev,noexec");
    lab.remount("-o ro");
    lab.says(1, &remount("rw"), "cannot change");
}
