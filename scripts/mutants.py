#!/usr/bin/env python3
"""Shows that the simulator can fail: takes out one safeguard at a time, in a copy of the source.

usage: scripts/mutants.py
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

PROJECT = Path(__file__).resolve().parent.parent

# What is taken out, from which file, its text, and what stands in its place.
MUTANTS = [
    ("nothing", "src/lib.rs", "mod gf;", "mod gf;"),
    (
        "the sync of the journal",
        "src/node/directory.rs",
        "self.disk.sync(&file)?;\n        self.check_journal",
        "self.check_journal",
    ),
    (
        "the sync of a directory",
        "src/node/directory.rs",
        "self.step(self.disk.sync_folder(parent(name)))?;\n        self.check()",
        "self.check()",
    ),
    (
        "the checksum test of a block",
        "src/array/block.rs",
        "block[PAYLOAD..] == self.checksum(row, block)",
        "true",
    ),
    (
        "the quorum rule",
        "src/array/assemble.rs",
        "access == Access::Write && !has_majority",
        "false",
    ),
    (
        "the survey before a node is erased",
        "src/repair/replace.rs",
        "recruit.must_be_erased_for(member) && !self.fresh_health().is_self_contained()",
        "false",
    ),
    (
        "the gap that a lost page leaves",
        "src/index/mending.rs",
        "gaps.add(keys, source);\n    }\n    for key",
        "}\n    for key",
    ),
    (
        "the hold on the segment of a lost page",
        "src/index/checkpoint.rs",
        " && !gaps.holds(entry.segment.id)",
        "",
    ),
]


def failure(copy: Path) -> str | None:
    """What the simulator says about the code in `copy`, or None if it passes."""
    command = ["cargo", "test", "--locked", "--lib", "--", "sim::seeds", "sim::last_copies"]
    env = {**os.environ, "REGENFS_SIM_SEEDS": "0..63", "RUST_BACKTRACE": "0"}
    # Apart from the project's own, where cargo would take a mutant for a fresh build.
    env["CARGO_TARGET_DIR"] = str(PROJECT / "target" / "mutants")
    run = subprocess.run(command, cwd=copy, env=env, capture_output=True, text=True, check=False)
    if run.returncode == 0:
        return None
    found = re.search(r"thread '(\S+)'.* panicked at .*\n(.*)", run.stdout)
    if not found:
        sys.exit(run.stderr)
    seed = re.search(r"replay with (\S+)", run.stdout)
    return f"{found[2][:90]} ({seed[1] if seed else found[1]})"


def main() -> int:
    surprises = 0
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder) / "regenfs"
        shutil.copytree(PROJECT, copy, ignore=shutil.ignore_patterns("target", ".git", "disks", "mnt"))
        for name, file, old, new in MUTANTS:
            source = (copy / file).read_text()
            if source.count(old) != 1:
                sys.exit(f"{file} has changed; update the mutant for {name}")
            (copy / file).write_text(source.replace(old, new))
            caught = failure(copy)
            (copy / file).write_text(source)
            print(f"without {name}: {caught or 'all seeds pass'}", flush=True)
            surprises += (caught is None) != (old == new)
    return 1 if surprises else 0


if __name__ == "__main__":
    sys.exit(main())
