"""What encryption and compression cost, each against the same volume without it."""

import os
import shutil
from contextlib import ExitStack
from pathlib import Path

from lab import MIB, PLACE, Volume, compare_workloads, run, scratch

SOURCE = Path("/usr/include")


def feature_speed() -> None:
    for name, flags in [
        ("encrypted", ["--encrypt"]),
        ("zstd", ["--compress", "zstd"]),
        ("lz4", ["--compress", "lz4"]),
    ]:
        with scratch(PLACE) as (top, undo), scratch(PLACE) as (plain_top, plain_undo):
            volume, plain = (
                Volume(top, undo, "msr:6,3,4", flags=flags),
                Volume(plain_top, plain_undo, "msr:6,3,4"),
            )
            for workload, ratio in compare_workloads(volume, plain).items():
                print(f"{name}: {workload} {ratio:.2f}×")


def on_regenfs(setting: str) -> int:
    with scratch() as (top, undo):
        volume = Volume(top, undo, "msr:6,3,4", flags=["--compress", setting])
        run("cp", "-a", SOURCE, volume.mnt)
        volume.remount()
        return sum(int(node["shard_bytes"]) for node in volume.status()["nodes"]) // 2


def on_btrfs(setting: str, top: Path, undo: ExitStack) -> int:
    run("truncate", "-s", "4G", top / "image")
    run("mkfs.btrfs", "-q", "-m", "single", top / "image")
    (top / "mnt").mkdir()
    run("mount", "-o", f"loop,compress={setting}", top / "image", top / "mnt")
    undo.callback(run, "umount", top / "mnt")
    before = shutil.disk_usage(top / "mnt").used
    run("cp", "-a", SOURCE, top / "mnt")
    os.sync()
    return shutil.disk_usage(top / "mnt").used - before


def feature_space() -> None:
    used = {f"regenfs {setting}": on_regenfs(setting) for setting in ["off", "lz4", "zstd"]}
    for setting in ["no", "zstd"]:
        with scratch() as (top, undo):
            used[f"btrfs {setting}"] = on_btrfs(setting, top, undo)
    for name, size in used.items():
        print(
            f"{name}: {size / MIB:.1f} MiB, {size / used['regenfs off']:.2f} of regenfs without compression"
        )
