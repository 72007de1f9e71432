//! The option `writeback`, with which the kernel gathers writes and keeps sizes and times.

use crate::lab::Lab;

fn mounted() -> Lab {
    let lab = Lab::new();
    lab.create("-o writeback");
    lab
}

#[test]
fn small_writes_are_gathered_and_what_was_synced_survives_a_kill() {
    let lab = mounted();
    let pid = lab.pid();
    lab.python(&format!(
        "
        def replies(): return int(next(l for l in open('/proc/{pid}/io') if 'syscw' in l).split()[1])
        fd, before = os.open('log', os.O_CREAT | os.O_WRONLY | os.O_APPEND), replies()
        for n in range(5000): os.write(fd, b'%09d\\n' % n)
        os.fsync(fd)
        assert replies() - before < 1000
        os.kill({pid}, 9)
        "
    ));
    lab.until_sh("regenfs mount -o log=log NODES mnt");
    lab.sh("seq -f %09g 0 4999 | cmp - mnt/log");
}

#[test]
fn the_times_that_programs_saw_are_the_ones_that_last() {
    let lab = mounted();
    lab.fill();
    lab.python(
        "
        with open('late', 'wb', buffering=0) as file:
            file.write(b'x')
            seen = os.fstat(file.fileno())
            time.sleep(0.1)
        open('../seen', 'w').write(str(seen.st_mtime_ns))
        ",
    );
    let list = "find mnt -type f -printf '%p %s %T@ %C@\\n' | sort";
    let before = lab.sh(list);
    lab.remount("");
    assert_eq!(lab.sh(list), before);
    lab.sh("test $(stat -c %.9Y mnt/late | tr -d .) = $(cat seen); test $(stat -c %.9Y mnt/src/big) = $(stat -c %.9Y src/big)");
}

#[test]
fn data_that_is_still_in_the_kernel_is_no_hole() {
    let lab = mounted();
    lab.python(
        "
        fd = os.open('file', os.O_CREAT | os.O_RDWR)
        os.ftruncate(fd, 1 << 20)
        os.pwrite(fd, b'data', 500_000)
        assert os.lseek(fd, 0, os.SEEK_DATA) <= 500_000
        ",
    );
}

#[test]
fn a_full_volume_is_reported_by_fsync_or_close_at_the_latest() {
    let lab = Lab::on_tmpfs("16M 16M 16M 16M 16M 16M");
    lab.create("-o writeback");
    lab.fill();
    lab.says(1, "dd if=/dev/urandom of=mnt/synced bs=4k count=16k conv=fsync", "No space left");
    lab.says(1, "dd if=/dev/urandom of=mnt/closed bs=4k count=4k", "No space left");
    lab.sh("rm -f mnt/synced mnt/closed; echo more >mnt/more; sync mnt/more");
    lab.verify();
}

#[test]
fn what_the_daemon_would_refuse_later_is_refused_at_once() {
    let lab = mounted();
    lab.sh("echo one >mnt/log; echo kept >mnt/fixed; regenfs snapshot create mnt first; chattr +a mnt/log; chattr +i mnt/fixed");
    lab.python(
        "
        fails('EROFS', os.open, '.snapshots/first/log', os.O_WRONLY)
        fails('EPERM', os.open, 'fixed', os.O_WRONLY)
        fails('EPERM', os.open, 'log', os.O_WRONLY)
        assert open('log').read() == 'one\\n'
        fd = os.open('log', os.O_WRONLY | os.O_APPEND)
        os.write(fd, b'two\\n')
        os.fsync(fd)
        os.close(fd)
        assert open('log').read() == 'one\\ntwo\\n'
        ",
    );
    lab.says(1, "regenfs snapshot restore mnt first", "mount the volume without it");
    lab.remount("");
    assert_eq!(lab.sh("cat mnt/log"), "one\ntwo\n");
}

#[test]
fn a_snapshot_and_a_signal_bring_in_what_open_files_have_gathered() {
    let lab = mounted();
    lab.python(&format!(
        "
        data = os.urandom(30 << 20)
        open('../data', 'wb').write(data)
        first, second = (os.open(name, os.O_CREAT | os.O_WRONLY) for name in ['first', 'second'])
        os.write(first, data)
        subprocess.run(['regenfs', 'snapshot', 'create', '.', 'open'], check=True)
        os.write(second, data)
        os.kill({0}, 15)
        while os.path.exists('/proc/{0}/fd/0'): time.sleep(0.05)
        ",
        lab.pid()
    ));
    lab.until_sh("regenfs mount -o log=log NODES mnt");
    lab.sh("cmp data mnt/.snapshots/open/first; cmp data mnt/second");
}

#[test]
fn a_file_that_is_being_written_cannot_be_protected() {
    let lab = mounted();
    lab.says(1, "exec 3>>mnt/log; chattr +a mnt/log", "Text file busy");
    lab.sh("chattr +a mnt/log");
}
