"""The medallion benchmark written by hand for the tools that a user would pick instead.

usage: peers.py {polars|duckdb|duckdb-native|spark|spark-eager} {load|next} DATA WAREHOUSE
(needs: pip install polars duckdb deltalake pyarrow pyspark; Spark needs Java 17)

Spark writes plain Parquet, since its Delta jars are not on PyPI. That favours Spark, and it has no `next`.
`spark-eager` counts each rule's failures in a job of its own, as check libraries for Spark commonly do.
"""

import os
import sys
import uuid
from collections.abc import Callable
from datetime import UTC, datetime
from typing import Any

MONEY = "decimal(15,2)"
COLUMNS = {
    "l_orderkey": "bigint", "l_partkey": "bigint", "l_suppkey": "bigint", "l_linenumber": "int",
    "l_quantity": MONEY, "l_extendedprice": MONEY, "l_discount": MONEY, "l_tax": MONEY,
    "l_returnflag": "string", "l_linestatus": "string",
    "l_shipdate": "date", "l_commitdate": "date", "l_receiptdate": "date",
    "l_shipinstruct": "string", "l_shipmode": "string", "l_comment": "string",
}  # fmt: skip
RULES = {
    "orderkey": "l_orderkey is not null",
    "partkey": "l_partkey is not null",
    "suppkey": "l_suppkey is not null",
    "quantity": "l_quantity between 1 and 50",
    "discount": "l_discount between 0 and 0.1",
    "price": "l_extendedprice >= 0",
    "shipmode": "l_shipmode in ('AIR', 'REG AIR', 'FOB', 'MAIL', 'RAIL', 'SHIP', 'TRUCK')",
    "returnflag": "regexp_like(l_returnflag, '^[ANR]$')",
    "comment": "length(l_comment) between 1 and 44",
    "received": "l_receiptdate >= l_shipdate",
}
PASSES = " and ".join(f"coalesce({rule}, false)" for rule in RULES.values())
FAILED = (
    "concat_ws(',', " + ", ".join(f"case when not ({rule}) then '{name}' end" for name, rule in RULES.items()) + ")"
)
SILVER = f"""
    select l.*, o_custkey, o_orderdate, cast(l_extendedprice * (1 - l_discount) as decimal(18,4)) as revenue
    from (select * from lines where {PASSES}) l join orders on l_orderkey = o_orderkey"""
GOLD = """
    select l_shipdate, l_shipmode, count(*) as lines, cast(sum(revenue) as decimal(28,4)) as revenue
    from silver group by l_shipdate, l_shipmode"""
SAME_KEY = "t.l_orderkey = s.l_orderkey and t.l_linenumber = s.l_linenumber"
RUN, NOW = str(uuid.uuid4()), datetime.now(UTC)


def upsert(path: str, rows: Any) -> None:
    from deltalake import DeltaTable

    merge = DeltaTable(path).merge(rows, SAME_KEY, source_alias="s", target_alias="t", streamed_exec=False)
    merge.when_matched_update_all().when_not_matched_insert_all().execute()


def run_polars(step: str, data: str, out: str) -> None:
    import polars as pl

    types: dict[str, Any] = {
        "bigint": pl.Int64,
        "int": pl.Int32,
        MONEY: pl.Decimal(15, 2),
        "string": pl.String,
        "date": pl.Date,
    }
    folder = "landing" if step == "load" else "next"
    lines = pl.scan_csv(f"{data}/{folder}/*.csv", schema={name: types[kind] for name, kind in COLUMNS.items()})
    lines.sink_delta(f"{out}/bronze/lines", mode="append")
    if step == "load":
        lines = pl.scan_delta(f"{out}/bronze/lines")
    rules = {name: pl.sql_expr(rule).fill_null(False) for name, rule in RULES.items()}
    passes = pl.all_horizontal(rules.values())
    failed = pl.concat_str(
        [pl.when(~ok).then(pl.lit(name)) for name, ok in rules.items()], separator=",", ignore_nulls=True
    )
    lines.filter(~passes).with_columns(_failed_rules=failed).sink_delta(f"{out}/silver/lines_quarantine", mode="append")
    orders = pl.scan_parquet(f"{data}/orders.parquet").select("o_orderkey", "o_custkey", "o_orderdate")
    silver = (
        lines.filter(passes)
        .join(orders, left_on="l_orderkey", right_on="o_orderkey")
        .with_columns(
            revenue=(pl.col("l_extendedprice").cast(pl.Decimal(18, 4)) * (1 - pl.col("l_discount"))).cast(
                pl.Decimal(18, 4)
            ),
            _silver_lineage=pl.struct(
                pipe=pl.lit("clean_lines"),
                package=pl.lit("bench"),
                version=pl.lit("1"),
                timestamp=pl.lit(NOW),
                run_id=pl.lit(RUN),
            ),
        )
    )
    if step == "load":
        silver.sink_delta(f"{out}/silver/lines")
    else:
        upsert(f"{out}/silver/lines", silver.collect().to_arrow())
    groups = pl.scan_delta(f"{out}/silver/lines").group_by("l_shipdate", "l_shipmode")
    gold = groups.agg(lines=pl.len().cast(pl.Int64), revenue=pl.col("revenue").sum().cast(pl.Decimal(28, 4)))
    gold.sink_delta(f"{out}/gold/revenue", mode="overwrite")


def run_duckdb(step: str, data: str, out: str) -> None:
    import duckdb
    from deltalake import DeltaTable, write_deltalake

    db = duckdb.connect()
    db.sql("set preserve_insertion_order = false")
    db.sql("create macro regexp_like(text, pattern) as regexp_matches(text, pattern)")

    def rows(sql: str) -> Any:
        return db.sql(sql).to_arrow_reader(122_880)

    def scan(table: str) -> str:
        return f"from read_parquet({DeltaTable(f'{out}/{table}').file_uris()})"

    csv = f"from read_csv('{data}/{'landing' if step == 'load' else 'next'}/*.csv', header = true, columns = {COLUMNS})"
    write_deltalake(f"{out}/bronze/lines", rows(csv), mode="append")
    db.sql(f"create view lines as {scan('bronze/lines') if step == 'load' else csv}")
    db.sql(f"create view orders as from '{data}/orders.parquet'")
    bad = f"select *, {FAILED} as _failed_rules from lines where not ({PASSES})"
    write_deltalake(f"{out}/silver/lines_quarantine", rows(bad), mode="append")
    lineage = (
        f"{{pipe: 'clean_lines', package: 'bench', version: '1', timestamp: timestamptz '{NOW}', run_id: '{RUN}'}}"
    )
    silver = rows(f"select *, {lineage} as _silver_lineage from ({SILVER})")
    if step == "load":
        write_deltalake(f"{out}/silver/lines", silver)
    else:
        upsert(f"{out}/silver/lines", silver.read_all())
    db.sql(f"create view silver as {scan('silver/lines')}")
    write_deltalake(f"{out}/gold/revenue", rows(GOLD), mode="overwrite")


def run_duckdb_native(step: str, data: str, out: str) -> None:
    """DuckDB with its tables in its own file, and no Delta."""
    import duckdb

    os.makedirs(out, exist_ok=True)
    with duckdb.connect(f"{out}/tables.duckdb") as db:
        db.sql("create or replace macro regexp_like(text, pattern) as regexp_matches(text, pattern)")
        db.sql(f"create temp view orders as from '{data}/orders.parquet'")
        csv = f"from read_csv('{data}/{'landing' if step == 'load' else 'next'}/*.csv', header = true, columns = {COLUMNS})"
        bad = f"select *, {FAILED} as _failed_rules from lines where not ({PASSES})"
        lineage = (
            f"{{pipe: 'clean_lines', package: 'bench', version: '1', timestamp: timestamptz '{NOW}', run_id: '{RUN}'}}"
        )
        silver = f"select *, {lineage} as _silver_lineage from ({SILVER})"
        if step == "load":
            db.sql(f"create table bronze as {csv}; create temp view lines as from bronze")
            db.sql(f"create table quarantine as {bad}; create table silver as {silver}")
        else:
            db.sql(f"create temp table lines as {csv}; insert into bronze from lines; insert into quarantine {bad}")
            db.sql(
                f"merge into silver t using ({silver}) s on {SAME_KEY} when matched then update when not matched then insert"
            )
        db.sql(f"create or replace table gold as {GOLD}")


def run_spark(step: str, data: str, out: str, eager: bool = False) -> None:
    from pyspark.sql import SparkSession

    if step != "load":
        sys.exit("Spark has no `next` here: a merge needs its Delta jars")
    os.environ["SPARK_LOCAL_IP"] = "127.0.0.1"
    settings = {"spark.driver.memory": "8g", "spark.sql.shuffle.partitions": "4", "spark.ui.enabled": "false"}
    spark = SparkSession.builder.master("local[*]").config(map=settings).getOrCreate()
    schema = ", ".join(f"{name} {kind}" for name, kind in COLUMNS.items())
    spark.read.csv(f"{data}/landing", header=True, schema=schema).write.parquet(f"{out}/bronze/lines")
    spark.read.parquet(f"{out}/bronze/lines").createTempView("lines")
    spark.read.parquet(f"{data}/orders.parquet").createTempView("orders")
    if eager:
        for rule in RULES.values():
            spark.table("lines").filter(f"not ({rule})").count()
    bad = f"select *, {FAILED} as _failed_rules from lines where not ({PASSES})"
    spark.sql(bad).write.parquet(f"{out}/silver/lines_quarantine")
    lineage = f"named_struct('pipe', 'clean_lines', 'package', 'bench', 'version', '1', 'timestamp', now(), 'run_id', '{RUN}')"
    spark.sql(f"select *, {lineage} as _silver_lineage from ({SILVER})").write.parquet(f"{out}/silver/lines")
    spark.read.parquet(f"{out}/silver/lines").createTempView("silver")
    spark.sql(GOLD).write.parquet(f"{out}/gold/revenue")


PEERS: dict[str, Callable[[str, str, str], None]] = {
    "polars": run_polars,
    "duckdb": run_duckdb,
    "duckdb-native": run_duckdb_native,
    "spark": run_spark,
    "spark-eager": lambda step, data, out: run_spark(step, data, out, eager=True),
}

if __name__ == "__main__":
    PEERS[sys.argv[1]](*sys.argv[2:5])
