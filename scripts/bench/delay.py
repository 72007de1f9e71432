"""Carries frames between two tap devices, each after a delay. It stands in for netem.

usage: delay.py TAP TAP MILLISECONDS
"""

import fcntl
import os
import select
import struct
import sys
import time
from collections import deque

TUNSETIFF, TAP_WITHOUT_HEADER = 0x400454CA, 0x1002


def attach(name: str) -> int:
    fd = os.open("/dev/net/tun", os.O_RDWR)
    fcntl.ioctl(fd, TUNSETIFF, struct.pack("16sH22x", name.encode(), TAP_WITHOUT_HEADER))
    return fd


def relay(a: int, b: int, delay: float) -> None:
    waiting: deque[tuple[float, int, bytes]] = deque()
    while True:
        timeout = max(0, waiting[0][0] - time.monotonic()) if waiting else None
        for fd in select.select([a, b], [], [], timeout)[0]:
            waiting.append((time.monotonic() + delay, a + b - fd, os.read(fd, 66000)))
        while waiting and waiting[0][0] <= time.monotonic():
            os.write(*waiting.popleft()[1:])


if __name__ == "__main__":
    relay(attach(sys.argv[1]), attach(sys.argv[2]), int(sys.argv[3]) / 1000)
