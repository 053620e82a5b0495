"""Runs cases on Kindling, each as a pipe, and reads the Delta tables that it wrote with another reader."""

import json
import re
import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path

import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq
from deltalake import DeltaTable
from deltalake.exceptions import DeltaError

from .results import Answer, Failure, Result
from .tables import SCHEMA, Case

TIMEOUT_SECONDS = 300
BUG = re.compile(r"panic|internal error", re.IGNORECASE)
# The pipes follow on this line of settings.yaml, one to a line, so that the line of an error identifies its pipe.
FIRST_PIPE_LINE = 4


class Kindling:
    def __init__(self, program: Path) -> None:
        self._program = program.resolve()

    def run(self, cases: Sequence[Case]) -> list[Result]:
        """A mistake in one pipe calls off the whole run, so this runs the rest again until each has a result."""
        results: dict[int, Result] = {}
        while pending := [at for at in range(len(cases)) if at not in results]:
            found = self._run_once([cases[at] for at in pending])
            results |= {pending[at]: result for at, result in found.items()}
        return [results[at] for at in range(len(cases))]

    def _run_once(self, cases: Sequence[Case]) -> dict[int, Result]:
        """The results of at least one case, by index."""
        with tempfile.TemporaryDirectory(prefix="kindling-oracle-") as folder:
            found = self._run_in(Path(folder), cases)
        if not isinstance(found, Failure):
            return found
        if len(cases) == 1:
            return {0: found}
        # Nothing says which pipe ended the program, so each half runs alone.
        half = len(cases) // 2
        return dict(enumerate(self.run(cases[:half]) + self.run(cases[half:])))

    def _run_in(self, root: Path, cases: Sequence[Case]) -> dict[int, Result] | Failure:
        write_project(root, cases)
        command = [str(self._program), "run", "--format", "json", "--on-error", "continue"]
        try:
            done = subprocess.run(
                command, check=False, cwd=root, capture_output=True, text=True, timeout=TIMEOUT_SECONDS
            )
        except subprocess.TimeoutExpired:
            return Failure(f"no result in {TIMEOUT_SECONDS} seconds", is_bug=True)
        crash = Failure(f"exit status {done.returncode}: {done.stderr.strip()[-600:]}", is_bug=True)
        try:
            report = json.loads(done.stdout)
        except json.JSONDecodeError:
            return crash
        found: dict[int, Result] = {}
        for pipe in report["pipes"]:
            at = int(pipe["id"].removeprefix("q"))
            if pipe["status"] == "succeeded":
                found[at] = read_table(root / "warehouse" / "result" / pipe["id"])
            elif pipe["status"] == "failed":
                found[at] = failure(pipe["message"])
        for line, message in re.findall(
            r"settings\.yaml(?:: line |:)(\d+)(?::\d+)?: (.*)", report.get("message") or ""
        ):
            if 0 <= int(line) - FIRST_PIPE_LINE < len(cases):
                found[int(line) - FIRST_PIPE_LINE] = failure(message)
        return found or crash


def failure(message: str) -> Failure:
    return Failure(message, is_bug=BUG.search(message) is not None)


def write_project(root: Path, cases: Sequence[Case]) -> None:
    """Writes settings.yaml and its sources. Each distinct set of tables has a schema of its own."""
    table_sets = list(dict.fromkeys(case.tables for case in cases))
    entities = {}
    for number, tables in enumerate(table_sets):
        for table in tables:
            entity = f"{SCHEMA}{number}.{table.name}"
            pq.write_table(table.arrow(), root / f"{entity}.parquet")
            entities[entity] = {"parquet": f"{entity}.parquet", "columns": table.declared()}
    lines = ["kindling:", f"  entities: {json.dumps(entities)}", "  pipes:"]
    for at, case in enumerate(cases):
        sql = case.query.sql().replace(f" {SCHEMA}.", f" {SCHEMA}{table_sets.index(case.tables)}.")
        lines.append(f"    q{at}: {json.dumps({'output': f'result.q{at}', 'sql': sql}, ensure_ascii=False)}")
    (root / "settings.yaml").write_text("\n".join(lines) + "\n", encoding="utf-8")


def read_table(folder: Path) -> Result:
    try:
        table = DeltaTable(folder)
        # The table's own dataset makes Python dates of the statistics, which fails outside the years 1 to 9999.
        files = ds.dataset(table.file_uris(), schema=pa.schema(table.schema().to_arrow()))
        return Answer.from_arrow(files.to_table(use_threads=False))
    except (DeltaError, pa.ArrowException, OSError) as error:
        return Failure(f"another reader cannot read the table: {error}", is_bug=True)
