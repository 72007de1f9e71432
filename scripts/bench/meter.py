"""What workloads.py and everyday.py share: cold caches, and the processor time of the whole machine."""

import os
import subprocess
import time
from pathlib import Path


def busy_seconds() -> float:
    """Of all processes and the kernel, so that a filesystem in the kernel counts as a daemon does."""
    user, nice, system, _idle, _waiting, irq, softirq = map(int, Path("/proc/stat").read_text().split()[1:8])
    return (user + nice + system + irq + softirq) / os.sysconf("SC_CLK_TCK")


class Meter:
    def __init__(self) -> None:
        self.restart()

    def restart(self) -> None:
        self.started, self.busy_before = time.monotonic(), busy_seconds()

    def restart_cold(self) -> None:
        """The command in REMOUNT empties a daemon's own caches too."""
        if remount := os.environ.get("REMOUNT"):
            subprocess.run(remount, shell=True, check=True)
        os.sync()
        Path("/proc/sys/vm/drop_caches").write_text("3")
        self.restart()

    def seconds(self) -> float:
        return time.monotonic() - self.started

    def busy_cores(self) -> float:
        return round((busy_seconds() - self.busy_before) / self.seconds(), 2)
