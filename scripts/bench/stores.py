"""Volumes on S3 servers: faults, and the traffic of a rebuild. Run under `unshare --net`, as `run` does."""

import errno
import hashlib
import os
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

from hosts import IS_GARAGE, Host, hosts_and_volume
from lab import MIB, Volume, run, scratch, timed, write_file


def faults() -> None:
    with scratch() as (top, undo):
        hosts, volume = hosts_and_volume(top, undo, "msr:6,3,4", 6)
        link = partial(run, *hosts[2].inside, "ip", "link", "set", "eth0")
        trials: list[tuple[str, Callable[[], object], Callable[[], object]]] = [
            ("a server killed", hosts[1].kill, hosts[1].start),
            ("a link cut", partial(link, "down"), partial(link, "up")),
            ("a store wiped", hosts[3].wipe, lambda: None),
        ]
        sums = {}
        for name, fault, cure in trials:
            data, timer = os.urandom(150 * MIB), threading.Timer(0.3, fault)
            timer.start()
            with (volume.mnt / name).open("wb") as file:
                seconds = timed(partial(file.write, data)) + timed(partial(os.fsync, file.fileno()))
            timer.join()
            sums[name] = hashlib.sha256(data).digest()
            volume.crash()
            cure()
            print(
                f"{name} in mid-write: synced after {seconds:.1f} s, healthy {timed(volume.await_health):.1f} s after its return"
            )
        volume.unmount()
        run("regenfs", "check", *volume.nodes)
        volume.nodes = volume.nodes[1:4]
        volume.mount("ro")
        assert sums == {name: hashlib.sha256((volume.mnt / name).read_bytes()).digest() for name in sums}
        print("the three nodes that suffered hold every file")
    outages()
    takeover()
    if IS_GARAGE:
        quota()


def error_of(work: Callable[[], object]) -> int | None:
    try:
        work()
    except OSError as error:
        return error.errno
    return None


def drop_packets(hosts: list[Host], is_on: bool) -> None:
    """Unlike with a link that is down, the sender is told nothing."""
    for host in hosts:
        change = ["add", "blackhole", "198.18.0.0/16", "table", 7] if is_on else ["flush", "table", 7]
        run(*host.inside, "ip", "route", *change)
        run(*host.inside, "ip", "rule", "add" if is_on else "delete", "table", 7)


def outages() -> None:
    def restart(hosts: list[Host]) -> None:
        with ThreadPoolExecutor(len(hosts)) as pool:
            list(pool.map(Host.start, hosts))

    with scratch() as (top, undo):
        hosts, volume = hosts_and_volume(top, undo, "msr:6,3,4", 6)
        kinds: list[tuple[str, Callable[[], object], Callable[[], object]]] = [
            ("servers killed", lambda: list(map(Host.kill, hosts)), partial(restart, hosts)),
            ("packets dropped", partial(drop_packets, hosts, True), partial(drop_packets, hosts, False)),
        ]
        write = partial(write_file, volume.mnt / "file", MIB)
        for name, fault, cure in kinds:
            for seconds, patience in [(2, 60), (30, 60), (100, 10)]:
                volume.remount(f"patience={patience}s")
                fault()
                with ThreadPoolExecutor() as pool:
                    during = pool.submit(error_of, write)
                    time.sleep(seconds)
                    cure()
                    back = time.monotonic()
                    has_failed = during.result() is not None
                while has_failed and error_of(write):
                    assert time.monotonic() < back + 300, "the volume did not return"
                    time.sleep(0.05)
                assert seconds > patience or not has_failed
                outcome = "failed, and the next was" if has_failed else "was"
                print(
                    f"{name} for {seconds} s: a write {outcome} synced {time.monotonic() - back:.1f} s after"
                )


def takeover() -> None:
    with scratch() as (top, undo):
        _, old = hosts_and_volume(top, undo, "msr:6,3,4", 6)
        synced: list[Path] = []

        def keep_writing() -> None:
            while True:
                write_file(old.mnt / str(len(synced)), MIB)
                synced.append(Path(str(len(synced))))

        with ThreadPoolExecutor() as pool:
            writer = pool.submit(error_of, keep_writing)
            time.sleep(2)
            # With another spelling of the endpoints, this machine passes for a second one.
            nodes, new = (
                [node.replace("http://", "http://[::ffff:").replace(":3900", "]:3900") for node in old.nodes],
                top / "new",
            )
            run("regenfs", "mount", "-o", f"log={top}/log2", *nodes, new)
            undo.callback(run, "regenfs", "unmount", "--force", new, check=False)
            assert writer.result(timeout=120) == errno.EIO
        assert synced
        assert all(len((new / name).read_bytes()) == MIB for name in synced)
        write_file(new / "more", 30 * MIB)
        run("regenfs", "unmount", new)
        run("regenfs", "check", *nodes)
        print(f"taken over in mid-write: the old mount gives EIO, the new has all {len(synced)} synced files")


def await_room(volume: Volume) -> float:
    start = time.monotonic()
    while error_of(partial(write_file, volume.mnt / "new", MIB)):
        assert time.monotonic() < start + 300, volume.status()
        time.sleep(0.2)
    return time.monotonic() - start


def quota() -> None:
    with scratch() as (top, undo):
        hosts, volume = hosts_and_volume(top, undo, "msr:6,3,4", 6)
        for host in hosts:
            host.garage("bucket", "set-quotas", "data", "--max-size", "200MiB")
        write_file(volume.mnt / "old", 250 * MIB)
        assert error_of(partial(write_file, volume.mnt / "big", 600 * MIB)) == errno.ENOSPC
        run("sync", volume.mnt / "big")
        assert {node["state"] for node in volume.status()["nodes"]} == {"full"}
        held = volume.status()["data_bytes"] // MIB
        (volume.mnt / "old").unlink()
        print(
            f"quotas for 600 MiB: ENOSPC at {held} MiB, writable {await_room(volume):.1f} s after a deletion"
        )
        volume.await_health()


def traffic() -> None:
    size = 240 * MIB
    for code, count in [
        ("msr:6,3,4", 6),
        ("msr:10,5,6", 10),
        ("mbr:10,4,2", 10),
        ("rs:3+3", 6),
        ("oa:4+2", 6),
        ("oa:10+4", 14),
    ]:
        with scratch() as (top, undo):
            hosts, volume = hosts_and_volume(top, undo, code, count)
            write_file(volume.mnt / "big", size)
            volume.remount()
            before = sum(host.sent() for host in hosts)
            hosts[1].wipe()
            # Each `status` would add a listing from every store.
            volume.await_event("rebuild_finished")
            share, theory = (sum(host.sent() for host in hosts) - before) / size, volume.repair_share()
            assert volume.status()["state"] == "healthy"
            print(f"{code}: {share:.3f} of the data on the wire, {share / theory:.3f}× theory")
