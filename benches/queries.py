"""Time TPC-H's queries and some of the shapes that marts have, each as a pipe, against DuckDB writing Parquet.

usage: queries.py DIR [--runs N] [--scale N] [--only NAME...]      (needs: pip install -r benches/requirements.txt)

Above scale 1, Kindling runs under `--memory-limit 2GiB`. The rows of the two are compared.
"""

import argparse
import json
import math
import os
import re
import shutil
import statistics
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

from measure import build, python, timed

TABLES = ["customer", "lineitem", "nation", "orders", "part", "partsupp", "region", "supplier"]
CRATE = "tpchgen@4.0.0"
# The values that the specification gives for validation.
PARAMETERS = {
    1: "90", 2: "15|BRASS|EUROPE", 3: "BUILDING|1995-03-15", 4: "1993-07-01", 5: "ASIA|1994-01-01",
    6: "1994-01-01|0.06|24", 7: "FRANCE|GERMANY", 8: "BRAZIL|AMERICA|ECONOMY ANODIZED STEEL", 9: "green",
    10: "1993-10-01", 11: "GERMANY|{fraction:.8f}", 12: "MAIL|SHIP|1994-01-01", 13: "special|requests",
    14: "1995-09-01", 15: "1996-01-01", 16: "Brand#45|MEDIUM POLISHED|49|14|23|45|19|3|36|9", 17: "Brand#23|MED BOX",
    18: "300", 19: "Brand#12|Brand#23|Brand#34|1|10|20", 20: "forest|1994-01-01|CANADA", 21: "SAUDI ARABIA",
    22: "13|31|23|29|30|18|17",
}  # fmt: skip
SHAPES = {
    "star": """
        select r_name, sn.n_name, p_mfgr, c_mktsegment, sum(l_extendedprice) as total
        from lineitem join orders on l_orderkey = o_orderkey join customer on o_custkey = c_custkey
            join supplier on l_suppkey = s_suppkey join part on l_partkey = p_partkey
            join nation cn on c_nationkey = cn.n_nationkey join region on cn.n_regionkey = r_regionkey
            join nation sn on s_nationkey = sn.n_nationkey
        where p_size < 6 and r_name = 'ASIA' group by all""",
    "correlated": """
        select o_custkey, o_orderkey from orders o
        where o_totalprice = (select max(o_totalprice) from orders p where p.o_custkey = o.o_custkey)""",
    "rollup": """
        select l_shipmode, l_returnflag, l_shipdate, sum(l_quantity) as quantity, count(*) as lines
        from lineitem group by rollup (l_shipmode, l_returnflag, l_shipdate)""",
    "cte_twice": """
        with yearly as (
            select o_custkey, extract(year from o_orderdate) as y, sum(l_extendedprice) as total
            from orders join lineitem on l_orderkey = o_orderkey group by all)
        select a.y, count(*) as growing from yearly a join yearly b on a.o_custkey = b.o_custkey and a.y = b.y + 1
        where a.total > b.total group by all""",
    "range_join": """
        select a.o_orderpriority, count(*) as repeats from orders a join orders b on a.o_custkey = b.o_custkey
            and b.o_orderdate > a.o_orderdate and b.o_orderdate <= a.o_orderdate + interval '30' day group by all""",
}


def tpch(scale: int) -> dict[str, str]:
    """The queries, from the source of the crate, which Cargo fetches."""
    subprocess.run(["cargo", "info", CRATE], check=True, capture_output=True, cwd="/")
    registry = Path(os.environ.get("CARGO_HOME", Path.home() / ".cargo")) / "registry/src"
    source = next(registry.glob(f"*/{CRATE.replace('@', '-')}/src/q_and_a/queries.rs")).read_text()
    queries = {}
    for number, text in re.findall(r'const Q(\d+): &str = r#"(.*?)"#', source, re.DOTALL):
        values = PARAMETERS[int(number)].format(fraction=0.0001 / scale).split("|")
        for at in range(len(values), 0, -1):
            text = text.replace(f":{at}", values[at - 1])
        # Query 15 makes a view, reads it and drops it.
        text = re.sub(r"create view (.*?) as(.*?);(.*?);.*", r"with \1 as (\2) \3", text, flags=re.DOTALL)
        queries[f"q{number}"] = text.replace(":s", "").replace("day (3)", "day").strip().removesuffix(";")
    return queries


def connect() -> Any:
    import duckdb

    db = duckdb.connect()
    for table in TABLES:
        db.sql(f"create view {table} as from '{table}.parquet'")
    return db


def compare(name: str) -> None:
    """Fails unless both have the same rows. Numbers may differ from their tenth digit on, as averages do."""
    from deltalake import DeltaTable

    files = DeltaTable(f"warehouse/out/{name}").file_uris()
    db = connect()
    wanted = db.sql("from 'duckdb.parquet' order by all").fetchall()
    found = db.sql(f"from read_parquet({files}) order by all").fetchall() if files else []
    for own, other in zip(found, wanted, strict=True):
        for a, b in zip(own, other, strict=True):
            assert a == b or math.isclose(a, b, rel_tol=1e-9, abs_tol=1e-6), f"{name}: {own} is not {other}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--runs", type=int, default=5)
    parser.add_argument("--scale", type=int, default=1)
    parser.add_argument("--only", nargs="+")
    args = parser.parse_args()
    folder, program = args.folder.resolve() / f"tpch-{args.scale}", build("bin", "kindling")
    if not (folder / "supplier.parquet").exists():
        generator = Path(sys.executable).with_name("tpchgen-cli")
        subprocess.run([generator, "parquet", "-s", str(args.scale), "--output-dir", folder], check=True)
    limit = ["--memory-limit", "2GiB"] * (args.scale > 1)
    totals = [0.0, 0.0]
    for name, query in (tpch(args.scale) | SHAPES).items():
        if args.only and name not in args.only:
            continue
        used = [table for table in TABLES if re.search(rf"\b{table}\b", query)]
        entities = {f"raw.{table}": {"parquet": f"{table}.parquet"} for table in used}
        names = ", ".join(f"{table} as (from raw.{table})" for table in used)
        rest = ", " + query.strip().removeprefix("with") if query.strip().startswith("with") else query
        pipe = {"output": f"out.{name}", "sql": f"with {names} {rest}"}
        (folder / "settings.yaml").write_text(json.dumps({"kindling": {"entities": entities, "pipes": {name: pipe}}}))
        own, peer = [], []
        for _ in range(args.runs):
            shutil.rmtree(folder / "warehouse", ignore_errors=True)
            own.append(timed([program, "run", *limit], folder))
            timed(python("queries.py", "duckdb", query), folder)
            # Python's start and the import of DuckDB are not counted.
            peer.append(float((folder / "last.log").read_text().split()[-1]))
        subprocess.run(python("queries.py", "compare", name), cwd=folder, check=True)
        seconds = [cost.seconds for cost in own]
        medians = statistics.median(seconds), statistics.median(peer)
        totals = [total + median * (name not in SHAPES) for total, median in zip(totals, medians, strict=True)]
        print(
            f"{name:10} {medians[0]:6.2f} s ({min(seconds):.2f} to {max(seconds):.2f}), {max(c.megabytes for c in own):5.0f} MB"
            f"   DuckDB {medians[1]:6.2f} s ({min(peer):.2f} to {max(peer):.2f})   {medians[0] / medians[1]:.2f}",
            flush=True,
        )
    if totals[1]:
        print(f"TPC-H      {totals[0]:6.2f} s   DuckDB {totals[1]:6.2f} s   {totals[0] / totals[1]:.2f}")


def run_duckdb(query: str) -> None:
    import duckdb

    duckdb.sql("select 1")
    began = time.perf_counter()
    connect().sql(f"copy ({query}) to 'duckdb.parquet'")
    print(time.perf_counter() - began)


if __name__ == "__main__":
    if sys.argv[1] == "duckdb":
        run_duckdb(sys.argv[2])
    elif sys.argv[1] == "compare":
        compare(sys.argv[2])
    else:
        main()
