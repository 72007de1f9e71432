//! Real programs at work in a volume.

use crate::lab::Lab;

#[test]
fn sqlite_in_wal_mode_from_two_processes() {
    let lab = Lab::new();
    lab.create("");
    lab.sh("sqlite3 mnt/db 'pragma journal_mode=wal; create table t(n, blob); create index i on t(blob)'
            work() { for n in $(seq 300); do echo \"insert into t values($n, randomblob(3000));\"; done | sqlite3 -bail -cmd '.timeout 60000' mnt/db; }
            work & first=$!; work & rm -rf d/4; wait $first; wait $!");
    lab.remount("");
    assert_eq!(lab.sh("sqlite3 mnt/db 'pragma integrity_check; select count(*) from t'"), "ok\n600\n");
}

#[test]
fn rsync_cp_and_tar_leave_nothing_for_a_second_pass() {
    let lab = Lab::filled();
    lab.sh("cd src; ln big hard; mkfifo fifo; mknod null c 1 3; truncate -s 50M sparse; chown 5:6 empty; chmod 4751 empty
            setfattr -n user.a -v b big sub; setfacl -m u:9:rw big; setfacl -d -m g:8:rx sub; touch -h -d 1960-01-01 link; cd ..
            rsync -aHAXS --modify-window=-1 src/ mnt/rsync; cp -a src mnt/cp; mkdir mnt/tar
            tar -C src --format=posix --acls --xattrs -cSf - . | tar -C mnt/tar --acls --xattrs -xpf - 2>/dev/null");
    lab.sh("regenfs unmount mnt; regenfs extract --to out NODES; regenfs extract --to part --path /cp NODES");
    lab.mount("");
    for copy in ["mnt/rsync", "mnt/cp", "mnt/tar", "out/rsync", "part"] {
        assert_eq!(lab.sh(&format!("rsync -naHAXci --delete --modify-window=-1 src/ {copy}")), "", "{copy}");
    }
    assert_eq!(lab.number("du -k part/sparse"), 0);
}

#[test]
fn git_and_a_compiler() {
    let lab = Lab::new();
    lab.create("");
    lab.sh(&format!(
        "git init -q origin; cp -r {}/src origin; cd origin; echo 'int main(void) {{ return 42; }}' >main.c
         git add .; git -c user.name=test -c user.email=test@localhost commit -qm first; cd ../mnt
         git clone -q ../origin clone; cd clone; git gc -q --aggressive; cc -o ../built main.c",
        env!("CARGO_MANIFEST_DIR")
    ));
    lab.remount("");
    assert_eq!(lab.sh("cd mnt/clone; git fsck --full --strict; git status --porcelain"), "");
    lab.exits(42, "mnt/built");
}

/// Shares the mount with these settings added, and runs `commands`, in which `smb` calls the client. The server has
/// a network namespace of its own, with nothing but loopback.
pub fn through_samba(lab: &Lab, sharing: &str, commands: &str) -> String {
    let (top, folders) = (
        lab.top.display(),
        [
            "lock directory",
            "state directory",
            "cache directory",
            "pid directory",
            "private dir",
            "ncalrpc dir",
        ],
    );
    let folders = folders.map(|name| format!("{name} = {top}/samba\n")).concat();
    let settings = format!(
        "[global]\n{folders}log file = {top}/samba/log\ninterfaces = lo\nbind interfaces only = yes\nload printers = no\n\
         [share]\npath = {top}/mnt\nguest ok = yes\nguest only = yes\nread only = no\n{sharing}\n"
    );
    std::fs::write(lab.path("smb.conf"), settings).unwrap();
    let script = "ip link set lo up; smbd -D -s smb.conf
        smb() { smbclient -s smb.conf -U% //127.0.0.1/share -c \"$1\"; }
        until smb ls >/dev/null 2>&1; do sleep 0.1; done
        ";
    std::fs::write(lab.path("script"), script.to_owned() + commands).unwrap();
    lab.sh("mkdir samba; unshare --net --pid --fork --kill-child bash -eu script")
}

#[test]
fn a_samba_export_keeps_files_and_permissions() {
    let lab = Lab::new();
    lab.create("-o allow_other");
    lab.sh(
        "mkdir -m 777 mnt/open; echo x >mnt/secret; chmod 600 mnt/secret; head -c 3000000 /dev/urandom >sent",
    );
    let commands =
        "smb 'put sent open/a; rename open/a open/b; get open/b back'; smb 'get secret stolen' || true";
    assert!(through_samba(&lab, "", commands).contains("ACCESS_DENIED"));
    lab.remount("");
    lab.sh("cmp sent back; cmp sent mnt/open/b; test ! -e stolen; test $(stat -c %U mnt/open/b) = nobody");
}
