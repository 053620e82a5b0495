"""Time a first copy of a PostgreSQL table to Delta, by Kindling and by its peers.

usage: first_copy.py DIR URL [RUNS]      (needs: pip install -r benches/requirements.txt)

URL is that of a database with `wal_level = logical`, in which the table `bench_orders` is made.
"""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path
from typing import Any

from measure import Cost, build, median, python, timed

ROWS = 5_000_000
TABLE = f"""
    create table bench_orders as
    select n::bigint as id, (random() * 1e6)::int as customer_id, (random() * 1e4)::numeric(12, 2) as amount,
        (array['new', 'paid', 'sent', 'returned'])[1 + n % 4] as status, md5(n::text) as reference,
        random() < 0.1 as is_gift, random() as score, date '2020-01-01' + n / 4000 as day,
        timestamptz '2020-01-01Z' + n * interval '21.123 seconds' as updated_at
    from generate_series(1, {ROWS}) n;
    alter table bench_orders add primary key (id)"""
# ConnectorX is the fastest backend of dlt. With `pyarrow` it takes three times as long.
PEERS = ["connectorx", "connectorx-parallel", "dlt"]


def copy_by_peer(peer: str, url: str) -> None:
    """Each peer imports only what it needs."""
    if peer.startswith("connectorx"):
        import connectorx
        from deltalake import write_deltalake

        parts: dict[str, Any] = {"partition_on": "id", "partition_num": 2} if peer.endswith("parallel") else {}
        write_deltalake(
            "out/orders", connectorx.read_sql(url, "select * from bench_orders", return_type="arrow", **parts)
        )
        return
    os.environ["RUNTIME__DLTHUB_TELEMETRY"] = "false"
    import dlt
    from dlt.sources.sql_database import sql_table

    credentials = "postgresql+psycopg2://" + url.partition("://")[2]
    table = sql_table(credentials, "bench_orders", backend="connectorx", backend_kwargs={"conn": url})
    destination = dlt.destinations.filesystem(str(Path("out").resolve()))
    dlt.pipeline("copy", pipelines_dir="out/state", destination=destination).run(table, table_format="delta")


def settings(url: str, has_changes: bool) -> str:
    source = {"postgres": {"url": url, "table": "bench_orders", "changes": has_changes}}
    pipe: dict[str, Any] = {"output": "silver.orders", "sql": "select * from raw.orders"}
    pipe |= {"incremental": True, "delete_when": "_deleted"} if has_changes else {"write": "replace"}
    entities = {"raw.orders": source, "silver.orders": {"merge_columns": "id"}}
    return json.dumps({"kindling": {"warehouse": "out", "entities": entities, "pipes": {"copy": pipe}}})


def main(folder: Path, url: str, runs: int) -> None:
    import psycopg
    from deltalake import DeltaTable

    with psycopg.connect(url, autocommit=True) as connection:
        if connection.execute("select to_regclass('bench_orders')").fetchone() == (None,):
            connection.execute(TABLE.encode())
            connection.execute("vacuum analyze bench_orders")
    folder.mkdir(parents=True, exist_ok=True)
    program = build("bin", "kindling")
    commands: dict[str, list[str | Path]] = {}
    for name in "table", "changes":
        (folder / f"{name}.yaml").write_text(settings(url, name == "changes"))
        commands[f"kindling-{name}"] = [program, "run", "--settings", f"{name}.yaml"]
    commands |= {peer: python("first_copy.py", peer, url) for peer in PEERS}
    costs: dict[str, list[Cost]] = {name: [] for name in commands}
    for _ in range(runs):
        for name, command in commands.items():
            shutil.rmtree(folder / "out", ignore_errors=True)
            costs[name].append(timed(command, folder))
            print(name, costs[name][-1], file=sys.stderr)
            [log] = (folder / "out").glob("**/*orders/_delta_log")
            assert DeltaTable(log.parent).to_pyarrow_dataset().count_rows() == ROWS
        subprocess.run(
            [program, "drop-slot", "copy", "--settings", "changes.yaml"], cwd=folder, check=True, capture_output=True
        )
    for name, all_costs in costs.items():
        seconds = [cost.seconds for cost in all_costs]
        print(f"{name:20} {median(all_costs)}   {min(seconds):.2f} to {max(seconds):.2f} s")


if __name__ == "__main__":
    if sys.argv[1] in PEERS:
        copy_by_peer(sys.argv[1], sys.argv[2])
    else:
        main(Path(sys.argv[1]).resolve(), sys.argv[2], int(sys.argv[3]) if sys.argv[3:] else 5)
