"""Deletion vectors, as Polars and delta-rs read them."""

import json
import random
import time

import polars as pl
from deltalake import DeltaTable
from servers import Cluster


class Merges:
    """Delivers changes to `out.t`, which has vectors, and knows what it must hold."""

    def __init__(self, project, vectors="true", **output):
        self.project, self.rows, self.batches = project, {}, 0
        self.folder = project.folder / "warehouse/out/t"
        self.declare(vectors, **output)

    def declare(self, vectors, **output):
        table = {"merge_columns": "id", "sequence_by": "n", "properties": {"delta.enableDeletionVectors": vectors}}
        below = {"merge_columns": "kind"}
        self.project.declare(
            entities={"raw.a": {"csv": "in"}, "out.t": table | output, "out.sums": below},
            pipes={
                "merge": {"output": "out.t", "sql": "from raw.a", "incremental": True, "delete_when": "x < 0"},
                "sums": {
                    "output": "out.sums",
                    "sql": "select kind, sum(x) as x from out.t group by 1",
                    "incremental": "all",
                },
            },
        )

    def deliver(self, changes):
        """A negative value deletes its key."""
        self.batches += 1
        lines = (f"{key},a b%{key % 3},{x},{self.batches}\n" for key, x in changes.items())
        self.project.put(f"in/{self.batches}.csv", "id,kind,x,n\n" + "".join(lines))
        self.rows = {key: x for key, x in (self.rows | changes).items() if x >= 0}

    def run(self, *flags):
        report = self.project.ask("run", *flags)
        self.check()
        return report["pipes"]

    def check(self):
        assert dict(pl.read_delta(self.folder).select("id", "x").rows()) == self.rows
        assert self.project.column("select count(*) from out.t") == [len(self.rows)]
        sums = {f"a b%{kind}": sum(x for key, x in self.rows.items() if key % 3 == kind) for kind in range(3)}
        assert dict(self.project.rows("out.sums")) == sums

    def vectors(self):
        return sorted(self.folder.glob("deletion_vector_*.bin"))

    def last_commit(self):
        return [json.loads(line) for line in max(self.folder.glob("_delta_log/*.json")).read_text().splitlines()]


def test_a_merge_marks_rows_and_maintain_folds_the_marks_away(project):
    merges = Merges(project, "false", partition_columns="kind")
    merges.deliver(dict.fromkeys(range(3000), 1))
    merges.run()
    merges.declare("true", partition_columns="kind")
    merges.deliver({5: 2, 1500: -1, 3000: 7})
    merge, sums = merges.run()
    assert (merge["rows_deleted"], sums["strategy"], len(merges.vectors())) == (1, "deltas", 1)
    assert sums["rows_read"] < 20
    assert "deletionVectors" in DeltaTable(merges.folder).protocol().reader_features
    merges.deliver({5: 3, 8: -1, 1500: 4})
    merges.run()

    merges.deliver({key: 9 for key in range(1, 2400, 3)})
    merges.run()
    marked = [action["add"] for action in merges.last_commit() if action.get("add", {}).get("deletionVector")]
    assert marked == [], "a file that is mostly deleted is written again"
    project.ask("maintain", "--retain", "0s")
    # The old files go once the pipe below has moved past them.
    merges.deliver({4000: 1})
    merges.run()
    project.ask("maintain", "--retain", "0s")
    merges.check()
    assert merges.vectors() == [] and DeltaTable(merges.folder).count() == len(merges.rows)


def test_marks_survive_kills_races_and_the_cluster(project, tmp_path):
    merges = Merges(project, export={"parquet": "t.parquet"})
    chance = random.Random(22)
    merges.deliver(dict.fromkeys(range(3000), 1))
    began = time.monotonic()
    merges.run()
    seconds = time.monotonic() - began
    for turn in range(8):
        merges.deliver({key: chance.randrange(-3, 9) for key in chance.sample(range(3100), 20)})
        with project.start("run") as first, project.start("run") as second:
            if turn % 2:
                time.sleep(chance.uniform(0, seconds))
                first.kill()
                second.kill()
        merges.run()
    merges.deliver({1: 5, 2: -1})
    with Cluster(project.program, tmp_path) as cluster:
        cluster.add_executors(1)
        assert "deletion vectors" in str(merges.run("--cluster", cluster.url)[0]["warnings"])
    assert dict(pl.read_parquet(project.folder / "t.parquet").select("id", "x").rows()) == merges.rows


def test_a_damaged_vector_is_an_error(project):
    merges = Merges(project)
    for changes in dict.fromkeys(range(100), 1), {5: 2}:
        merges.deliver(changes)
        merges.run()
    [vector] = merges.vectors()
    vector.write_bytes(vector.read_bytes()[:-5] + b"\xff" * 5)
    assert "is damaged" in project.refusal("sql", "select sum(x) from out.t")
