"""What the bare disk can do with the bytes that regenfs moves."""

import mmap
import os
import random
import statistics
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

from lab import GIB, MIB, Volume, drop_caches, scratch, timed, write_file

PIECE = 8 * MIB


def huge_buffer() -> mmap.mmap:
    """In huge pages, as the daemon's are."""
    buffer = mmap.mmap(-1, PIECE, flags=mmap.MAP_PRIVATE)
    buffer.madvise(mmap.MADV_HUGEPAGE)
    buffer.write(random.randbytes(PIECE))
    return buffer


def write_raw(path: Path, size: int, buffer: mmap.mmap) -> None:
    fd = os.open(path, os.O_CREAT | os.O_WRONLY | os.O_DIRECT)
    for _ in range(size // PIECE):
        os.write(fd, buffer)
    os.fsync(fd)
    os.close(fd)


def read_direct(path: Path) -> None:
    fd, piece = os.open(path, os.O_RDONLY | os.O_DIRECT), memoryview(huge_buffer())[:MIB]
    while os.readv(fd, [piece]):
        pass
    os.close(fd)


def raw_read_rate(volume: Volume) -> float:
    """MiB/s for the data half of every `msr` shard, in the order of the log, by six threads."""

    def read(node: str, buffer: mmap.mmap) -> int:
        total = 0
        for shard in sorted(Path(node).glob("*/*/*")):
            fd = os.open(shard, os.O_RDONLY | os.O_DIRECT)
            total += os.preadv(fd, [memoryview(buffer)[: os.fstat(fd).st_size // 2]], 0)
            os.close(fd)
        return total

    buffers, sizes = [huge_buffer() for _ in volume.nodes], list[int]()
    drop_caches()
    with ThreadPoolExecutor(len(buffers)) as pool:
        seconds = timed(lambda: sizes.extend(pool.map(read, volume.nodes, buffers)))
    return sum(sizes) / MIB / seconds


def ceiling() -> None:
    """A file of 1 GiB puts 2 GiB on the nodes."""
    buffer, rounds = huge_buffer(), []
    for _ in range(5):
        with scratch() as (top, _):
            os.sync()
            raw = timed(partial(write_raw, top / "raw", 2 * GIB, buffer))
        rates = [1024 / raw]
        for place in ["/var/tmp", "/dev/shm"]:
            with scratch(place) as (top, undo):
                volume = Volume(top, undo, "msr:6,3,4")
                os.sync()
                rates.append(1024 / timed(partial(write_file, volume.mnt / "big", GIB)))
        rounds.append(rates)
    limit, on_disk, in_memory = (statistics.median(column) for column in zip(*rounds, strict=True))
    print(f"the disk takes {2 * limit:.0f} MiB/s, which is room for {limit:.0f} MiB/s of files")
    print(
        f"regenfs: {on_disk:.0f} MiB/s, {on_disk / limit:.2f}× of that; with nodes on tmpfs {in_memory:.0f} MiB/s"
    )
