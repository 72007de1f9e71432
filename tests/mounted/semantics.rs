//! What docs/semantics.md promises, beyond what pjdfstest and fsx cover.

use crate::lab::Lab;

fn mounted(flags: &str) -> Lab {
    let lab = Lab::new();
    lab.create(flags);
    lab
}

#[test]
fn special_files_names_and_times_are_kept_exactly() {
    let lab = mounted("-o dev");
    let common = "
        names = [b'n' * 255, b'\\xff\\xfe', b'new\\nline']
        times = [-10**18 - 1, 2**33 * 10**9 + 123456789, 1]";
    lab.python(&format!(
        "{common}
        for name, at in zip(names, times):
            open(name, 'w').close()
            os.utime(name, ns=(at + 1, at))
        os.mknod('null', stat.S_IFCHR | 0o666, os.makedev(1, 3))
        os.mknod('disk', stat.S_IFBLK | 0o600, os.makedev(259, 70000))
        os.mkfifo('fifo')
        socket.socket(socket.AF_UNIX).bind('socket')"
    ));
    lab.remount("-o dev");
    lab.python(&format!(
        "{common}
        assert set(names) < set(os.listdir(b'.'))
        for name, at in zip(names, times):
            open(name).read()
            assert (os.stat(name).st_atime_ns, os.stat(name).st_mtime_ns) == (at + 1, at)
        assert open('null').read() == '' and os.stat('disk').st_rdev == os.makedev(259, 70000)
        assert stat.S_ISFIFO(os.stat('fifo').st_mode) and stat.S_ISSOCK(os.stat('socket').st_mode)"
    ));
}

#[test]
fn open_flags_mmap_and_locks_work() {
    let lab = mounted("");
    lab.python(
        "
        fd = os.open('.', os.O_TMPFILE | os.O_RDWR)
        os.write(fd, b'kept')
        assert os.fstat(fd).st_nlink == 0 and os.listdir() == []
        os.link(f'/proc/self/fd/{fd}', 'named', src_dir_fd=fd, follow_symlinks=True)
        os.write(os.open('.', os.O_TMPFILE | os.O_RDWR), b'dropped')

        a, b = (os.open('log', os.O_CREAT | os.O_WRONLY | os.O_APPEND) for _ in 'ab')
        for each in (a, b, a): os.write(each, b'xy')

        page = mmap.mmap(-1, 8192)
        page[:] = b'd' * 8192
        fd = os.open('data', os.O_CREAT | os.O_RDWR | os.O_DIRECT)
        os.write(fd, page)
        with mmap.mmap(os.open('data', os.O_RDWR), 8192) as shared: shared[4095:4097] = b'mm'
        os.preadv(fd, [page], 0)
        assert page[4094:4098] == b'dmmd'
        assert os.copy_file_range(os.open('data', os.O_RDONLY), os.open('copy', os.O_CREAT | os.O_WRONLY), 9000) == 8192

        fcntl.flock(a, fcntl.LOCK_EX)
        fails('EAGAIN', fcntl.flock, b, fcntl.LOCK_EX | fcntl.LOCK_NB)
        fcntl.lockf(a, fcntl.LOCK_EX, 1)
        if os.fork() == 0:
            fails('EAGAIN', fcntl.lockf, b, fcntl.LOCK_EX | fcntl.LOCK_NB, 1)
            fcntl.lockf(b, fcntl.LOCK_EX | fcntl.LOCK_NB, 1, 1)
            os._exit(0)
        assert os.wait()[1] == 0

        rename = lambda a, b, flags: ctypes.CDLL(None).renameat2(-100, a, -100, b, flags)
        os.mkdir('dir')
        assert rename(b'log', b'dir', 1) == -1 and rename(b'log', b'dir', 2) == 0
        ",
    );
    lab.remount("");
    assert_eq!(
        lab.sh("cd mnt; cat named dir; cmp data copy; tr -d d <copy; ls"),
        "keptxyxyxymmcopy\ndata\ndir\nlog\nnamed\n"
    );
    lab.sh("regenfs unmount mnt; regenfs check NODES");
}

#[test]
fn holes_cost_nothing_and_can_be_found_and_made() {
    let lab = mounted("");
    lab.python(
        "
        fd, far = os.open('f', os.O_CREAT | os.O_RDWR), 1 << 50
        os.pwrite(fd, b'x' * 65536, far)
        assert os.fstat(fd).st_blocks == 128 and os.pread(fd, 4, far - 2) == b'\\0\\0xx'
        assert (os.lseek(fd, 0, os.SEEK_DATA), os.lseek(fd, 5, os.SEEK_HOLE)) == (far, 5)
        def fallocate(mode, at, size): return ctypes.CDLL(None).fallocate(fd, mode, ctypes.c_long(at), ctypes.c_long(size))
        assert fallocate(3, far + 4096, 4096) == 0 and fallocate(16, far + 61440, 8192) == 0
        assert (os.lseek(fd, far, os.SEEK_HOLE), os.lseek(fd, far + 4096, os.SEEK_DATA)) == (far + 4096, far + 8192)
        assert (os.fstat(fd).st_size, os.fstat(fd).st_blocks) == (far + 69632, 128)
        fails('ENXIO', os.lseek, fd, far + 61440, os.SEEK_DATA)
        fails('ENOSPC', os.posix_fallocate, fd, 0, 1 << 49)
        assert fallocate(8, 0, 4096) == -1
        ",
    );
    assert_eq!(lab.status()["data_bytes"], 57344);
}

#[test]
fn acls_are_enforced_and_inherited() {
    let lab = mounted("-o allow_other");
    let script = "mkdir d; setfacl -m u:1:rwx,d:u:1:rw,d:g:2:r,d:o::- d; umask 077; echo secret >d/f; mkdir d/sub; mkfifo d/p
                  chmod g-w d/f; setfacl -m u::r d/p; touch plain; setfacl -m u::rwx,g::r,o::- plain; getfacl -Rn d plain | sort; stat -c %a d/* plain";
    assert_eq!(
        lab.sh(&format!("cd mnt; {script}")),
        lab.sh(&format!("mkdir ref; mount -t tmpfs none ref; cd ref; {script}"))
    );
    lab.remount("-o allow_other");
    lab.says(0, "setpriv --reuid 1 --regid 1 --clear-groups cat mnt/d/f", "secret");
    lab.says(1, "setpriv --reuid 1 --regid 1 --clear-groups truncate -s 0 mnt/d/f", "Permission denied");
    lab.says(1, "setpriv --reuid 3 --regid 3 --clear-groups cat mnt/d/f", "Permission denied");
}

#[test]
fn privileges_go_when_a_file_is_changed_as_on_other_filesystems() {
    let lab = mounted("-o allow_other,suid");
    let script = "chmod 777 .; as() { setpriv --reuid 1 --regid 1 --clear-groups \"$@\"; }
        for f in write direct cut grow own root acl caps; do echo x >$f; chown 1:2 $f; chmod 6777 $f; done
        setcap cap_net_raw=p caps; echo >>caps; getcap caps
        as sh -c 'echo >>write; dd if=/dev/zero of=direct bs=4k count=1 oflag=direct conv=notrunc status=none
                  truncate -s 1 cut; fallocate -l 9999 grow; setfacl -m u:5:r acl'
        chown 2 own; echo >>root; mkdir shared; chgrp 7 shared; chmod 3777 shared; as mkdir shared/sub; touch shared/roots
        as rm -f shared/roots 2>&1 || true; stat -c '%n %a %g' write direct cut grow own root acl shared/*";
    assert_eq!(
        lab.sh(&format!("cd mnt; {script}")),
        lab.sh(&format!("mkdir ref; mount -t tmpfs none ref; cd ref; {script}"))
    );
}

#[test]
fn a_directory_that_changes_while_listed_skips_and_repeats_nothing() {
    mounted("").python(
        "
        for n in range(3000): open(f'{n}', 'w').close()
        seen = []
        for entry in os.scandir():
            seen.append(entry.name)
            if entry.name.isdigit() and int(entry.name) % 2 == 0:
                open(f'new{entry.name}', 'w').close()
                os.rename(entry.name, f'moved{entry.name}') if int(entry.name) % 4 else os.unlink(entry.name)
        assert sorted(int(name) for name in seen if name.isdigit()) == list(range(3000))
        assert len(seen) == len(set(seen)) and not any(name.startswith('moved') for name in seen)
        ",
    );
}

#[test]
fn inode_numbers_and_file_handles_survive_a_remount() {
    let lab = Lab::filled();
    let common = "
        libc = ctypes.CDLL(None, use_errno=True)
        paths = ['src/big', 'src/sub', 'src/empty']";
    lab.python(&format!(
        "{common}
        for n, path in enumerate(paths):
            handle = ctypes.create_string_buffer(b'\\x80', 136)
            assert libc.name_to_handle_at(-100, path.encode(), handle, ctypes.byref(ctypes.c_int()), 0) == 0
            open(f'../handle{{n}}', 'wb').write(handle.raw)
        os.unlink('src/empty')"
    ));
    let numbers = lab.sh("find mnt -printf '%i %p\\n'");
    lab.remount("");
    lab.python(&format!(
        "{common}
        top = os.open('.', os.O_RDONLY)
        big, sub, gone = (libc.open_by_handle_at(top, open(f'../handle{{n}}', 'rb').read(), 0) for n in range(3))
        assert gone == -1 and ctypes.get_errno() == errno.ESTALE
        assert os.read(big, 999) == open('../src/big', 'rb').read(999)
        assert os.readlink(f'/proc/self/fd/{{sub}}').endswith('mnt/src/sub')"
    ));
    assert_eq!(lab.sh("find mnt -printf '%i %p\\n'"), numbers);
}

#[test]
fn a_synchronous_mount_needs_no_fsync_and_a_read_only_one_writes_nothing() {
    let lab = mounted("-o sync");
    lab.sh("mkdir mnt/dir; echo kept >mnt/dir/f");
    lab.signal("KILL");
    lab.sh("cp -a d before");
    lab.mount("-o ro");
    lab.says(0, "cat mnt/dir/f", "kept");
    lab.says(1, "touch mnt/x", "Read-only");
    lab.sh("regenfs unmount mnt; diff -r d before");
}
