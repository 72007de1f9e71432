//! Snapshots, as their users meet them.

use crate::lab::{Lab, flip};
use serde_json::Value;

fn list(lab: &Lab) -> Vec<Value> {
    lab.json(0, "regenfs snapshot list --json mnt").as_array().unwrap().clone()
}

#[test]
fn a_snapshot_keeps_what_was_there_and_cannot_be_changed() {
    let lab = Lab::filled();
    lab.sh("setfattr -n user.note -v old mnt/src/big src/big; ln mnt/src/big mnt/src/hard; ln src/big src/hard
            for top in src mnt/src; do echo end | dd of=$top/sparse bs=1 seek=9000000 status=none; touch -d 2020-01-01 $top/sparse $top; done
            test ! -e mnt/.snapshots; regenfs snapshot create mnt one");
    lab.sh("test $(stat -c %i mnt/src/big) != $(stat -c %i mnt/.snapshots/one/src/big)
            dd if=/dev/urandom of=mnt/src/big bs=5000 seek=7 count=3 conv=notrunc status=none; setfattr -n user.note -v new mnt/src/big
            ! diff -q mnt/src/big mnt/.snapshots/one/src/big; rm -r mnt/src/sub mnt/src/sparse; echo new >mnt/src/new");
    assert_eq!(lab.sh("ls -A mnt; find mnt -name one; ls mnt/.snapshots"), "src\none\n");
    let same = "rsync -naHAXci --delete src/ mnt/.snapshots/one/src/";
    assert_eq!(lab.sh(same), "");
    lab.python(
        "
        os.chdir('.snapshots/one/src')
        assert os.lseek(os.open('sparse', os.O_RDONLY), 0, os.SEEK_DATA) == 9000000
        def append():
            with open('big', 'ab', 0) as file: file.write(b'x')
        for call in [append, lambda: open('new', 'w'), lambda: open('big', 'w'), lambda: os.unlink('big'),
                     lambda: os.chmod('big', 0), lambda: os.rename('big', 'other'), lambda: os.mkdir('../../two'),
                     lambda: os.rmdir('../../one'), lambda: os.setxattr('big', 'user.a', b''), lambda: os.rmdir('../../../.snapshots')]:
            fails('EROFS', call)
        fails('EXDEV', os.link, 'big', '../../../linked')
        ",
    );
    assert_eq!(lab.sh(same), "");

    lab.signal("KILL");
    lab.sh("rm -r d/{1,2}; regenfs check d/{3..6} || test $? = 3; regenfs extract --snapshot one --to out d/{4..6}; diff -r src out/src");
    lab.says(1, "regenfs extract --snapshot two --to none NODES", "has these:\n  one");
    lab.mount("");
    lab.healthy();
    lab.sh("regenfs add mnt d/7; regenfs reshape --code rs:4+2 mnt d/{1..7}; regenfs remove mnt d/3");
    lab.nodes.replace("d/{1,2,4,5,6,7}".to_owned());
    lab.remount("");
    assert_eq!(lab.sh(same), "");
    lab.sh("cp -a mnt/.snapshots/one/src/big mnt/src; cmp src/big mnt/src/big; regenfs snapshot delete mnt one; test ! -e mnt/.snapshots");
    lab.sh("regenfs unmount mnt; regenfs check NODES");
}

#[test]
fn permissions_hold_in_a_snapshot_and_mapped_changes_are_in_it() {
    let lab = Lab::new();
    lab.create("-o allow_other");
    lab.sh("cd mnt; echo a >open; echo b >secret; echo c >shared; chmod 600 secret shared; setfacl -m u:nobody:r shared");
    lab.python(
        "
        view = mmap.mmap(os.open('open', os.O_RDWR), 0)
        view[:1] = b'm'
        subprocess.run(['regenfs', 'snapshot', 'create', '.', 'one'], check=True)
        view[:1] = b'n'
        ",
    );
    lab.sh("chmod 644 mnt/secret");
    let cat = "setpriv --reuid nobody --regid nogroup --clear-groups cat";
    assert_eq!(lab.sh(&format!("{cat} mnt/.snapshots/one/{{open,shared}}")), "m\nc\n");
    lab.says(1, &format!("{cat} mnt/.snapshots/one/secret"), "Permission denied");
}

#[test]
fn a_real_entry_wins_and_bad_names_are_refused() {
    let lab = Lab::new();
    lab.create("");
    lab.sh("mkdir mnt/.snapshots; echo real >mnt/.snapshots/file; regenfs snapshot create mnt 'a b'; touch mnt/.snapshots/more");
    assert_eq!(lab.sh("ls mnt/.snapshots"), "file\nmore\n");
    lab.remount("-o snapdir=.past");
    assert_eq!(lab.sh("cat 'mnt/.past/a b/.snapshots/file'; ls -A mnt"), "real\n.snapshots\n");
    assert_eq!(
        lab.sh("cd mnt/.past; ls; regenfs snapshot create .. c; ls; regenfs snapshot delete .. 'a b'; ls"),
        "a b\nc\na b\nc\nc\n"
    );

    lab.says(2, "regenfs snapshot create mnt ''", "is empty");
    lab.says(2, "regenfs snapshot create mnt a/b", "slash");
    lab.says(2, "regenfs snapshot create mnt ..", "cannot be");
    lab.says(2, &format!("regenfs snapshot create mnt {}", "x".repeat(256)), "too long");
    lab.says(1, "regenfs snapshot create mnt c", "exists already");
    lab.says(1, "regenfs snapshot delete mnt c missing", "no snapshot \"missing\"");
    lab.says(1, "regenfs snapshot restore mnt missing", "no snapshot");
    lab.sh("test $(regenfs snapshot create mnt) != $(regenfs snapshot create mnt)");
    assert_eq!(list(&lab).len(), 3);
    lab.remount("-o ro");
    lab.says(1, "regenfs snapshot create mnt", "read-only");
}

#[test]
fn a_restore_leaves_nothing_stale_and_can_be_undone() {
    let lab = Lab::filled();
    lab.sh("regenfs snapshot create mnt good; cp -a src bad
            for top in bad mnt/src; do (cd $top; yes | head -c 70000 | dd of=big bs=70000 seek=3 iflag=fullblock conv=notrunc status=none || true
              rm -r sub link; mkdir link; echo more >>empty; echo ransom >note; chmod 600 big); done
            regenfs snapshot create mnt middle; diff -r bad mnt/src; test ! -e mnt/src/sub");
    lab.says(
        1,
        "exec 3<mnt/src/big; regenfs snapshot restore mnt good; true",
        "has a file of the volume open",
    );

    let said = lab.sh("cd mnt/src; regenfs snapshot restore .. good; diff -r ../../src .; test ! -e note; test $(stat -c %a big) = 644");
    let undo = said.split(' ').find(|word| word.starts_with("@GMT-")).unwrap();
    assert_eq!(list(&lab).len(), 3);
    lab.sh("diff -r bad mnt/.snapshots/middle/src; echo later >mnt/src/sub/later");
    lab.sh(&format!(
        "regenfs snapshot restore mnt {undo}; diff -r bad mnt/src; diff -r src mnt/.snapshots/good/src"
    ));
    lab.signal("KILL");
    lab.mount("");
    lab.sh("diff -r bad mnt/src; regenfs unmount mnt; regenfs check NODES");
}

#[test]
fn a_full_volume_says_what_snapshots_hold_and_frees_it() {
    let lab = Lab::on_tmpfs("60M 60M 60M 60M 60M 60M");
    lab.create("");
    lab.sh("head -c 40M /dev/urandom >mnt/a; regenfs snapshot create mnt one; head -c 20M /dev/urandom >mnt/b; regenfs snapshot create mnt two
            rm mnt/a; cat /dev/urandom >mnt/rest || true; regenfs snapshot delete mnt two; regenfs snapshot create mnt three; rm mnt/b");
    lab.until("b is given up", || lab.status()["snapshot_bytes"] == 60 << 20);
    let listed = list(&lab);
    assert_eq!(
        (&listed[0]["size_bytes"], &listed[0]["unique_bytes"]),
        (&(40 << 20).into(), &(40 << 20).into())
    );
    assert_eq!(listed[1]["unique_bytes"], 20 << 20);
    lab.says(0, "regenfs status mnt", "snapshots hold 60.0 MiB");
    lab.says(0, "regenfs snapshot list mnt", "40.0 MiB");
    lab.says(1, "head -c 5M /dev/urandom >mnt/more", "No space");

    lab.sh("regenfs snapshot delete mnt one");
    lab.signal("KILL");
    lab.mount("");
    lab.sh("head -c 35M /dev/urandom >mnt/more; regenfs unmount mnt; regenfs check NODES");
}

#[test]
fn a_scrub_names_damaged_files_in_snapshots() {
    let lab = Lab::filled();
    lab.sh("regenfs snapshot create mnt one; rm mnt/src/big; regenfs unmount mnt");
    for node in 1..=6 {
        let shard = &lab.shards(&format!("d/{node}"))[0];
        let half = shard.metadata().unwrap().len() / 2;
        for offset in [half / 2, half + half / 2] {
            flip(shard, offset);
        }
    }
    lab.mount("");
    assert_eq!(
        lab.json(4, "regenfs scrub --json mnt")["unrecoverable"],
        serde_json::json!(["/.snapshots/one/src/big"])
    );
    lab.says(1, "cat mnt/.snapshots/one/src/big >/dev/null", "Input/output error");
    lab.sh("diff -r src/sub mnt/.snapshots/one/src/sub; regenfs snapshot delete mnt one");
    lab.healthy();
}

#[test]
fn the_clock_takes_snapshots_that_samba_shows_as_previous_versions() {
    let lab = Lab::new();
    lab.create("");
    lab.sh("echo first >mnt/file; regenfs snapshot create mnt mine; regenfs unmount mnt; echo +0 >clock");
    let library = lab.sh("ls /usr/lib/*/faketime/libfaketimeMT.so.1");
    lab.sh(&format!(
        "LD_PRELOAD={} FAKETIME_TIMESTAMP_FILE=$PWD/clock FAKETIME_NO_CACHE=1 FAKETIME_DONT_FAKE_MONOTONIC=1 \\
         regenfs mount -o log=log,allow_other,keep=2d NODES mnt",
        library.trim()
    ));
    let newest = || list(&lab).last().unwrap()["name"].as_str().unwrap().to_owned();
    lab.until("the first is taken", || newest() != "mine");
    for (jump, text) in [("+400d", "second"), ("-3d", "third")] {
        let before = newest();
        lab.sh(&format!("echo {text} >mnt/file; echo {jump} >next; mv next clock"));
        lab.until("another is taken", || newest() != before);
    }
    lab.until("the first has expired", || list(&lab).len() == 3);
    lab.sh("echo present >mnt/file");

    let (token, top) = (newest(), lab.top.display());
    let sharing =
        format!("vfs objects = shadow_copy2\nshadow:snapdir = .snapshots\nshadow:mountpoint = {top}/mnt");
    let said =
        crate::programs::through_samba(&lab, &sharing, &format!("smb 'allinfo file; get {token}/file old'"));
    assert_eq!(said.matches("\n@GMT-").count(), 2, "{said}");
    assert_eq!(lab.sh("cat old mnt/.snapshots/mine/file"), "third\nfirst\n");
}
