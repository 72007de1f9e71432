"""One size and ten times that; a volume that has aged; volumes that are full."""

import errno
import os
import random
import statistics
import time
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from disk import raw_read_rate, read_direct
from lab import GIB, MIB, Volume, drop_caches, read_file, run, scratch, timed, write_file, write_small

SAMPLES = 5000
# So few that they hardly find each other's pages cached, even in the smaller tree.
COLD_SAMPLES = 200
SCATTERED = 50_000


def scatter(volume: Volume, paths: list[Path]) -> str:
    """Changes files all over the tree, with an `fsync` after every hundred, and then crashes."""
    volume.remount()
    top, longest, start = os.open(volume.mnt, os.O_RDONLY), 0.0, time.monotonic()
    for first in range(0, len(paths), 100):
        for path in paths[first : first + 100]:
            os.utime(path)
        longest = max(longest, timed(partial(os.fsync, top)))
    each, footprint = (time.monotonic() - start) / len(paths), volume.footprint()
    os.close(top)
    return (
        f"{each * 1e6:.0f} µs, longest fsync {longest:.2f} s, "
        f"mount after a crash {volume.crash():.2f} s, {footprint}"
    )


def names(title: str, small: int, place: Callable[[int], str], data: bytes) -> None:
    """Grows one volume. Creating is timed over the last `small` files, reading on a cold sample."""
    with scratch() as (top, undo):
        volume, made = Volume(top, undo, "msr:6,3,4"), 0

        def grow(count: int) -> None:
            nonlocal made
            for number in range(made, count):
                path = f"{volume.mnt}/{place(number)}"
                if number % 1000 == 0:
                    os.makedirs(os.path.dirname(path), exist_ok=True)
                write_small(path, data) if data else os.mknod(path)
            made = count

        for count in [small, 10 * small]:
            grow(count - small)
            create = timed(partial(grow, count)) / small
            footprint, crashes = volume.footprint(), []
            for extra in [0, 15_000, 15_000]:
                grow(made + extra)
                run("sync", volume.mnt)
                crashes.append(f"{volume.crash():.2f}")
            clean = volume.remount()
            rounds = []
            for _ in range(3):
                volume.remount()
                sample = [volume.mnt / place(number) for number in random.sample(range(count), SAMPLES)]
                seconds = [timed(path.read_bytes) for path in sample]
                rounds.append((statistics.mean(seconds[:COLD_SAMPLES]), statistics.mean(seconds)))
            cold, warming = (statistics.median(column) for column in zip(*rounds, strict=True))
            print(
                f"{count:,} {title}: create {create * 1e6:.0f} µs, random read {cold * 1e6:.0f} µs over the first "
                f"{COLD_SAMPLES} and {warming * 1e6:.0f} µs over {SAMPLES}, "
                f"mount {clean:.2f} s, after a crash {', '.join(crashes)} s, {footprint}",
                flush=True,
            )
            for _ in range(3):
                sample = [volume.mnt / place(number) for number in random.sample(range(count), SCATTERED)]
                print(f"  scattered changes: {scatter(volume, sample)}", flush=True)


def files() -> None:
    names("files", 200_000, lambda number: f"{number // 1000}/{number}", os.urandom(1000))


def directory() -> None:
    names("entries", 100_000, lambda number: f"{number * 0x9E3779B97F4A7C15 % 2**64:016x}", b"")


def random_read_seconds(path: Path) -> float:
    with path.open("rb", buffering=0) as file:
        offsets = random.sample(range(0, path.stat().st_size, 4096), SAMPLES)
        return sum(timed(partial(os.pread, file.fileno(), 4096, at)) for at in offsets) / SAMPLES


def describe_reads(volume: Volume, path: Path) -> str:
    volume.remount()
    rate = path.stat().st_size / MIB / timed(partial(read_file, path))
    footprint = volume.footprint()
    volume.remount()
    return f"read {rate:.0f} MiB/s ({footprint}), random read {random_read_seconds(path) * 1e6:.0f} µs"


def large() -> None:
    for size in [2 * GIB, 20 * GIB]:
        with scratch() as (top, undo):
            volume = Volume(top, undo, "msr:6,3,4")
            rate = size / MIB / timed(partial(write_file, volume.mnt / "big", size))
            written = (
                f"write {rate:.0f} MiB/s ({volume.footprint()}), mount after a crash {volume.crash():.2f} s"
            )
            print(f"{size // GIB} GiB: {written}")
            for _ in range(3):
                reads = describe_reads(volume, volume.mnt / "big")
                volume.remount()
                direct = size / MIB / timed(partial(read_direct, volume.mnt / "big"))
                print(
                    f"  {reads}; with O_DIRECT {direct:.0f} MiB/s; the bare shards {raw_read_rate(volume):.0f} MiB/s"
                )
        with scratch() as (top, _):
            write_file(top / "plain", size)
            for _ in range(3):
                drop_caches()
                print(
                    f"  without regenfs: read {size / MIB / timed(partial(read_file, top / 'plain')):.0f} MiB/s"
                )


def small_disks(top: Path, undo: ExitStack, size: str) -> Volume:
    for number in range(6):
        (top / str(number)).mkdir()
        run("mount", "-t", "tmpfs", "-o", f"size={size}", "none", top / str(number))
        undo.callback(run, "umount", top / str(number))
    return Volume(top, undo, "msr:6,3,4")


def overwrite(volume: Volume, path: Path, total: int, piece: int) -> str:
    before, size, data = volume.proc("io", "wchar"), path.stat().st_size, os.urandom(piece)
    with path.open("r+b", buffering=0) as file:
        start = time.monotonic()
        for _ in range(total // piece):
            assert os.pwrite(file.fileno(), data, random.randrange(size // piece) * piece) == piece
        os.fsync(file.fileno())
    amplification = (volume.proc("io", "wchar") - before) / (2 * total)
    return (
        f"{total / MIB / (time.monotonic() - start):.0f} MiB/s, {amplification:.2f}× the code's own writes, "
        f"{volume.on_disk() / (2 * size):.2f}× its own space, {volume.footprint()}"
    )


def aged() -> None:
    with scratch() as (top, undo):
        volume = Volume(top, undo, "msr:6,3,4")
        path = volume.mnt / "big"
        write_file(path, GIB // 2)
        print(f"fresh: {describe_reads(volume, path)}")
        print(f"overwritten three times at random, in 4 KiB: {overwrite(volume, path, 3 * GIB // 2, 4096)}")
        print(f"aged: {describe_reads(volume, path)}")
        # Each mount has to find out anew that the file is scattered.
        read_file(path)
        time.sleep(4)
        print(f"at rest after {timed(volume.await_rest) + 4:.0f} s")
        print(f"then: {describe_reads(volume, path)}")


def full() -> None:
    for size, capacity in [("200M", 600 * MIB), ("2G", 6 * GIB)]:
        with scratch() as (top, undo):
            volume = small_disks(top, undo, size)
            path, promised = volume.mnt / "big", volume.status()["available_bytes"]
            try:
                write_file(path, capacity)
            except OSError as error:
                assert error.errno == errno.ENOSPC
            stored = path.stat().st_size
            print(
                f"nodes of {size}: {stored / capacity:.1%} usable, {stored / promised:.3f}× what df promised"
            )
            path.unlink()
            start = time.monotonic()
            while (
                sum(node["total_bytes"] - node["free_bytes"] for node in volume.status()["nodes"])
                > capacity / 20
            ):
                time.sleep(0.1)
            print(f"  its space was back on the disks after {time.monotonic() - start:.1f} s")
            if size == "200M":
                write_file(path, capacity // 2)
                print(
                    f"  half full, overwritten by ten times its size: {overwrite(volume, path, 10 * capacity, 65536)}"
                )


def history() -> None:
    """Writes a log as SQLite does, again and again from the front, at two sizes."""

    def write_frames(fd: int, frames: int) -> None:
        for at in range(0, frames * 4120, 4120):
            os.pwrite(fd, bytes(24), at)
            os.pwrite(fd, bytes(4096), at + 24)

    for frames in [1000, 10_000]:
        with scratch() as (top, undo):
            fd = os.open(Volume(top, undo, "msr:6,3,4").mnt / "log", os.O_CREAT | os.O_WRONLY)
            undo.callback(os.close, fd)
            first, *later = (timed(partial(write_frames, fd, frames)) / frames * 5e5 for _ in range(6))
            print(f"{frames} frames: {first:.0f} µs a call at first, then {statistics.median(later):.0f}")
