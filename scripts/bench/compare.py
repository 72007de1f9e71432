"""The reference workloads on regenfs and its peers, in turns."""

import json
import math
import os
import statistics
from pathlib import Path

from lab import run

HERE = Path(__file__).resolve().parent
PEERS = {
    "regenfs": "regenfs",
    "passthrough": "FUSE passthrough",
    "btrfs": "btrfs RAID6",
    "gluster": "GlusterFS 4+2",
}
COLOURS = ["#0072b2", "#999999", "#e69f00", "#009e73"]
TITLES = {
    "seq_write_mib_s": "Sequential write, MiB/s",
    "seq_read_mib_s": "Sequential read, MiB/s",
    "rand_read_iops": "Random 4 KiB reads/s",
    "rand_write_fsync_iops": "4 KiB write+fsync/s",
    "small_create_files_s": "Small files created/s",
    "small_read_files_s": "Small files read/s",
}


def compare() -> None:
    """ROUNDS sets how often each runs, and CHART names an SVG file to draw."""
    runs: dict[str, list[dict[str, float]]] = {peer: [] for peer in PEERS}
    for _ in range(int(os.environ.get("ROUNDS", "3"))):
        for peer, results in runs.items():
            out = run(HERE / f"with-{peer}.sh", "sh", "-c", '"$0" "$MNT"', HERE / "workloads.py")
            results.append(json.loads(out.splitlines()[-1]))
    medians = {
        title: [statistics.median(result[name] for result in results) for results in runs.values()]
        for name, title in TITLES.items()
    }
    print(f"| Workload | {' | '.join(PEERS.values())} |\n|{'---|' * 5}")
    for title, (ours, *others) in medians.items():
        cells = " | ".join(f"{other:,.0f} ({ours / other:.2f}×)" for other in others)
        print(f"| {title} | {ours:,.0f} | {cells} |")
    if chart := os.environ.get("CHART"):
        Path(chart).write_text(draw(medians))


def draw(medians: dict[str, list[float]]) -> str:
    """One panel of bars for each workload, each on its own scale."""
    parts = [
        f"<svg xmlns='http://www.w3.org/2000/svg' viewBox='0 0 900 {math.ceil(len(medians) / 2) * 125 + 10}'",
        "font-family='sans-serif' font-size='13'><rect width='100%' height='100%' fill='white'/>",
    ]
    for panel, (title, values) in enumerate(medians.items()):
        x, y = 15 + panel % 2 * 450, 25 + panel // 2 * 125
        parts.append(f"<text x='{x}' y='{y}' font-weight='bold'>{title}</text>")
        for row, (name, value, colour) in enumerate(zip(PEERS.values(), values, COLOURS, strict=True)):
            top, width = y + 10 + row * 21, 240 * value / max(values)
            parts += [
                f"<text x='{x}' y='{top + 13}'>{name}</text>",
                f"<rect x='{x + 130}' y='{top}' width='{width:.1f}' height='17' fill='{colour}'/>",
                f"<text x='{x + 135 + width:.1f}' y='{top + 13}'>{value:,.0f}</text>",
            ]
    return "\n".join([*parts, "</svg>\n"])
