"""A folder with sources that change, and the program that runs there. Tables are read by delta-rs."""

import json
import subprocess
import time
from datetime import datetime
from pathlib import Path
from typing import Any

import pyarrow
from deltalake import DeltaTable, QueryBuilder, write_deltalake

from .model import FACT_COLUMNS, SHOP_COLUMNS, Row, Step


class Lake:
    def __init__(self, program: Path, root: Path, has_csv_facts: bool) -> None:
        self.program = program
        self.root = root
        self.has_csv_facts = has_csv_facts
        self.csv_files: list[list[Row]] = []

    def change(self, step: Step) -> None:
        """Inserts, updates or deletes the rows of `step`, by the key in their first column."""
        if step.target == "facts" and self.has_csv_facts:
            self.change_files(step)
            return
        columns = SHOP_COLUMNS if step.target == "shops" else FACT_COLUMNS
        schema = pyarrow.schema({name: "int64" if ty == "i64" else "string" for name, ty in columns.items()})
        rows = pyarrow.Table.from_pylist([dict(zip(columns, row, strict=True)) for row in step.rows], schema)
        folder = self.root / str(step.target)
        if step.action == "insert":
            write_deltalake(folder, rows, mode="append")
            return
        key = next(iter(columns))
        merge = DeltaTable(folder).merge(rows, f"t.{key} = s.{key}", source_alias="s", target_alias="t")
        (merge.when_matched_update_all() if step.action == "update" else merge.when_matched_delete()).execute()

    def change_files(self, step: Step) -> None:
        before = [list(rows) for rows in self.csv_files]
        if step.action == "insert":
            self.csv_files.append(list(step.rows))
        else:
            new = {row[0]: row if step.action == "update" else None for row in step.rows}
            self.csv_files = [[kept for row in rows if (kept := new.get(row[0], row))] for rows in before]
        (self.root / "facts").mkdir(exist_ok=True)
        for at, rows in enumerate(self.csv_files):
            if before[at : at + 1] != [rows]:
                lines = [",".join("" if cell is None else str(cell) for cell in row) for row in [FACT_COLUMNS, *rows]]
                (self.root / f"facts/{at}.csv").write_text("\n".join(lines) + "\n")

    def vacuum(self, source: str) -> None:
        """As the owner of a source would, with no regard for its readers."""
        if source != "facts" or not self.has_csv_facts:
            table = DeltaTable(self.root / source)
            table.optimize.compact()
            table.vacuum(retention_hours=0, dry_run=False, enforce_retention_duration=False)

    def call(self, *args: str) -> dict[str, Any]:
        """The report of a command, with its exit status as `ok` and its errors as `said`."""
        command = [self.program, *args, "--format", "json"]
        done = subprocess.run(command, cwd=self.root, capture_output=True, text=True, timeout=300, check=False)
        report = json.loads(done.stdout or "{}")
        return (report if isinstance(report, dict) else {}) | {"ok": done.returncode == 0, "said": done.stderr}

    def kill_run(self, seconds: float) -> None:
        quiet = subprocess.DEVNULL
        with subprocess.Popen([self.program, "run"], cwd=self.root, stdout=quiet, stderr=quiet) as run:
            time.sleep(seconds)
            run.kill()

    def rows(self, warehouse: str, table: str) -> list[str]:
        """The current rows, without the columns that start with `_`."""
        # Unlike `to_pyarrow_table`, a query applies deletion vectors.
        query = QueryBuilder().register("t", DeltaTable(self.root / warehouse / "out" / table))
        rows = pyarrow.table(query.execute("select * from t").read_all()).to_pylist()
        return sorted(visible(row) for row in rows if row.get("_is_current", True))

    def open_rows(self, warehouse: str, table: str) -> list[str]:
        """The rows of the table's quarantines that its manifest has not closed."""
        folder = self.root / warehouse / "out" / table
        number = DeltaTable(folder).transaction_version("kindling")
        state = json.loads((folder / f"_kindling/{number:020}.json").read_text())["quarantine"]
        found = []
        for log in (self.root / warehouse / f"quarantine/out_{table}").glob("*/_delta_log"):
            name = log.parent.name
            since = datetime.fromisoformat(state["reopened"].get(name, state["open_since"]))
            rows = DeltaTable(log.parent).to_pyarrow_table().to_pylist()
            found += [
                f"{name} {row['_failed_rules']} {visible(row)}" for row in rows if row["_quarantined_at"] >= since
            ]
        return sorted(found)


def visible(row: dict[str, Any]) -> str:
    return repr(sorted((name, cell) for name, cell in row.items() if not name.startswith("_") and cell is not None))
