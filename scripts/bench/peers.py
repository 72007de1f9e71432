"""regenfs beside its peers, in turns: on emulated spinning disks, and at everyday jobs on the fast disk.

ROUNDS sets how often each runs. JOBS and PEERS pick some by name. BASELINE names another build to run too.
"""

import json
import os
import shlex
import statistics
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import everyday
import workloads
from lab import MIB, Volume, run, scratch, timed, write_file

HERE = Path(__file__).resolve().parent
BASIC = [workload.__name__ for workload in workloads.WORKLOADS]
EVERYDAY = [job.__name__ for job in everyday.JOBS]
ROUNDS = int(os.environ.get("ROUNDS", "3"))

EXT4_SPINDLES = [f"{HERE}/with-spindles.sh", "ext4"]
REGENFS = [f"{HERE}/with-regenfs.sh"]


@dataclass
class Peer:
    name: str
    wrapper: Sequence[str]
    # As the shell inside the wrapper reads it.
    place: str = "$MNT"


@dataclass
class Figure:
    value: float
    cores: float


def measure(peer: Peer, jobs: list[str]) -> dict[str, Figure]:
    figures: dict[str, Figure] = {}
    for script, known in [("workloads.py", BASIC), ("everyday.py", EVERYDAY)]:
        if names := [job for job in jobs if job in known]:
            command = f'{shlex.quote(str(HERE / script))} "{peer.place}" {" ".join(names)}'
            cores, values = map(json.loads, run(*peer.wrapper, "sh", "-c", command).splitlines()[-2:])
            figures |= {name: Figure(values[name], cores[name]) for name in names}
    return figures


def cell(job: str, own: list[Figure], base: list[Figure]) -> str:
    ratios = [mine.value / other.value for mine, other in zip(own, base, strict=True)]
    speed = statistics.median(ratios if job in BASIC else [1 / ratio for ratio in ratios])
    value, cores = (statistics.median(getattr(each, field) for each in own) for field in ["value", "cores"])
    shown = f"{value:,.0f}" if job in BASIC else f"{value:.2f} s"
    return f"{shown}, {speed:.2f}× ({cores:.1f})"


def print_table(peers: list[Peer], jobs: list[str]) -> None:
    """Each cell has the figure, the speed as a multiple of the first peer's, and the busy cores."""
    jobs = os.environ.get("JOBS", "").split() or jobs
    chosen = os.environ.get("PEERS", "").split()
    peers = [peer for peer in peers if peer.name in chosen or not chosen]
    rounds = []
    for number in range(ROUNDS):
        # Each takes its turn at going first, since a disk may still be busy with the one before.
        first = number % len(peers)
        rounds.append({peer.name: measure(peer, jobs) for peer in peers[first:] + peers[:first]})

    print(f"| | {' | '.join(peer.name for peer in peers)} |\n|{'---|' * (len(peers) + 1)}")
    for job in jobs:
        columns = [[figures[peer.name][job] for figures in rounds] for peer in peers]
        print(f"| {job} | {' | '.join(cell(job, column, columns[0]) for column in columns)} |")


def baseline(disks: list[str]) -> list[Peer]:
    program = os.environ.get("BASELINE")
    return [Peer("baseline", [*disks, "env", f"REGENFS={program}", *REGENFS])] if program else []


def fast() -> None:
    peers = [
        Peer("passthrough", [f"{HERE}/with-passthrough.sh"]),
        Peer("regenfs", REGENFS),
        Peer("writeback", ["env", "OPTIONS=writeback", *REGENFS]),
    ]
    print_table([*peers, *baseline([])], BASIC + EVERYDAY)


def spinning() -> None:
    peers = [
        Peer("ext4", EXT4_SPINDLES, "$DISKS/1"),
        Peer("btrfs", [f"{HERE}/with-spindles.sh", "btrfs"], "$DISKS/mnt"),
        Peer("msr:6,3,4", [*EXT4_SPINDLES, *REGENFS]),
        Peer("rs:4+2", [*EXT4_SPINDLES, "env", "CODE=rs:4+2", *REGENFS]),
    ]
    jobs = [*BASIC[:4], "write_four_streams", "read_one_of_four", "read_four_streams"]
    print_table([*peers, *baseline(EXT4_SPINDLES)], jobs)


def spinning_rebuild() -> None:
    for _ in range(ROUNDS):
        print(run(*EXT4_SPINDLES, "python3", "-c", "import peers; peers.rebuild_once()"), end="")


def rebuild_once() -> None:
    node_mib, disks = 500, Path(os.environ["DISKS"])
    with scratch() as (top, undo):
        volume = Volume(top, undo, "msr:6,3,4", [f"{disks}/{number}/node" for number in range(1, 7)])
        write_file(volume.mnt / "big", 3 * node_mib * MIB)
        seconds, _ = volume.rebuild()
    plain = timed(lambda: write_file(disks / "2/plain", node_mib * MIB))
    print(
        f"rebuilding {node_mib} MiB takes {seconds:.1f} s, and writing them {plain:.1f} s: {plain / seconds:.2f}×"
    )
