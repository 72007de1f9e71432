"""The `oa` codes beside Reed-Solomon of the same size.

DISKS names a directory with six disks mounted at 1 to 6. Without it, all nodes lie under /var/tmp.
"""

import os
import shutil
import statistics

from lab import MIB, Volume, read_file, scratch, timed, write_file

WORKLOADS = ["seq_write_mib_s", "seq_read_mib_s", "rand_read_iops", "rand_write_fsync_iops"]
SIZE_MIB = 720


def measure(code: str, disks: str | None) -> dict[str, float]:
    with scratch() as (top, undo):
        nodes = [f"{disks}/{number}/{top.name}" for number in range(1, 7)] if disks else None
        for node in nodes or []:
            undo.callback(shutil.rmtree, node)
        volume = Volume(top, undo, code, nodes)
        figures = volume.workloads(*WORKLOADS, big_mib=SIZE_MIB, seconds=2)

        write_file(volume.mnt / "big", SIZE_MIB * MIB)
        figures["rebuild_s"], read = volume.rebuild()
        figures["rebuild_read_share"] = read / (SIZE_MIB * MIB)
        figures["stored_mib"] = sum(node["shard_bytes"] for node in volume.status()["nodes"]) / MIB
        volume.nodes = volume.nodes[1:]
        volume.remount("ro")
        figures["degraded_read_mib_s"] = SIZE_MIB / timed(lambda: read_file(volume.mnt / "big"))
        return figures


def high_rate() -> None:
    disks = os.environ.get("DISKS")
    for size in ["4+2"] if disks else ["4+2", "10+4"]:
        rounds = [
            [measure(f"{family}:{size}", disks) for family in ["rs", "oa"]]
            for _ in range(int(os.environ.get("ROUNDS", "3")))
        ]
        for name in rounds[0][0]:
            rs, oa = (statistics.median(pair[side][name] for pair in rounds) for side in [0, 1])
            print(f"{size} {name}: rs {rs:.3f}, oa {oa:.3f}, {oa / rs:.3f}×")
