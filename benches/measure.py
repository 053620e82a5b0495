"""Builds programs, and times whole processes."""

import json
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parent.parent
# One build of the library serves every benchmark.
EVERYTHING = ["--workspace", "--all-features"]


@dataclass(frozen=True)
class Cost:
    seconds: float
    megabytes: float

    def __str__(self) -> str:
        return f"{self.seconds:7.2f} s {self.megabytes:6.0f} MB"


def build(kind: str, name: str) -> Path:
    """Build the bench or example `name` in release mode, and give its program."""
    command = ["cargo", "build", "--release", *EVERYTHING, f"--{kind}", name, "--message-format", "json"]
    lines = subprocess.run(command, cwd=CHECKOUT, check=True, stdout=subprocess.PIPE, text=True).stdout.splitlines()
    return Path([message["executable"] for message in map(json.loads, lines) if message.get("executable")][-1])


def timed(command: Sequence[str | Path], folder: Path) -> Cost:
    """The wall time and the peak resident memory of `command`, which must succeed."""
    # What an earlier process left unsynced must not be charged to this one.
    os.sync()
    with (folder / "last.log").open("w+") as log:
        started = time.perf_counter()
        process = subprocess.Popen(command, cwd=folder, stdout=log, stderr=log)
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - started
        if status != 0:
            log.seek(0)
            sys.exit(f"{command} failed:\n{log.read()}")
    return Cost(seconds, usage.ru_maxrss / 1e3)


def median(costs: Iterable[Cost]) -> Cost:
    costs = list(costs)
    return Cost(statistics.median(c.seconds for c in costs), statistics.median(c.megabytes for c in costs))


def spread(costs: Sequence[Cost]) -> str:
    return f"({min(cost.seconds for cost in costs):.2f} to {max(cost.seconds for cost in costs):.2f} s)"


def megabytes(folder: Path) -> float:
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file()) / 1e6


def python(script: str, *args: str | Path) -> list[str | Path]:
    return [sys.executable, CHECKOUT / "benches" / script, *args]
