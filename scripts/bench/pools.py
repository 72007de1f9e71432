"""Pools: how full they get, how fast they heal, and what their size costs."""

import errno
import json
import os
import shutil
import statistics
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from healing import throttled_disks
from lab import GIB, MIB, Volume, read_file, run, scratch, timed, write_file


def memory_disks(top: Path, undo: ExitStack, sizes: list[int]) -> list[str]:
    for number, size in enumerate(sizes):
        (top / str(number)).mkdir()
        run("mount", "-t", "tmpfs", "-o", f"size={size}", "none", top / str(number))
        undo.callback(run, "umount", top / str(number))
    return [str(top / str(number) / "node") for number in range(len(sizes))]


def fill(volume: Volume, name: str) -> tuple[int, int]:
    """Returns what `df` foretold, and what was written."""
    foretold = shutil.disk_usage(volume.mnt).free
    try:
        write_file(volume.mnt / name, 2 * foretold)
    except OSError as error:
        assert error.errno == errno.ENOSPC
    run("sync", volume.mnt / name)
    return foretold, (volume.mnt / name).stat().st_size


def pool_space() -> None:
    """The last disk of a case with `is_added` joins only once the others are full."""
    for code, gibs, is_added in [
        ("rs:2+1", [2, 2, 4, 6], False),
        ("msr:4,2,3", [2, 2, 2, 3, 7], False),
        ("msr:6,3,4", [2] * 7, True),
    ]:
        with scratch() as (top, undo):
            nodes = memory_disks(top, undo, [size * GIB for size in gibs])
            volume, before = Volume(top, undo, code, nodes[: -1 if is_added else None]), 0
            if is_added:
                before = fill(volume, "before")[1]
                run("regenfs", "add", volume.mnt, nodes[-1])
            foretold, written = fill(volume, "big")
            fits = json.loads(
                run("regenfs", "codes", "--json", "--disks", ",".join(f"{size}G" for size in gibs))
            )
            theory = next(fit["usable_bytes"] for fit in fits if fit["code"] == code)
            status = volume.status()
            assert status["state"] == "healthy", status
            print(
                f"{code} on {gibs} GiB: {(before + written) / theory:.1%} of theory, {written / foretold:.1%} of df, "
                f"{status['repair']['bytes_read'] / GIB:.2f} GiB moved"
            )


def heal(code: str, is_replaced: bool) -> tuple[float, float]:
    """Returns the MiB/s at which a lost node's shards were rebuilt, and the reads as a multiple of theory."""
    with scratch() as (top, undo):
        volume = Volume(top, undo, code, throttled_disks(top, undo, 12, 20 * MIB, 20 * MIB))
        write_file(volume.mnt / "big", int(12 * 400 * MIB * volume.facts["usable"]))
        lost = volume.status()["nodes"][1]["shard_bytes"]
        if is_replaced:
            seconds, _ = volume.rebuild()
        else:
            del volume.nodes[1]
            volume.remount("spare_delay=2s")
            start = volume.await_event("rebuild_started")
            seconds = volume.await_event("rebuild_finished") - start
        theory = lost * volume.facts["repair_reads"] / volume.facts["node_stores"]
        return lost / MIB / seconds, volume.status()["repair"]["bytes_read"] / theory


def pool_heal() -> None:
    for code in ["rs:3+3", "msr:6,3,4", "mbr:6,2,2"]:
        (onto_one, _), (onto_all, reads) = heal(code, is_replaced=True), heal(code, is_replaced=False)
        print(
            f"{code}: {onto_one:.0f} MiB/s onto one disk, {onto_all:.0f} onto all, {onto_all / onto_one:.1f}×; "
            f"reads {reads:.3f}× theory"
        )


def pool_scale() -> None:
    """A volume that is made on small disks has small segments, and keeps them when the disks grow."""
    for count, segments in [(6, 2000), (60, 2000), (6, 20_000), (60, 20_000)]:
        with scratch() as (top, undo):
            disk = memory_disks(top, undo, [120 * MIB if count > 6 else 60 * MIB])[0]
            volume = Volume(top, undo, "msr:6,3,4", [f"{disk}{number}" for number in range(count)])
            run("mount", "-o", "remount,size=12G", top / "0")
            volume.remount()
            while len(os.listdir(next(Path(volume.nodes[0]).glob("shards-*")))) < 9 + segments // 1024 + 1:
                write_file(volume.mnt / str(len(os.listdir(volume.mnt))), 20 * MIB)
            seconds = statistics.median(volume.remount() for _ in range(5))
            rate = 20 / timed(partial(read_file, volume.mnt / "0"))
            volume.await_health()
            print(
                f"{count} nodes, {segments} segments: mount {seconds:.2f} s, {volume.footprint()}, read {rate:.0f} MiB/s"
            )
