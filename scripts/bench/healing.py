"""Degraded reads, and what rebuilds cost."""

import os
import shutil
import statistics
import time
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from lab import GIB, MIB, Volume, drop_caches, read_file, run, scratch, timed, write_file, write_small

TABLE = "msr:6,3,4 msr:10,5,6 mbr:6,2,2 mbr:8,3,3 mbr:7,2,4 mbr:10,4,4 mbr:10,4,2 mbr:12,5,2 mbr:12,5,3 mbr:16,7,3"
BETTER = "mbr:10,3,4 mbr:12,4,3 mbr:16,6,3 oa:4+2 oa:8+2 oa:6+3 oa:10+4 rs:3+3"


def degraded() -> None:
    with scratch() as (top, undo):
        volume = Volume(top, undo, "msr:6,3,4")
        write_file(volume.mnt / "big", GIB)
        everyone = volume.nodes
        rates: dict[int, list[float]] = {0: [], 1: [], 3: []}
        for _ in range(5):
            for missing, results in rates.items():
                volume.nodes = everyone[missing:]
                volume.remount("ro")
                results.append(1024 / timed(lambda: read_file(volume.mnt / "big")))
        for missing, results in rates.items():
            rate = statistics.median(results)
            print(f"{missing} missing: {rate:.0f} MiB/s, {rate / statistics.median(rates[0]):.2f}×")


def fio_seconds(top: Path, read: int, written: int) -> float:
    """Reads four files and writes a fifth, all at once and past the page cache."""
    common = [f"--directory={top}", "--direct=1", "--bs=4m", "--fallocate=none"]
    reads = ["--name=r", "--rw=read", "--numjobs=4", f"--size={read // 4}"]
    run("fio", *common, *reads, "--create_only=1")
    drop_caches()
    seconds = timed(
        lambda: run("fio", *common, *reads, "--name=w", "--rw=write", f"--size={written}", "--end_fsync=1")
    )
    (top / "w.0.0").unlink()
    return seconds - timed(lambda: run("fio", "--name=n", "--ioengine=null", "--size=4k"))


def rebuild() -> None:
    count, size = 200_000, 2 * GIB
    with scratch() as (top, undo), scratch() as (other_top, other_undo):
        large, small = Volume(top, undo, "msr:6,3,4"), Volume(other_top, other_undo, "msr:6,3,4")
        write_file(large.mnt / "big", size)
        data = os.urandom(size // count)
        for number in range(count):
            if number % 1000 == 0:
                (small.mnt / str(number // 1000)).mkdir()
            write_small(f"{small.mnt}/{number // 1000}/{number}", data)
        rounds = [
            (*large.rebuild(), small.rebuild()[0], fio_seconds(top, size * 2 // 3, size // 3))
            for _ in range(3)
        ]
        one, read, many, fio = (statistics.median(column) for column in zip(*rounds, strict=True))
        print(f"on disk: {large.on_disk() / (2 * size):.4f}× the code's overhead")
        print(f"read_bytes: {read / (size * 2 / 3):.4f}× of two thirds of the data")
        print(f"one file: {one:.2f} s, {one / fio:.2f}× fio's {fio:.2f} s")
        print(f"{count} files: {many:.2f} s, {many / one:.2f}× one file")

        for name, work in [
            ("read", lambda: read_file(large.mnt / "big")),
            ("write", lambda: write_file(large.mnt / "more", GIB // 2)),
        ]:
            ratios = []
            for _ in range(3):
                large.remount()
                alone = timed(work)
                large.remount()
                shutil.rmtree(large.nodes[1])
                large.await_event("rebuild_started")
                ratios.append(alone / timed(work))
                assert large.status()["state"] == "rebuilding", "the rebuild ended first"
                large.await_health()
            print(f"foreground {name} during a rebuild: {statistics.median(ratios):.2f}×")


def throttled_disks(top: Path, undo: ExitStack, count: int, rate: int, write_rate: int = 0) -> list[str]:
    """Loop disks, each of which this process and its children can read and write at so many bytes a second."""
    first = Path("/sys/fs/cgroup/blkio").exists()
    parent = Path("/sys/fs/cgroup/blkio" if first else "/sys/fs/cgroup")
    mine = (line.split(":", 2) for line in Path("/proc/self/cgroup").read_text().splitlines())
    home = parent / next(path for _, names, path in mine if names == ("blkio" if first else "")).lstrip("/")
    group = (home if first else parent) / top.name
    group.mkdir()
    undo.callback(group.rmdir)
    for number in range(count):
        disk, image = top / str(number), top / f"{number}.img"
        disk.mkdir()
        run("mkfs.ext4", "-q", image, "1G")
        run("mount", "-o", "loop", image, disk)
        undo.callback(run, "umount", disk)
        device = f"{os.major(disk.stat().st_dev)}:{os.minor(disk.stat().st_dev)}"
        if first:
            (group / "blkio.throttle.read_bps_device").write_text(f"{device} {rate}")
            (group / "blkio.throttle.write_bps_device").write_text(f"{device} {write_rate}")
        else:
            (group / "io.max").write_text(f"{device} rbps={rate} wbps={write_rate or 'max'}")
    (group / "cgroup.procs").write_text(str(os.getpid()))
    undo.callback((home / "cgroup.procs").write_text, str(os.getpid()))
    undo.callback(time.sleep, 0.2)
    return [str(top / str(number) / "node") for number in range(count)]


def limited() -> None:
    for code in ["rs:3+3", "msr:6,3,4", "mbr:6,2,2", "mbr:10,4,2", "oa:3+3", "rs:4+2", "oa:4+2"]:
        with scratch() as (top, undo):
            count = 10 if code == "mbr:10,4,2" else 6
            volume = Volume(top, undo, code, throttled_disks(top, undo, count, 20 * MIB))
            write_file(volume.mnt / "big", 480 * MIB)
            seconds, _ = volume.rebuild(partial(shutil.rmtree, volume.nodes[1]))
            print(f"{code}: {seconds:.1f} s, {volume.status()['repair']['bytes_read'] / MIB:.0f} MiB read")


def codes() -> None:
    size = 240 * MIB
    print("| Code | Survives | α | measured | γ | measured |\n|---|---|---|---|---|---|")
    for code in f"{TABLE} {BETTER}".split():
        with scratch() as (top, undo):
            volume = Volume(top, undo, code)
            empty = volume.on_disk()
            write_file(volume.mnt / "big", size)
            _, read = volume.rebuild()
            stored, facts = (volume.on_disk() - empty) / len(volume.nodes), volume.facts
            shares = [facts["node_stores"], stored / size, volume.repair_share(), read / size]
            print(f"| `{code}` | {facts['tolerates']} | {' | '.join(f'{share:.3f}' for share in shares)} |")
