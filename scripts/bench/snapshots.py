"""What snapshots cost: in space while files are rewritten, and in speed when there are many."""

import json
import os
import random
import statistics
from pathlib import Path

from lab import MIB, PLACE, Volume, compare_workloads, run, scratch, timed, write_file

BLOCK = 4096


def rewrite(path: Path, blocks: int, rng: random.Random) -> None:
    with path.open("r+b", buffering=0) as file:
        count = path.stat().st_size // BLOCK
        for _ in range(blocks):
            os.pwrite(file.fileno(), rng.randbytes(BLOCK), rng.randrange(count) * BLOCK)


def report_space(volume: Volume, when: str) -> None:
    status = volume.status()
    referred = status["data_bytes"] + status["snapshot_bytes"]
    print(f"{when}: {referred // MIB} MiB referred to, {volume.on_disk() / 2 / referred:.3f}× on the nodes")


def snapshot_space() -> None:
    with scratch() as (top, undo):
        volume, rng = Volume(top, undo, "msr:6,3,4"), random.Random(1)
        files = [volume.mnt / str(number) for number in range(4)]
        for path in files:
            write_file(path, 64 * MIB)
        for number in range(200):
            for path in files:
                rewrite(path, 300, rng)
            run("regenfs", "snapshot", "create", volume.mnt, number)
            if number >= 100:
                run(
                    "regenfs",
                    "snapshot",
                    "delete",
                    volume.mnt,
                    rng.choice(os.listdir(volume.mnt / ".snapshots")),
                )
        report_space(volume, "100 snapshots, at once")
        volume.await_rest()
        report_space(volume, "100 snapshots, at rest")

        listed = json.loads(run("regenfs", "snapshot", "list", "--json", volume.mnt))
        largest, before = (
            max(listed, key=lambda entry: entry["unique_bytes"]),
            volume.status()["snapshot_bytes"],
        )
        run("regenfs", "snapshot", "delete", volume.mnt, largest["name"])
        volume.await_rest()
        print(f"listed {largest['unique_bytes']} bytes, freed {before - volume.status()['snapshot_bytes']}")
        oldest = next(entry["name"] for entry in listed if entry != largest)
        print(
            f"restoring the oldest: {timed(lambda: run('regenfs', 'snapshot', 'restore', volume.mnt, oldest)):.2f} s"
        )


def age(volume: Volume, rounds: int, takes_snapshots: bool) -> list[float]:
    """Returns the seconds that each snapshot took."""
    rng, seconds = random.Random(1), []
    write_file(volume.mnt / "image", 64 * MIB)
    for number in range(rounds):
        rewrite(volume.mnt / "image", 20, rng)
        (volume.mnt / f"note{number % 50}").write_bytes(rng.randbytes(3000))
        if takes_snapshots:
            seconds.append(timed(lambda: run("regenfs", "snapshot", "create", volume.mnt)))
    return seconds


def snapshot_scale() -> None:
    for count in [100, 1000]:
        with scratch(PLACE) as (top, undo), scratch(PLACE) as (plain_top, plain_undo):
            volume, plain = Volume(top, undo, "msr:6,3,4"), Volume(plain_top, plain_undo, "msr:6,3,4")
            seconds = age(volume, count, takes_snapshots=True)
            age(plain, count, takes_snapshots=False)
            run("find", volume.mnt / ".snapshots", "-size", "+0")
            listing = timed(lambda: run("regenfs", "snapshot", "list", volume.mnt))  # noqa: B023
            print(
                f"{count}: taking the last {statistics.median(seconds[-20:]):.3f} s, listing {listing:.3f} s"
            )
            print(f"{count}: {volume.footprint()}, mount {volume.remount():.2f} s")

            for workload, ratio in compare_workloads(volume, plain).items():
                print(f"{count}: {workload} {ratio:.2f}×")
