"""What the benchmarks share: a volume in a scratch directory, and ways to measure its daemon."""

import json
import os
import random
import shlex
import shutil
import signal
import statistics
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

MIB = 1 << 20
GIB = 1 << 30
# For comparisons of two volumes. On tmpfs the daemon's own work shows, which the noise of a disk can hide.
PLACE = os.environ.get("PLACE", "/var/tmp")


def run(*command: object, check: bool = True) -> str:
    words = [str(word) for word in command]
    done = subprocess.run(words, capture_output=True, text=True, timeout=3600, check=False)
    if check and done.returncode:
        raise RuntimeError(f"{' '.join(words)}: {done.stdout}{done.stderr}")
    return done.stdout


def timed(work: Callable[[], object]) -> float:
    start = time.monotonic()
    work()
    return time.monotonic() - start


def drop_caches() -> None:
    os.sync()
    Path("/proc/sys/vm/drop_caches").write_text("3")


def write_file(path: Path, size: int) -> None:
    chunk = random.randbytes(MIB)
    with path.open("wb", buffering=0) as file:
        for _ in range(size // MIB):
            file.write(chunk)
        os.fsync(file.fileno())


def read_file(path: Path) -> None:
    chunk = bytearray(MIB)
    with path.open("rb", buffering=0) as file:
        while file.readinto(chunk):
            pass


def write_small(path: str, data: bytes) -> None:
    fd = os.open(path, os.O_CREAT | os.O_WRONLY)
    os.write(fd, data)
    os.close(fd)


@contextmanager
def scratch(place: str = "/var/tmp") -> Iterator[tuple[Path, ExitStack]]:
    """A new directory, and a stack for whatever must be undone before it goes."""
    with tempfile.TemporaryDirectory(prefix="regenfs.", dir=place) as top, ExitStack() as undo:
        yield Path(top), undo


class Volume:
    def __init__(
        self, top: Path, undo: ExitStack, code: str, nodes: list[str] | None = None, flags: Sequence[str] = ()
    ) -> None:
        self.facts = json.loads(run("regenfs", "codes", "--json", code))
        self.nodes = nodes or [str(top / str(number)) for number in range(self.facts["nodes"])]
        self.top, self.mnt, self.pid = top, top / "mnt", 0
        self.key: list[str] = []
        if "--encrypt" in flags:
            (top / "key").write_text("benchmark")
            self.key = ["--key-file", str(top / "key")]
        run("regenfs", "init", "--code", code, *flags, *self.key, *self.nodes)
        undo.callback(run, "regenfs", "unmount", "--force", self.mnt, check=False)
        self.mount()

    def mount_command(self, options: str = "") -> list[str]:
        return [
            "regenfs",
            "mount",
            *self.key,
            "-o",
            f"log={self.top}/log,{options}",
            *self.nodes,
            str(self.mnt),
        ]

    def mount(self, options: str = "") -> float:
        """Returns the seconds that it took."""
        seconds = timed(lambda: run(*self.mount_command(options)))
        self.pid = self.status()["pid"]
        return seconds

    def unmount(self) -> None:
        run("regenfs", "unmount", self.mnt)

    def remount(self, options: str = "") -> float:
        self.unmount()
        drop_caches()
        return self.mount(options)

    def crash(self) -> float:
        """Kills the daemon, and returns the seconds that the next mount takes."""
        os.kill(self.pid, signal.SIGKILL)
        while Path(f"/proc/{self.pid}/fd/0").exists():
            time.sleep(0.01)
        drop_caches()
        return self.mount()

    def status(self) -> dict[str, Any]:
        status: dict[str, Any] = json.loads(run("regenfs", "status", "--json", self.mnt, check=False))
        return status

    def await_health(self) -> None:
        deadline = time.monotonic() + 600
        while self.status()["state"] != "healthy":
            assert time.monotonic() < deadline, self.status()
            time.sleep(0.2)

    def proc(self, file: str, field: str) -> int:
        lines = Path(f"/proc/{self.pid}/{file}").read_text().splitlines()
        return next(int(line.split()[1]) for line in lines if line.startswith(field))

    def footprint(self) -> str:
        descriptors = len(os.listdir(f"/proc/{self.pid}/fd"))
        return f"peak {self.proc('status', 'VmHWM') >> 10} MiB, {descriptors} descriptors"

    def repair_share(self) -> float:
        """What rebuilding node 1 reads in theory, as a share of the data."""
        node = self.facts["layout"][1]
        return len(node["repair"]) / len(node["symbols"]) * float(self.facts["node_stores"])

    def on_disk(self) -> int:
        return int(run("du", "-scB1", *self.nodes).splitlines()[-1].split()[0])

    def await_rest(self) -> None:
        last = -1
        while last != (last := self.on_disk()):
            time.sleep(4)

    def workloads(self, *names: str, big_mib: int = 512, seconds: int = 1) -> dict[str, float]:
        remount = f"REMOUNT=regenfs unmount {self.mnt} && {shlex.join(self.mount_command())}"
        settings = [remount, f"BIG_MIB={big_mib}", f"RUN_SECONDS={seconds}"]
        out = run("env", *settings, Path(__file__).with_name("workloads.py"), self.mnt, *names)
        run("rm", "-r", self.mnt / "workloads")
        self.remount()
        figures: dict[str, float] = json.loads(out.splitlines()[-1])
        return figures

    def rebuild(self, pull: Callable[[], object] | None = None) -> tuple[float, int]:
        """Deletes a node. Returns the seconds from the start of its rebuild, and the bytes read from disk."""
        self.remount()
        before = self.proc("io", "read_bytes")
        pull() if pull else shutil.rmtree(self.nodes[1])
        start = self.await_event("rebuild_started")
        seconds = self.await_event("rebuild_finished") - start
        return seconds, self.proc("io", "read_bytes") - before

    def await_event(self, name: str) -> float:
        """Watches the log, which disturbs the daemon less than asking it."""
        deadline = time.monotonic() + 600
        while name not in (self.top / "log").read_text().rpartition(" mounted ")[2]:
            assert time.monotonic() < deadline, name
            time.sleep(0.005)
        return time.monotonic()


def compare_workloads(volume: Volume, plain: Volume) -> dict[str, float]:
    """The rates of one volume divided by those of the other, as medians of alternating rounds."""
    rounds = []
    for number in range(int(os.environ.get("ROUNDS", "5"))):
        figures = {each: each.workloads() for each in ([volume, plain] if number % 2 else [plain, volume])}
        rounds.append({name: figures[volume][name] / rate for name, rate in figures[plain].items()})
    return {name: statistics.median(ratios[name] for ratios in rounds) for name in rounds[0]}
