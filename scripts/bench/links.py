"""Rates over fast, distant and slow links to S3 servers. Run under `unshare --net`, as `run` does."""

import hashlib
import os
import statistics
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from hosts import KEY, PORT, SECRET, Host, hosts_and_volume
from lab import MIB, Volume, drop_caches, read_file, run, scratch, timed

SIZE, SHARD, ROUNDS = 480 * MIB, 8 * MIB, 3


def write_random(path: Path, data: bytes) -> None:
    """No two blocks are alike, since Garage stores those that are only once."""
    with path.open("wb", buffering=0) as file:
        for at in range(0, len(data), MIB):
            file.write(memoryview(data)[at : at + MIB])
        os.fsync(file.fileno())


class BareClient:
    """curl, with three requests to each server at once. It moves what `msr:6,3,4` does, and hashes nothing."""

    def __init__(self, top: Path, hosts: list[Host]) -> None:
        self.config = top / "curl.conf"
        self.shards = [top / f"shard{number}" for number in range(SIZE // (3 * SHARD))]
        self.hosts = hosts

    def request(self, host: Host, shard: Path, body: bytes, option: str) -> str:
        return f"""url = "http://{host.address}:{PORT}/data/bare/{shard.name}"
            aws-sigv4 = "aws:amz:us-east-1:s3"
            user = "{KEY}:{SECRET}"
            header = "x-amz-content-sha256: {hashlib.sha256(body).hexdigest()}"
            expect100-timeout = 0.001
            output = /dev/null
            fail
            {option}
        """

    def seconds_for(self, requests: list[str]) -> float:
        self.config.write_text("next\n".join(requests))
        return timed(
            partial(
                run,
                "curl",
                "--no-progress-meter",
                "--parallel",
                "--fail-early",
                "--parallel-immediate",
                "--parallel-max",
                3 * len(self.hosts),
                "-K",
                self.config,
            )
        )

    def write(self) -> float:
        requests = []
        for shard in self.shards:
            shard.write_bytes(body := os.urandom(SHARD))
            requests += [self.request(host, shard, body, f'upload-file = "{shard}"') for host in self.hosts]
        os.sync()
        return self.seconds_for(requests)

    def read(self) -> float:
        drop_caches()
        half = f"range = 0-{SHARD // 2 - 1}"
        return self.seconds_for(
            [self.request(host, shard, b"", half) for shard in self.shards for host in self.hosts]
        )


def compare_rates(name: str, volume: Volume, bare: BareClient) -> None:
    rounds = []
    for number in range(ROUNDS):
        path, data = volume.mnt / f"{name}{number}", os.urandom(SIZE)
        os.sync()
        write = timed(partial(write_random, path, data))
        volume.remount()
        rounds.append((write, timed(partial(read_file, path)), bare.write(), bare.read()))
    write, read, bare_write, bare_read = (
        SIZE / MIB / statistics.median(times) for times in zip(*rounds, strict=True)
    )
    sync = statistics.median(timed(partial(write_random, volume.mnt / "empty", b"")) for _ in range(20))
    print(
        f"{name}: write {write:.0f} MiB/s, {write / bare_write:.2f}× of curl; "
        f"read {read:.0f} MiB/s, {read / bare_read:.2f}×; fsync {sync * 1000:.0f} ms; {volume.footprint()}"
    )


def delay() -> None:
    with scratch() as (top, undo):
        hosts, volume = hosts_and_volume(top, undo, "msr:6,3,4", 6)
        bare = BareClient(top, hosts)
        compare_rates("no delay", volume, bare)
        volume.unmount()
        with ExitStack() as relays:
            for host in hosts:
                host.route_through_delay(20, relays)
            volume.mount()
            compare_rates("20 ms each way", volume, bare)
            volume.unmount()


def uplink() -> None:
    """All stores lie behind one link, which is loopback with a token bucket, and carries both directions."""
    for megabits, size in [(10, 40 * MIB), (1, 8 * MIB)]:
        with scratch() as (top, undo):
            _, volume = hosts_and_volume(top, undo, "msr:6,3,4", 6, is_on_loopback=True)
            run(
                "tc",
                "qdisc",
                "add",
                "dev",
                "lo",
                "root",
                "tbf",
                "rate",
                f"{megabits}mbit",
                "burst",
                "32k",
                "latency",
                "200ms",
            )
            undo.callback(run, "tc", "qdisc", "delete", "dev", "lo", "root")
            at_full_rate = size * 8 / (megabits * 1e6)
            write = timed(partial(write_random, volume.mnt / "file", os.urandom(size)))
            footprint = volume.footprint()
            volume.remount()
            read = timed(partial(read_file, volume.mnt / "file"))
            assert "node_lost" not in (top / "log").read_text()
            print(
                f"{megabits} Mbit/s, {size // MIB} MiB: synced in {write:.0f} s, {2 * at_full_rate / write:.0%} of the link; "
                f"read in {read:.0f} s, {at_full_rate / read:.0%}; {footprint}"
            )
