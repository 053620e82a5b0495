"""Time small changes to large things.

usage: incremental.py DIR [RUNS]      (needs: pip install -r benches/requirements.txt)
"""

import json
import random
import shutil
import subprocess
import sys
from collections.abc import Iterable
from pathlib import Path

from measure import Cost, build, median, spread, timed

HEADER = "id,account,amount,note\n"
MAKE_ROWS = """
import duckdb, sys
duckdb.sql("set enable_progress_bar = false")
duckdb.sql(f'''copy (select range as id, hash(range) % 100000 as account, (hash(range, 1) % 100000) / 100 as amount,
    'note ' || hash(range, 2) % 1000 as note from range({sys.argv[1]})) to '{sys.argv[2]}' ''')
"""


def fresh(folder: Path) -> Path:
    shutil.rmtree(folder, ignore_errors=True)
    (folder / "landing").mkdir(parents=True)
    return folder


def deliver(folder: Path, name: str, ids: Iterable[int]) -> None:
    (folder / "landing" / f"{name}.csv").write_text(HEADER + "".join(f"{key},1,1.25,{name}\n" for key in ids))


def nothing_new(program: Path, folder: Path, runs: int) -> Cost:
    for day in range(10):
        for file in range(day * 1000, day * 1000 + 1000):
            deliver(folder, f"file-{file}", [file])
        timed([program], folder)
    return median(timed([program], folder) for _ in range(runs))


def merges(program: Path, folder: Path, rows: int, vectors: str, runs: int) -> tuple[list[Cost], list[Cost]]:
    """The cost of merging 100 keys that lie together, and 100 from all over the table."""
    table = {"properties": {"delta.enableDeletionVectors": vectors}}
    (folder / "settings.yaml").write_text(json.dumps({"kindling": {"entities": {"silver.events": table}}}))
    # In a process of its own, since a child starts with the memory of its parent.
    subprocess.run([sys.executable, "-c", MAKE_ROWS, str(rows), folder / "landing/all.csv"], check=True)
    timed([program], folder)
    chance, together, scattered = random.Random(1), [], []
    for run in range(runs):
        start = chance.randrange(rows - 10_000)
        deliver(folder, f"together-{run}", chance.sample(range(start, start + 10_000), 100))
        together.append(timed([program], folder))
    for run in range(runs):
        deliver(folder, f"scattered-{run}", chance.sample(range(rows), 100))
        scattered.append(timed([program], folder))
    return together, scattered


def main(folder: Path, runs: int) -> None:
    program = build("bench", "keyed")
    print(f"10,000 files read, nothing new     {nothing_new(program, fresh(folder / 'files'), runs)}")
    for vectors in "false", "true":
        small, large = (
            merges(program, fresh(folder / "keyed"), rows, vectors, runs) for rows in (5_000_000, 50_000_000)
        )
        for name, few, many in zip(("together", "scattered"), small, large, strict=True):
            costs = f"5M rows {median(few)} {spread(few)}   50M rows {median(many)} {spread(many)}"
            print(
                f"100 keys {name:9}, vectors {vectors:5}  {costs}   {median(many).seconds / median(few).seconds:.2f}x the time"
            )


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve(), int(sys.argv[2]) if len(sys.argv) > 2 else 5)
