//! Ordinary users: mounting as one, and keeping out the others.

use crate::lab::{Lab, PROGRAM};

/// Runs `script` where `/dev/fuse` is open to all, as on a desktop. `me` and `other` run a command as two users.
fn as_users(script: &str) -> String {
    let lab = Lab::new();
    let prelude = "mount -t tmpfs none dev; mknod -m 666 dev/fuse c 10 229; mount --bind dev/fuse /dev/fuse; mount -t tmpfs none /tmp
        me() { setpriv --reuid 65534 --regid 65534 --clear-groups \"$@\"; }; other() { setpriv --reuid 1 --regid 1 --clear-groups \"$@\"; }
        cd home; export HOME=$PWD PATH=$PWD:$PATH";
    std::fs::write(lab.path("script"), format!("{prelude}\n{script}")).unwrap();
    lab.sh(&format!(
        "mkdir dev home; cp {PROGRAM} home; chown 65534 home; unshare -m bash -euo pipefail script"
    ))
}

#[test]
fn an_ordinary_user_mounts_through_fusermount3_and_others_stay_out() {
    let text = as_users(
        "me regenfs mount --create d/{1..6} mnt; me sh -c 'echo secret >mnt/f; sync mnt/f; rm -rf d/2'; me regenfs repair mnt
         ls .local/state/regenfs/*.log; regenfs status mnt
         for try in 'regenfs status mnt' 'regenfs unmount mnt' 'cat mnt/f' 'grep -r secret d' 'ls /tmp/regenfs-65534/'; do
           if other $try; then exit 9; fi
         done
         test -z \"$(find d/*/* -perm /077)\"
         me regenfs unmount mnt; me regenfs extract --to out d/{1,2,3}; cat out/f",
    );
    assert!(
        text.contains("only root and the user who mounted") && text.matches("secret\n").count() == 1,
        "{text}"
    );
}

#[test]
fn a_missing_fusermount3_is_explained() {
    let text = as_users(
        "for helper in /bin/fusermount*; do mount --bind /dev/null $helper; done
         if me regenfs mount --create d/{1..6} mnt; then exit 9; fi",
    );
    assert!(text.contains("install the package fuse3"), "{text}");
}
