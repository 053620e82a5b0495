"""Time `incremental = all` on facts that are joined to two dimensions and grouped.

usage: follow.py DIR [RUNS]      (needs: pip install -r benches/requirements.txt)
"""

import json
import shutil
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import duckdb
from deltalake import DeltaTable, write_deltalake
from measure import build

ROWS_A_DAY = 100_000
CUSTOMERS = 100_000
PRODUCTS = 10_000
SETTINGS = """
kindling:
  entities:
    raw.facts: { delta: facts }
    raw.customers: { delta: customers }
    raw.products: { delta: products }
    gold.sales: { merge_columns: [region, category] }
  pipes:
    sales:
      output: gold.sales
      incremental: all
      sql: >
        select region, category, count(*) as sales, sum(amount) as total, avg(quantity) as quantity
        from raw.facts join raw.customers using (customer) join raw.products using (product) group by all
"""


def append(folder: Path, query: str) -> None:
    rows: Any = duckdb.sql(query)
    write_deltalake(folder, rows.to_arrow_table(), mode="append")


def facts(first: int, rows: int) -> str:
    return f"""select range as id, (hash(range) % {CUSTOMERS})::bigint as customer,
        (hash(range, 1) % {PRODUCTS})::bigint as product, (1 + hash(range, 2) % 9)::bigint as quantity,
        (hash(range, 3) % 100000 * 0.01)::decimal(12, 2) as amount from range({first}, {first + rows})"""


def measure(program: Path, folder: Path, rows: int, runs: int) -> dict[str, tuple[float, str]]:
    """The median time of a run after each kind of change, and its strategy. Each day's facts are one file."""
    shutil.rmtree(folder, ignore_errors=True)
    for first in range(0, rows, ROWS_A_DAY):
        append(folder / "facts", facts(first, ROWS_A_DAY))
    append(folder / "customers", f"select range as customer, 'r' || range % 50 as region from range({CUSTOMERS})")
    append(folder / "products", f"select range as product, 'c' || range % 40 as category from range({PRODUCTS})")
    (folder / "settings.yaml").write_text(SETTINGS)

    def run(*flags: str) -> tuple[float, str]:
        began = time.perf_counter()
        done = subprocess.run([program, "run", *flags, "--format", "json"], cwd=folder, capture_output=True, check=True)
        return time.perf_counter() - began, json.loads(done.stdout)["pipes"][0]["strategy"]

    def after(change: Callable[[int], object], *flags: str) -> tuple[float, str]:
        results = []
        for number in range(runs):
            change(number)
            results.append(run(*flags))
        return statistics.median(seconds for seconds, _ in results), results[-1][1]

    def update(table: str, where: str, **values: str) -> object:
        return DeltaTable(folder / table).update(predicate=where, updates=values)

    run()
    recent = f"id >= {rows - ROWS_A_DAY} and id < {rows} and id % 100 = "
    return {
        "a refresh": after(lambda _: None, "--full-refresh"),
        "1,000 new facts": after(lambda at: append(folder / "facts", facts(rows + at * 1000, 1000))),
        "1,000 changed recent facts": after(lambda at: update("facts", f"{recent}{at}", quantity="quantity + 1")),
        "10 changed customers": after(lambda at: update("customers", f"customer % 10000 = {at}", region="'moved'")),
    }


def main(folder: Path, runs: int) -> None:
    program = build("bin", "kindling")
    small, large = (measure(program, folder / "follow", rows, runs) for rows in (5_000_000, 50_000_000))
    for name, (seconds, strategy) in large.items():
        ratios = f"{seconds / small[name][0]:.2f}x that at 5M, {seconds / large['a refresh'][0]:.2f} of a refresh"
        print(f"{name:28} {strategy:7} 5M {small[name][0]:.3f} s   50M {seconds:.3f} s   {ratios}")


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve(), int(sys.argv[2]) if len(sys.argv) > 2 else 5)
