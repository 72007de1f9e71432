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
        let same = "rsync -naHAXci --delete --modify-window=-1 expected/";
        lab.sh(&format!("tar --acls --xattrs --xattrs-include='*' --numeric-owner -xpf {} 2>/dev/null; regenfs check NODES", archive.display()));
        // Without its first node, so that the parity is read too.
        assert_eq!(lab.sh(&format!("rm -rf d/1; regenfs extract --to out NODES >/dev/null; {same} out")), "");
        lab.mount("-o degraded");
        assert_eq!(lab.sh(&format!("{same} mnt")), "");
        lab.sh("regenfs replace mnt 0 d/1; echo new >mnt/new; regenfs unmount mnt; regenfs check NODES");
    }
}
