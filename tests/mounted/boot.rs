//! Boot and shutdown: patterns, stray files, the helpers of `mount` and `umount`, and systemd's units.

use crate::lab::{Lab, PROGRAM};

const PATTERN: &str = "-o 'nodes=d/*/node,log=log'";

#[test]
fn a_pattern_finds_the_nodes_whichever_disks_are_dead_late_or_new() {
    let lab = Lab::on_tmpfs("64M 64M 64M 64M 64M 64M");
    lab.sh(&format!("regenfs mount --create {PATTERN} mnt"));
    lab.fill();
    lab.sh("regenfs unmount mnt; mkdir away d/{7,8,9}; mount --bind d/1 away; umount d/1 d/2; rmdir d/2
            mkdir d/8/node; touch d/8/node/stray; regenfs init d/9/node other/{1..5}");

    let said = lab.sh(&format!("regenfs mount {PATTERN} safe mnt; findmnt -no SOURCE mnt"));
    assert!(said.contains("safe\n") && !said.contains("d/7") && !said.contains("d/8"), "{said}");
    lab.verify();
    lab.sh("mkdir d/2; mount -t tmpfs none d/7; regenfs replace mnt d/2/node d/7/node; regenfs unmount mnt");

    let late = "(sleep 2; mount --bind away d/1) & regenfs mount -o wait=60s";
    lab.says(0, &format!("{late} {PATTERN} mnt; findmnt d/1"), "waiting up to 1m for");
    lab.healthy();
    lab.verify();
    lab.sh("regenfs unmount mnt; regenfs mount -o log=log2 d/9/node other/* second");
    lab.sh(&format!("regenfs mount {PATTERN} mnt; regenfs unmount second"));
    lab.says(0, "regenfs replace mnt d/3/node elsewhere", "No nodes= pattern matches");
    lab.sh("test \"$(ls d/8/node)\" = stray; regenfs check d/9/node other/*");
}

#[test]
fn a_bad_pattern_is_refused_and_changes_nothing() {
    let lab = Lab::new();
    lab.says(1, "regenfs mount --create -o 'nodes=dsk*/node' mnt", "nothing matches");
    lab.says(2, "regenfs mount -o 'nodes=d/[' mnt", "not a pattern");
    lab.says(2, "regenfs mount -o 'nodes=d/*' NODES mnt", "not both");
    lab.sh("test -z \"$(ls)\"; regenfs init d/a{1..6}; regenfs init d/b{1..6}; rm -r d/a1");
    lab.says(1, "regenfs mount -o 'nodes=d/*' mnt", "another volume");
    lab.sh("rm -r d/a*; regenfs init d/small{1,2}");
    lab.says(1, "regenfs mount -o 'nodes=d/*' mnt", "another volume");
}

#[test]
fn strays_in_the_place_of_a_dead_disk_are_left_alone() {
    let lab = Lab::on_tmpfs("64M 64M 64M 64M 64M 64M");
    lab.create("");
    lab.fill();
    lab.sh("regenfs unmount mnt; umount d/{1,2}; touch d/1/NOT_MOUNTED; regenfs init d/2 other/{1..5}; cp -a d/2 before");
    lab.mount("");
    lab.verify();
    lab.sh("echo new >mnt/new; sync mnt");
    assert_eq!(lab.status()["tolerates"], 1);
    lab.sh("regenfs check d/2 other/*; regenfs unmount mnt; diff -r before d/2; test \"$(ls d/1)\" = NOT_MOUNTED");
}

#[test]
fn with_the_helper_the_disks_are_free_when_umount_returns() {
    let lab = Lab::on_disks();
    lab.sh(&format!(
        "regenfs init NODES; mkdir mnt links; ln -s {PROGRAM} links/umount.fuse.regenfs; head -c 20M /dev/urandom >file
         echo \"safe $PWD/mnt fuse.regenfs nodes=$PWD/d/*/node,log=$PWD/log,nofail 0 0\" >fstab
         cat >session <<'END'
         mount -t overlay -o lowerdir=links:/sbin/ none /sbin/
         ln -s $(command -v regenfs) links/regenfs
         PATH=$PWD/links:$PATH mount.fuse3 safe mnt -t fuse.regenfs -o $(cut -d' ' -f4 fstab)
         cp file mnt/
         umount mnt
         regenfs extract --to out d/*/node
         cmp file out/file
END
         unshare -m bash -eu session"
    ));
    lab.mount("");
    lab.sh("cp file mnt/again; links/umount.fuse.regenfs $PWD/mnt -n; umount d/{1..6}");
}

#[test]
fn systemd_orders_a_volume_after_its_disks_and_requires_none() {
    let lab = Lab::new();
    let project = env!("CARGO_MANIFEST_DIR");
    let dump = lab.sh(&format!(
        "mkdir units conf; ln -s {PROGRAM} regenfs-generator
         for n in 1 2 new-3; do echo \"LABEL=d$n /srv/disk$n ext4 nofail 0 0\"; done >fstab
         echo '/mnt/safe/x /srv/disk-bound none bind 0 0' >>fstab
         echo 'LABEL=x /srv/other ext4 nofail 0 0' >>fstab
         grep -m1 '^safe .*fuse.regenfs' {project}/docs/operations.md | tee -a fstab | sed 's/safe/auto/g; s/nofail/&,x-systemd.automount/' >automount
         cat automount >>fstab
         cp {project}/packaging/example.conf conf/home.conf; echo NO'DES=/srv/other/a s3://bucket/b' >conf/cloud.conf
         sed 's|=regenfs |={PROGRAM} |' {project}/packaging/regenfs@.service >units/regenfs@.service
         export SYSTEMD_FSTAB=$PWD/fstab REGENFS_CONFIG_DIR=$PWD/conf SYSTEMD_UNIT_PATH=$PWD/units:
         /lib/systemd/system-generators/systemd-fstab-generator $PWD/units{{,,}}
         ./regenfs-generator units{{,,}}
         SYSTEMD_LOG_LEVEL=debug systemd-analyze verify --man=no --generators=no \
             mnt-safe.mount mnt-auto.{{,auto}}mount regenfs@{{home,cloud}}.service 2>debug || {{ tail debug; false; }}
         if grep 'ordering cycle' debug; then false; fi"
    ));
    let disks_of = |unit: &str, relation: &str| -> Vec<String> {
        let section = dump.split("-> Unit ").find(|section| section.starts_with(unit)).expect(unit);
        let related =
            section.lines().filter_map(|line| line.trim().strip_prefix(relation)?.split(' ').next());
        let mut disks: Vec<_> = related.filter(|name| name.starts_with("srv-")).map(str::to_owned).collect();
        disks.sort();
        disks
    };
    for unit in ["mnt-safe.mount", "regenfs@home.service"] {
        assert_eq!(
            disks_of(unit, "After: "),
            ["srv-disk1.mount", "srv-disk2.mount", "srv-disknew\\x2d3.mount"]
        );
        assert!(disks_of(unit, "Requires: ").is_empty());
    }
    assert!(disks_of("mnt-auto.mount", "After: ").contains(&"srv-disk1.mount".to_owned()));
    assert_eq!(disks_of("regenfs@cloud.service", "After: "), ["srv-other.mount"]);
    lab.sh("grep -q Wants=network-online units/regenfs@cloud.service.d/*");
}
