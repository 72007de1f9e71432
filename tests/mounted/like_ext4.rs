//! What programs expect of a local filesystem beyond POSIX.

use crate::lab::Lab;

fn mounted(flags: &str) -> Lab {
    let lab = Lab::new();
    lab.create(flags);
    lab
}

#[test]
fn the_upper_directory_of_an_overlay_can_lie_on_a_volume() {
    let lab = mounted("-o allow_other,dev,suid");
    lab.sh("mkdir -p mnt/{lower/dir,upper,work} over; echo a >mnt/lower/a; touch mnt/lower/dir/c
            mount -t overlay -o lowerdir=mnt/lower,upperdir=mnt/upper,workdir=mnt/work none over
            mv over/a over/b; rm -r over/dir; test \"$(ls over)\" = b; umount over
            test \"$(stat -c '%F %t:%T' mnt/upper/a)\" = 'character special file 0:0'
            regenfs unmount mnt; regenfs check NODES");
}

#[test]
fn a_volume_can_be_idmapped() {
    mounted("-o allow_other").python(
        "
        import struct
        holder = subprocess.Popen(['unshare', '-U', 'sh', '-c', 'echo; sleep 60'], stdout=subprocess.PIPE, stderr=subprocess.DEVNULL)
        holder.stdout.readline()
        for kind in 'ug':
            with open(f'/proc/{holder.pid}/{kind}id_map', 'w') as ids: ids.write('0 100000 65536')
        def call(*args):
            result = ctypes.CDLL(None).syscall(*[ctypes.c_long(a) if isinstance(a, int) else a for a in args])
            assert result >= 0, args
            return result
        os.chmod('.', 0o777); os.mkdir('../view'); open('old', 'w').close()
        tree, users = call(428, -100, b'.', 1), os.open(f'/proc/{holder.pid}/ns/user', os.O_RDONLY)
        call(442, tree, b'', 0x1000, struct.pack('4Q', 0x100000, 0, 0, users), 32)
        call(429, tree, b'', -100, b'../view', 4)
        assert os.stat('../view/old').st_uid == 100000
        subprocess.run(['touch', '../view/new'], user=100007, group=100008, check=True)
        assert (os.stat('new').st_uid, os.stat('new').st_gid) == (7, 8)
        os.setxattr('new', 'trusted.x', b'')
        assert os.listxattr('new') == ['trusted.x']
        assert not subprocess.check_output(['getfattr', '-m-', 'new'], user=7)
        ",
    );
}

#[test]
fn a_file_keeps_its_birth_time() {
    let lab = mounted("");
    let (before, born) = (lab.number("date +%s"), lab.number("touch -d @5 mnt/f; stat -c %W mnt/f"));
    assert!((before..before + 60).contains(&born), "{born}");
    lab.remount("");
    assert_eq!(lab.number("stat -c %W mnt/f"), born);
}

#[test]
fn immutable_and_append_only_files_are_kept_and_enforced() {
    let lab = mounted("");
    lab.sh(
        "cd mnt; mkdir fixed growing; for f in i a other fixed/f growing/f; do echo old >$f; done; cat other
            chattr +i i fixed; chattr +a a growing; sync .; if chattr +c other; then false; fi",
    );
    // The kernel has stopped sending `open` by now, so this mapping is granted.
    lab.python(
        "
        try:
            view = mmap.mmap(os.open('i', os.O_RDWR), 0)
            view[:3] = b'new'
            view.flush()
            assert False
        except PermissionError: pass
        ",
    );
    lab.until_sh("grep -q old mnt/i");
    lab.signal("KILL");
    lab.mount("");
    lab.says(0, "lsattr mnt/i", "----i---");
    lab.python(
        "
        for f in 'ia':
            fails('EPERM', os.open, f, os.O_WRONLY)
            for call, *args in [(os.unlink,), (os.rename, 'x'), (os.link, 'x'), (os.truncate, 0), (os.chmod, 0),
                                (os.chown, 1, 1), (os.utime, (1, 1)), (os.setxattr, 'user.x', b'')]:
                fails('EPERM', call, f, *args)
            fails('EPERM', os.rename, 'other', f)
        fails('EPERM', open, 'i', 'a')
        fails('EPERM', os.utime, 'i')
        os.utime('a')
        with open('a', 'a') as log: log.write('more')
        assert (open('i').read(), open('a').read()) == ('old\\n', 'old\\nmore')
        for folder in 'fixed', 'growing':
            fails('EPERM', os.unlink, folder + '/f')
            fails('EPERM', os.rename, folder + '/f', 'x')
        fails('EPERM', os.mkdir, 'fixed/new')
        fails('EPERM', os.rename, 'other', 'fixed/new')
        os.rename('other', 'growing/new')
        ",
    );
    lab.sh("cd mnt; chattr -ia *; rm -r *; cd ..; regenfs unmount mnt; regenfs check NODES");
}

#[test]
fn fallocate_keeps_room_for_the_first_write_through_a_crash() {
    let lab = Lab::on_tmpfs("32M 32M 32M 32M 32M 32M");
    lab.create("");
    let free = || lab.number("df -BM --output=avail mnt | tail -1 | tr -dc 0-9");
    let (at_first, size) = (free(), free() * 7 / 10);
    lab.sh(&format!("fallocate -l {size}M mnt/a; sync mnt/a"));
    lab.signal("KILL");
    lab.mount("");
    lab.says(1, &format!("fallocate -l {size}M mnt/b"), "No space");
    assert_eq!((lab.number("du -m mnt/a"), lab.number("stat -c %s mnt/b")), (size, 0));
    lab.says(1, "cat /dev/zero >mnt/b", "No space");
    lab.python(
        "
        import random
        fd, pieces = os.open('a', os.O_RDWR), list(range(0, os.stat('a').st_size, 16384))
        random.Random(1).shuffle(pieces)
        for at in pieces: assert os.pwrite(fd, b'x' * 16384, at) == 16384
        os.fsync(fd)
        ",
    );
    lab.sh("cat /dev/zero >>mnt/b || true; cat mnt/a >/dev/null; fallocate -z -l $(stat -c %s mnt/a) mnt/a; test -z \"$(tr -dc x <mnt/a)\"");
    lab.sh("rm mnt/a mnt/b; for f in c d; do touch mnt/$f; fallocate -n -l 8M mnt/$f; done");
    lab.sh("truncate -s 0 mnt/c; fallocate -p -l 6M mnt/d");
    assert_eq!((lab.number("du -m mnt/c"), lab.number("du -m mnt/d")), (0, 2));
    lab.sh("regenfs unmount mnt; regenfs check NODES");
    lab.mount("");
    lab.sh("rm mnt/d");
    lab.until("free again", || free() + 3 >= at_first);
}

#[test]
fn a_reservation_covers_the_overhead_of_small_segments() {
    let lab = Lab::new();
    lab.sh("for n in {1..6}; do mkdir -p d/$n; mkfs.ext4 -q -b 4096 -O ^has_journal $n.img 28M; mount -o loop $n.img d/$n; done");
    lab.create("");
    lab.sh("fallocate -l 44M mnt/a; dd if=/dev/zero of=mnt/b bs=1M || true
            dd if=/dev/zero of=mnt/a bs=1M count=44 conv=notrunc,fsync");
}

#[test]
fn access_times_follow_the_option() {
    let lab = mounted("");
    lab.sh("cd mnt; echo x >file; mkdir dir; ln -s file link");
    // Whether each moves from a day long past, and then once more.
    for (option, expected) in [
        ("defaults", "000 000"),
        ("relatime", "111 000"),
        ("strictatime", "111 111"),
        ("strictatime,nodiratime", "101 101"),
    ] {
        lab.remount(&format!("-o {option}"));
        lab.python(&format!(
            "
            names = ['file', 'dir', 'link']
            def times(): return [os.lstat(name).st_atime_ns for name in names]
            def moved():
                before = times()
                open('file').read(), os.listdir('dir'), os.readlink('link')
                return ''.join(str(int(a != b)) for a, b in zip(before, times()))
            moved()
            for name in names: os.utime(name, (1, 1), follow_symlinks=False)
            found = moved() + ' ' + moved()
            assert found == '{expected}', found
            "
        ));
    }
}

#[test]
fn a_time_that_is_set_outlasts_the_write_back_of_a_mapping() {
    let lab = mounted("");
    lab.python(
        "
        fd = os.open('f', os.O_RDWR | os.O_CREAT)
        os.ftruncate(fd, 65536)
        for changed_later in True, False:
            view = mmap.mmap(fd, 65536)
            view[:] = b'x' * 65536
            os.utime(fd, (5, 5))
            if changed_later: view[:1] = b'y'
            view.close(); os.fsync(fd)
            assert (os.stat('f').st_mtime != 5) == changed_later
        ",
    );
    lab.remount("");
    assert_eq!((lab.number("stat -c %Y mnt/f"), lab.number("tr -dc x <mnt/f | wc -c")), (5, 65536));
}

#[test]
fn sync_makes_all_durable_where_the_kernel_passes_it_on() {
    let lab = mounted("");
    let is_passed_on = lab.sh("printf '%s\\n' 6.18 $(uname -r) | sort -V | head -1") == "6.18\n";
    // On an older kernel the manual's way has to do.
    let sync = if is_passed_on { "sync" } else { "sync mnt" };
    lab.sh(&format!("echo kept >mnt/f; {sync}; kill -KILL {}", lab.pid()));
    lab.until_sh("! stat -f mnt");
    lab.mount("");
    lab.says(0, "cat mnt/f", "kept");
}

#[test]
fn a_handle_of_a_directory_finds_its_way_back_to_the_root() {
    let lab = mounted("");
    let libc = "libc, handle = ctypes.CDLL(None), ctypes.create_string_buffer(b'\\x80', 136)";
    lab.python(&format!(
        "
        {libc}
        os.mkdir('dir')
        assert libc.name_to_handle_at(-100, b'dir', handle, ctypes.byref(ctypes.c_int()), 0) == 0
        open('../handle', 'wb').write(handle.raw)
        "
    ));
    lab.remount("");
    lab.python(&format!(
        "
        {libc}
        fd = libc.open_by_handle_at(os.open('.', os.O_RDONLY), open('../handle', 'rb').read(), os.O_DIRECTORY)
        assert os.readlink(f'/proc/self/fd/{{fd}}') == os.getcwd() + '/dir'
        "
    ));
}
