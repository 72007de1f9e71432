//! Volumes that earlier versions wrote. `scripts/make-fixtures` adds those of a new format version.

use crate::lab::Lab;

#[test]
fn every_fixture_opens_whole_and_can_be_written() {
    let folder = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures");
    let archives: Vec<_> = std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()).collect();
    assert!(archives.len() >= 3);
    for archive in archives {
        let lab = Lab::new();
        lab.nodes.replace("d/*".to_owned());
        let name = archive.file_name().unwrap().to_str().unwrap();
        let key = if name.contains("encrypted") { "--key-command 'echo fixture'" } else { "" };
        let same = "rsync -naHAXci --delete --modify-window=-1 expected/";
        lab.sh(&format!("tar --acls --xattrs --xattrs-include='*' --numeric-owner -xpf {} 2>/dev/null; regenfs check {key} NODES", archive.display()));
        // Without its first node, so that the parity is read too.
        assert_eq!(
            lab.sh(&format!("rm -rf d/1; regenfs extract {key} --to out NODES >/dev/null; {same} out")),
            ""
        );
        lab.mount(&format!("-o degraded {key}"));
        assert_eq!(lab.sh(&format!("{same} mnt")), "");
        if name.contains("snapshots") || name.contains("encrypted") {
            assert_eq!(lab.sh(&format!("{same} --exclude sparse mnt/.snapshots/early")), "");
        }
        lab.sh(&format!(
            "regenfs replace mnt 0 d/1; echo new >mnt/new; regenfs unmount mnt; regenfs check {key} NODES"
        ));
    }
}

/// Release 0.1 replaced `d/1` by `e/1` while `d/2` and `d/3` were being rebuilt, and could not copy it.
#[test]
fn a_node_that_an_earlier_release_gave_up_still_yields_its_data() {
    let lab = Lab::new();
    let archive = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/damaged/v1-needed-node-given-up.tar.gz");
    lab.sh(&format!(
        "tar -xf {archive}; mkdir src; for n in {{1..12}}; do yes $n | head -c 200000 >src/$n || true; done"
    ));
    lab.exits(4, "regenfs extract --to without d/{2..6} e/1");
    lab.sh("cp -a d/1 before; regenfs extract --to with d/{1..6} e/1; diff -r src with");
    lab.sh("regenfs extract --to fewest d/{1,4,5,6}; diff -r src fewest");
    lab.nodes.replace("d/{1..6} e/1".to_owned());
    lab.mount("");
    lab.sh("diff -r src mnt");
    lab.healthy();
    lab.sh("regenfs unmount mnt; diff -r before d/1; regenfs check d/{2..6} e/1");
}
