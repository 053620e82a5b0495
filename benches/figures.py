"""Print what a medallion warehouse holds, whichever tool wrote it.

usage: figures.py WAREHOUSE
"""

import sys
from pathlib import Path

import duckdb
from deltalake import DeltaTable


def total(table: Path, aggregates: str) -> str:
    [row] = duckdb.execute(f"select {aggregates} from read_parquet({DeltaTable(table).file_uris()})").fetchall()
    return " ".join(map(str, row))


def main(warehouse: Path) -> None:
    duckdb.sql("set enable_progress_bar = false")
    places = ["quarantine/silver_lines/bronze_lines", "silver/lines_quarantine"]
    [quarantine] = [warehouse / place for place in places if (warehouse / place).exists()]
    checksum = "bit_xor(hash(l_orderkey, l_linenumber, l_comment, l_shipdate, o_custkey, revenue))"
    print(
        f"bronze {total(warehouse / 'bronze/lines', 'count(*)')},",
        f"silver {total(warehouse / 'silver/lines', f'count(*), {checksum}')},",
        f"quarantined {total(quarantine, 'count(*)')},",
        f"gold {total(warehouse / 'gold/revenue', 'count(*), sum(revenue)')}",
    )


if __name__ == "__main__":
    main(Path(sys.argv[1]))
