"""Run the medallion job in one process, and on a scheduler and two executors of one core each, and compare.

usage: cluster.py DIR [RUNS]
"""

import contextlib
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path

from measure import build, median
from run import figures, prepared, run


@contextlib.contextmanager
def cluster(program: Path, data: Path) -> Iterator[tuple[str, list[int]]]:
    """The cluster's URL, and the ids of its processes, the scheduler first."""
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    executor = ["executor", "--scheduler", address, "--cores", "1", "--memory-limit", "4GiB"]
    with contextlib.ExitStack() as stack, (data / "cluster.log").open("w") as log:
        ids = []
        for args in ["scheduler", "--listen", address], executor, executor:
            process = stack.enter_context(subprocess.Popen([program, "cluster", *args], cwd=data, stderr=log))
            stack.callback(process.terminate)
            ids.append(process.pid)
            time.sleep(0.5)
        yield f"df://{address}", ids


def peak_megabytes(process: int) -> float:
    [line] = [line for line in Path(f"/proc/{process}/status").read_text().splitlines() if line.startswith("VmHWM")]
    return int(line.split()[1]) / 1e3


def main(folder: Path, runs: int) -> None:
    program = build("bench", "medallion")
    for scale, turns in (1, runs), (10, 1):
        data, answers = prepared(folder, scale), set()
        with cluster(program, data) as (url, ids):
            for place, flags in ("alone", []), ("cluster", ["--cluster", url]):
                steps = ["load", "next"]
                costs = [[run("kindling", step, data, program, *flags) for step in steps] for _ in range(turns)]
                load, following = (median(step) for step in zip(*costs, strict=True))
                print(f"scale {scale:2} {place:8} load {load}   next {following}", flush=True)
                answers.add(figures(data))
            print("scheduler and executors:", ", ".join(f"{peak_megabytes(process):.0f} MB" for process in ids))
        if len(answers) > 1:
            sys.exit(f"the tables differ: {answers}")


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve(), int(sys.argv[2]) if len(sys.argv) > 2 else 3)
