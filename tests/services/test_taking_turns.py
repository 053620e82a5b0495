"""Python's deltalake and Kindling take turns on one table. After each turn every reader finds the same rows."""

import math
import operator
import os
import random
from datetime import UTC, date, datetime
from decimal import Decimal

import duckdb
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest
from deltalake import DeltaTable, PostCommitHookProperties, write_deltalake
from project import Project

SEEDS = range(int(os.environ.get("KINDLING_SEEDS", "4")))
TURNS = 12

# Each column's type, its type in SQL, and the values that it takes besides null.
COLUMNS = {
    "word": (pa.string(), "varchar", ["a b", "a+b", "a%20b", "50%", "x=y/z", "é😀", "a:b#c?", "[x]", " ", "z" * 70]),
    "day": (pa.date32(), "date", [date(1, 1, 1), date(1969, 12, 31), date(2024, 2, 29), date(9999, 12, 31)]),
    "moment": (
        pa.timestamp("us", "UTC"),
        "timestamptz",
        [
            datetime(1969, 12, 31, 23, 59, 59, 999_500, UTC),
            datetime(2024, 1, 1, tzinfo=UTC),
            datetime(2024, 1, 1, 0, 0, 0, 1, UTC),
            datetime(9999, 12, 31, tzinfo=UTC),
        ],
    ),
    "flag": (pa.bool_(), "boolean", [True, False]),
    "price": (pa.decimal128(10, 2), "decimal(10, 2)", [Decimal("0.05"), Decimal("12.30"), Decimal("99999999.99")]),
    "large": (pa.int64(), "bigint", [-(2**63) + 1, 0, 2**53 + 1, 2**63 - 1]),
    "score": (pa.float64(), "double", [-1e300, 0.1, 2.5]),
    "wide": (pa.decimal128(38, 18), "decimal(38, 18)", [Decimal("0.5"), Decimal("1.25")]),
}
# Only Kindling's turns write these. Python's deltalake gives them bounds by which it then misses its own rows.
EXTREMES = {
    "moment": [datetime(9999, 12, 31, 23, 59, 59, 999_999, UTC)],
    "score": [math.inf, -math.inf, math.nan],
    "wide": [Decimal("1.000000000000000001"), Decimal("-" + "9" * 20 + "." + "9" * 18)],
}
SCHEMA = pa.schema([("id", pa.int64()), *((name, kind) for name, (kind, _, _) in COLUMNS.items())])
# Only `maintain` knows how much of the log the pipe still needs.
KEEP_LOG = {"post_commithook_properties": PostCommitHookProperties(cleanup_expired_logs=False)}
COMPARISONS = {"=": operator.eq, "<": operator.lt, ">=": operator.ge}


class SharedTable:
    """The table, and the rows that it should have, by id."""

    def __init__(self, folder, seed):
        self.project = Project(folder)
        self.path = folder / "warehouse/shared/t"
        self.chance = random.Random(seed)
        self.partitions = [["word"], ["day", "flag"], ["moment", "word"], ["price", "large"], []][seed % 5]
        self.has_extremes = seed % 2 == 1
        self.rows = {}
        self.deliveries = 0
        table = {"merge_columns": ["id"], "partition_columns": self.partitions}
        table["properties"] = {"delta.checkpointInterval": "3", "delta.logRetentionDuration": "interval 1 second"}
        self.project.declare(
            entities={"raw.t": {"parquet": "in"}, "shared.t": table},
            pipes={"merge": {"output": "shared.t", "sql": "select * from raw.t", "incremental": True}},
        )

    def new_rows(self, ids, extremes):
        def value(name):
            more = EXTREMES.get(name, []) if extremes and name not in self.partitions else []
            return self.chance.choice([None, *COLUMNS[name][2], *more])

        rows = [{"id": key} | {name: value(name) for name in COLUMNS} for key in ids]
        self.rows |= {row["id"]: row for row in rows}
        return pa.Table.from_pylist(rows, SCHEMA)

    def some_ids(self):
        return self.chance.sample(range(30), 6)

    def kindling_merges(self):
        self.deliveries += 1
        (self.project.folder / "in").mkdir(exist_ok=True)
        rows = self.new_rows(self.some_ids(), self.has_extremes)
        pq.write_table(rows, self.project.folder / f"in/{self.deliveries}.parquet")
        self.project.ask("run")

    def kindling_maintains(self):
        assert not any("warnings" in table for table in self.project.ask("maintain", "--retain", "0s"))

    def python_appends(self):
        first = max(self.rows, default=0) + 30
        write_deltalake(self.path, self.new_rows(range(first, first + 4), False), mode="append", **KEEP_LOG)

    def python_merges(self):
        merge = DeltaTable(self.path).merge(self.new_rows(self.some_ids(), False), "t.id = s.id", "s", "t", **KEEP_LOG)
        merge.when_matched_update_all().when_not_matched_insert_all().execute()

    def python_deletes(self):
        remainder = self.chance.randrange(5)
        DeltaTable(self.path).delete(f"id % 5 = {remainder}", **KEEP_LOG)
        self.rows = {key: row for key, row in self.rows.items() if key % 5 != remainder}

    def python_compacts(self):
        DeltaTable(self.path).optimize.compact(**KEEP_LOG)

    def python_checkpoints(self):
        DeltaTable(self.path).create_checkpoint()

    def check_whole(self):
        def ordered(rows):
            return repr(sorted(rows, key=lambda row: row["id"]))

        expected = pa.Table.from_pylist(list(self.rows.values()), SCHEMA)
        dataset = DeltaTable(self.path).to_pyarrow_dataset()
        assert ordered(dataset.to_table().cast(SCHEMA).to_pylist()) == ordered(expected.to_pylist())
        by_duckdb = duckdb.from_arrow(dataset).to_arrow_table().cast(SCHEMA)
        assert ordered(by_duckdb.to_pylist()) == ordered(expected.to_pylist())

        pq.write_table(expected, self.project.folder / "expected.parquet")
        other = Project(self.project.folder / "other")
        other.declare(entities={"a.expected": {"parquet": "../expected.parquet"}, "a.t": {"delta": str(self.path)}})
        assert other.ask("sql", "select * from a.t order by id") == other.ask(
            "sql", "select * from a.expected order by id"
        )

    def check_filters(self, was_rewritten):
        """Each column is compared with one of its values."""
        dataset = DeltaTable(self.path).to_pyarrow_dataset()
        queries = []
        expected = []
        for name, (kind, sql_type, values) in COLUMNS.items():
            value = self.chance.choice(values)
            symbol, compare = self.chance.choice(list(COMPARISONS.items()))
            known = {key: row[name] for key, row in self.rows.items() if row[name] is not None}
            # Arrow takes NaN for neither less nor greater. The others take it for the greatest.
            in_arrow = sorted(key for key, own in known.items() if compare(own, value))
            in_sql = sorted(key for key, own in known.items() if compare(math.inf if str(own) == "nan" else own, value))
            condition = f"{name} {symbol} cast('{value}' as {sql_type})"
            if not (was_rewritten and self.has_extremes and name in EXTREMES):
                found = pl.scan_delta(str(self.path)).filter(compare(pl.col(name), value)).collect()["id"]
                assert sorted(found) == in_sql, condition
                # Python's rewrites store text as views, which PyArrow cannot compare.
                if not (was_rewritten and name == "word"):
                    found = dataset.to_table(filter=compare(pc.field(name), pa.scalar(value, kind)))["id"]
                    assert sorted(found.to_pylist()) == in_arrow, condition
                    found = duckdb.from_arrow(dataset).filter(condition).select("id").fetchall()
                    assert sorted(key for (key,) in found) in (in_sql, in_arrow), condition
            queries.append(f"select '{name}' || id from shared.t where {condition}")
            expected += [f"{name}{key}" for key in in_sql]
        assert sorted(self.project.column(" union all ".join(queries))) == sorted(expected), queries


@pytest.mark.parametrize("seed", SEEDS)
def test_every_reader_finds_the_same_rows_after_each_turn(tmp_path, seed):
    table = SharedTable(tmp_path, seed)
    rewrites = [table.python_merges, table.python_deletes, table.python_compacts]
    others = [table.python_appends, table.python_checkpoints, table.kindling_maintains, table.kindling_merges]
    turns = [table.kindling_merges, table.kindling_merges]
    turns += table.chance.sample(2 * (rewrites + others), TURNS - len(turns))
    was_rewritten = False
    for turn in turns:
        print(turn.__name__)
        turn()
        was_rewritten |= turn in rewrites
        table.check_whole()
        table.check_filters(was_rewritten)
