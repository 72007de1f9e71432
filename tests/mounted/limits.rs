//! Each limit in docs/semantics.md, at its value and past it.

use crate::lab::Lab;

#[test]
fn names_files_and_attributes_have_their_limits() {
    let lab = Lab::new();
    lab.create("");
    lab.python(
        "
        os.mkdir('n' * 255)
        fails('ENAMETOOLONG', os.mkdir, 'n' * 256)
        os.symlink('t' * 4095, 'link')
        fails('ENAMETOOLONG', os.symlink, 't' * 4096, 'longer')

        fd, most = os.open('f', os.O_CREAT | os.O_RDWR), 2**63 - 1
        os.pwrite(fd, b'x', most - 1)
        assert os.fstat(fd).st_size == most
        fails('EFBIG', os.write, os.open('f', os.O_WRONLY | os.O_APPEND), b'x')

        os.setxattr('f', 'user.' + 'n' * 250, b'v' * 65536)
        fails('ERANGE', os.setxattr, 'f', 'user.' + 'n' * 251, b'')
        fails('E2BIG', os.setxattr, 'f', 'user.big', b'v' * 65537)
        fails('ENOTSUP', os.setxattr, 'f', 'other.name', b'')
        for n in range(255): os.setxattr('f', f'user.{n:0250}', b'')
        fails('E2BIG', os.setxattr, 'f', 'user.more', b'')
        fails('EEXIST', os.setxattr, 'f', f'user.{0:0250}', b'', os.XATTR_CREATE)
        fails('ENODATA', os.removexattr, 'f', 'user.more')

        for n in range(64999): os.link('f', f'{n}')
        fails('EMLINK', os.link, 'f', 'more')
        ",
    );
    lab.remount("");
    lab.python(
        "
        assert os.readlink('link') == 't' * 4095 and os.stat('f').st_nlink == 65000
        assert len(os.listxattr('f')) == 256 and os.getxattr('f', 'user.' + 'n' * 250) == b'v' * 65536
        ",
    );
}

#[test]
fn a_volume_has_2_to_32_nodes() {
    let lab = Lab::new();
    lab.says(2, "regenfs init d/1", "2 to 32");
    lab.says(2, "regenfs init d/{1..33}", "2 to 32");
}

#[test]
fn the_daemon_makes_do_with_the_limits_that_it_is_given() {
    let lab = Lab::on_tmpfs("30M 30M 30M 30M 30M 30M");
    lab.create("");
    lab.sh("head -c 55M /dev/urandom >file; cp file mnt; regenfs unmount mnt");
    for limit in ["--nofile=20:4096", "--nofile=256:256", "--nofile=64:64", "--fsize=100000:unlimited"] {
        lab.sh(&format!(
            "prlimit {limit} regenfs mount -o log=log NODES mnt
             for n in {{1..8}}; do dd if=mnt/file bs=1M iflag=direct status=none | cmp - file & readers+=($!); done
             head -c 5M file >mnt/new; sync mnt/new; for reader in ${{readers[@]}}; do wait $reader; done
             regenfs status mnt; regenfs unmount mnt; if grep -E 'Too many open|event=' log; then false; fi"
        ));
    }
    lab.says(1, "prlimit --nofile=40:40 regenfs mount NODES mnt", "ulimit -n");
}
