"""Print what a medallion warehouse holds, whichever tool wrote it.

usage: figures.py WAREHOUSE
"""

import sys
from pathlib import Path

import duckdb
from deltalake import DeltaTable, QueryBuilder

PLACES = {
    "bronze": ["bronze/lines"],
    "silver": ["silver/lines"],
    "quarantine": ["quarantine/silver_lines/bronze_lines", "silver/lines_quarantine"],
    "gold": ["gold/revenue"],
}
FIGURES = {
    "bronze": "count(*)",
    "silver": "count(*), bit_xor(hash(l_orderkey, l_linenumber, l_comment, l_shipdate, o_custkey, revenue))",
    "quarantine": "count(*)",
    "gold": "count(*), sum(revenue)",
}


def main(warehouse: Path) -> None:
    native = warehouse / "tables.duckdb"
    db = duckdb.connect(native, read_only=True) if native.exists() else duckdb.connect()
    db.sql("set enable_progress_bar = false")
    for name, figures in FIGURES.items():
        for folder in (warehouse / place for place in PLACES[name] if (warehouse / place).exists()):
            # A query applies deletion vectors.
            db.register(name, QueryBuilder().register("t", DeltaTable(folder)).execute("select * from t"))
        print(name, *db.sql(f"select {figures} from {name}").fetchall()[0], end="; ")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
