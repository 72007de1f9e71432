//! Fitting into Linux: paths, `mount`, fstab, the manual and exit codes.

use crate::lab::{Lab, PROGRAM};

#[test]
fn paths_may_be_relative_linked_and_odd() {
    let lab = Lab::new();
    lab.sh("mkdir real; ln -s real link; cd real
            regenfs mount --create --code 'RS: 2 + 1' -o log=../log 'a b/' ../link/c,d ./e:f// '../my mnt,1/'
            echo kept >'../my mnt,1/f'; cd ..; ln -s 'my mnt,1' m; rm -rf real/c,d; regenfs repair m/
            test $(findmnt -no FSTYPE 'my mnt,1') = fuse.regenfs; regenfs unmount ./m; regenfs check link/*");
}

#[test]
fn mount_t_and_fstab_work() {
    let lab = Lab::filled();
    lab.unmount();
    let nodes = (1..=6).map(|node| format!("$PWD/d/{node}")).collect::<Vec<_>>().join(":");
    let script = format!(
        "mount -t tmpfs none /usr/local/bin; ln -s {PROGRAM} /usr/local/bin/regenfs
         mount -t fuse.regenfs {nodes} mnt -o ro,noatime,log=$PWD/log; diff -r src mnt/src; umount mnt
         echo \"{nodes} $PWD/mnt fuse.regenfs defaults,nofail,allow_other,_netdev,x-systemd.after=a,wait=5,log=$PWD/log 0 0\" >fstab
         mount -aT fstab; mount -aT fstab; touch mnt/new; regenfs status mnt
         mount -o remount,ro mnt; if touch mnt/new; then exit 9; fi; mount -o remount,rw mnt; touch mnt/new
         umount mnt; regenfs check {nodes}"
    );
    std::fs::write(lab.path("script"), script).unwrap();
    lab.sh("unshare -m bash -euo pipefail script");
}

#[test]
fn a_foreground_mount_tells_systemd_when_it_is_ready() {
    let lab = Lab::new();
    let socket = std::os::unix::net::UnixDatagram::bind(lab.path("notify")).unwrap();
    socket.set_read_timeout(Some(std::time::Duration::from_secs(60))).unwrap();
    let mut daemon = lab
        .command("NOTIFY_SOCKET=$PWD/notify regenfs mount --create --foreground NODES mnt >log 2>&1")
        .spawn()
        .unwrap();
    assert_eq!(socket.recv(&mut [0; 64]).unwrap(), "READY=1".len());
    lab.unmount();
    assert!(daemon.wait().unwrap().success());
    lab.sh("grep -q unmounted log");
}

#[test]
fn mistakes_get_an_exit_code_and_a_next_step() {
    let lab = Lab::new();
    lab.exits(2, "regenfs");
    lab.says(2, "regenfs mount mnt", "mountpoint");
    lab.says(2, "regenfs mount --create -o degarded NODES mnt", "--help");
    lab.says(2, "regenfs mount -o cache NODES mnt", "cache=VALUE");
    lab.says(1, "regenfs mount NODES mnt", "regenfs init");
    lab.says(1, "regenfs status mnt", "no volume is mounted");
    lab.says(1, "regenfs unmount mnt", "no volume is mounted");
    lab.says(2, "test ! -e d; regenfs init NODES; regenfs mount NODES", "mountpoint comes last");
}

#[test]
fn the_manual_and_completions_know_every_command() {
    let lab = Lab::new();
    for script in [
        "regenfs manual | groff -man -ww -Tascii -P-cbou",
        "regenfs completions bash | tee c; bash -n c",
        "regenfs completions zsh",
    ] {
        let text = lab.sh(script);
        assert!(
            ["reshape", "extract", "foreground"].iter().all(|word| text.contains(word))
                && !text.contains("warning"),
            "{script}"
        );
    }
}
