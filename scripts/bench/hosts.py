"""S3 servers, each in a network namespace of its own. ENGINE=garage takes Garage in place of s3s-fs."""

import os
import secrets
import shutil
import socket
import subprocess
import time
from contextlib import ExitStack
from pathlib import Path

from lab import Volume, run

IS_GARAGE = os.environ.get("ENGINE") == "garage"
KEY, SECRET, PORT = "GK" + secrets.token_hex(12), secrets.token_hex(32), 3900
GARAGE = """metadata_dir = "{0}/meta"
data_dir = "{0}/blocks"
db_engine = "sqlite"
metadata_fsync = true
data_fsync = true
replication_factor = 1
compression_level = "none"
rpc_bind_addr = "{2}:3901"
rpc_public_addr = "{2}:3901"
rpc_secret = "{1}"
[s3_api]
s3_region = "us-east-1"
api_bind_addr = "{2}:{3}"
"""


def background(undo: ExitStack, *command: object) -> subprocess.Popen[bytes]:
    quiet = subprocess.DEVNULL
    process = subprocess.Popen([str(word) for word in command], stdin=quiet, stdout=quiet, stderr=quiet)
    undo.callback(process.wait)
    undo.callback(process.kill)
    return process


class Host:
    def __init__(self, top: Path, undo: ExitStack, number: int, is_on_loopback: bool) -> None:
        self.undo, self.folder, self.link = undo, top / f"host{number}", f"host{number}"
        self.address, self.near = f"198.18.{number}.2", f"198.18.{number}.1/24"
        self.inside: list[str] = []
        if is_on_loopback:
            self.address = f"127.0.1.{number + 1}"
            run("ip", "link", "set", "lo", "up", "mtu", 1500)
        else:
            self.make_namespace()
        self.url = f"s3://data/volume?endpoint=http://{self.address}:{PORT}"
        self.start()

    def make_namespace(self) -> None:
        undo = self.undo
        holder = background(undo, "unshare", "--net", "sleep", "infinity")
        while os.readlink(f"/proc/{holder.pid}/ns/net") == os.readlink("/proc/self/ns/net"):
            time.sleep(0.01)
        self.inside = ["nsenter", f"--net=/proc/{holder.pid}/ns/net"]
        run("ip", "link", "add", self.link, "type", "veth", "peer", "name", "eth0", "netns", holder.pid)
        undo.callback(run, "ip", "link", "delete", self.link)
        run("ip", "address", "add", self.near, "dev", self.link)
        run("ip", "link", "set", self.link, "up")
        run(*self.inside, "ip", "address", "add", f"{self.address}/24", "dev", "eth0")
        for link in ["lo", "eth0"]:
            run(*self.inside, "ip", "link", "set", link, "up")

    def start(self) -> None:
        (self.folder / "data").mkdir(parents=True, exist_ok=True)
        command = [
            "s3s-fs",
            "--host",
            self.address,
            "--port",
            PORT,
            "--access-key",
            KEY,
            "--secret-key",
            SECRET,
            self.folder,
        ]
        if IS_GARAGE:
            config = self.folder / "garage.toml"
            config.write_text(GARAGE.format(self.folder, SECRET, self.address, PORT))
            defaults = [
                f"GARAGE_DEFAULT_{pair}"
                for pair in [f"ACCESS_KEY={KEY}", f"SECRET_KEY={SECRET}", "BUCKET=data"]
            ]
            command = [
                "env",
                *defaults,
                "garage",
                "-c",
                config,
                "server",
                "--single-node",
                "--default-bucket",
            ]
        self.server = background(self.undo, *self.inside, *command)
        while True:
            assert self.server.poll() is None, "the server did not start"
            with socket.socket() as probe:
                if probe.connect_ex((self.address, PORT)) == 0:
                    return
            time.sleep(0.05)

    def kill(self) -> None:
        self.server.kill()
        self.server.wait()

    def wipe(self) -> None:
        self.kill()
        shutil.rmtree(self.folder)
        self.start()

    def garage(self, *words: object) -> None:
        run(*self.inside, "garage", "-c", self.folder / "garage.toml", *words)

    def sent(self) -> int:
        """Bytes that have left this host, with all headers."""
        lines = Path("/proc/net/dev").read_text().splitlines()
        return next(int(line.split()[1]) for line in lines if line.split()[0] == f"{self.link}:")

    def route_through_delay(self, one_way_ms: int, undo: ExitStack) -> None:
        """Puts a relay in the link. Its frames are large, as it copies each one through user space."""
        far, near, bridge = (f"{side}{self.link}" for side in "fnb")
        relay = Path(__file__).with_name("delay.py")
        for tap in [far, near]:
            run("ip", "tuntap", "add", tap, "mode", "tap")
            undo.callback(run, "ip", "link", "delete", tap)
        run("ip", "link", "add", bridge, "type", "bridge")
        undo.callback(run, "ip", "link", "delete", bridge)
        run("ip", "address", "flush", "dev", self.link)
        run(*self.inside, "ip", "link", "set", "eth0", "mtu", 65000)
        for link in [far, self.link]:
            run("ip", "link", "set", link, "mtu", 65000, "master", bridge, "up")
        run("ip", "link", "set", bridge, "up")
        run("ip", "link", "set", near, "mtu", 65000, "up")
        run("ip", "address", "add", self.near, "dev", near)
        run(*self.inside, "ip", "neighbour", "flush", "all")
        background(undo, "python3", relay, far, near, one_way_ms)
        time.sleep(0.5)


def hosts_and_volume(
    top: Path, undo: ExitStack, code: str, count: int, is_on_loopback: bool = False
) -> tuple[list[Host], Volume]:
    assert [name for _, name in socket.if_nameindex() if name.startswith(("eth", "en", "wl"))] == [], (
        "use `run`"
    )
    for name in [name for name in os.environ if name.startswith("AWS_") or name.lower().endswith("_proxy")]:
        del os.environ[name]
    os.environ.update(
        AWS_ACCESS_KEY_ID=KEY, AWS_SECRET_ACCESS_KEY=SECRET, AWS_ALLOW_HTTP="true", AWS_REGION="us-east-1"
    )
    hosts = [Host(top, undo, number, is_on_loopback) for number in range(count)]
    return hosts, Volume(top, undo, code, [host.url for host in hosts])
