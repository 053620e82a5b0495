"""Other engines read Kindling's tables, and find the figures that DuckDB finds in the raw flights."""

import polars as pl
from deltalake import DeltaTable
from support import run


def test_flights(tmp_path):
    pipe = run("flights", tmp_path)["pipes"][0]
    assert {check["name"]: check["rows_failed"] for check in pipe["checks"]} == {
        "not_null(dep_time)": 8_255,
        "not_null(arr_delay)": 1_175,
        "range(dep_delay)": 29,
        "matches(tailnum)": 4,
        "references(dest)": 7_602,
        "references(tailnum)": 50_094,
    }
    assert pipe["rows_written"] + pipe["rows_dropped"] + pipe["rows_quarantined"] == 336_776

    flights = pl.read_delta(str(tmp_path / "silver/flights"))
    assert (flights.height, flights["arr_delay"].sum(), flights["distance"].sum()) == (327_346, 2_257_174, 343_180_156)
    assert flights["_silver_lineage"].struct.field("pipe").unique().to_list() == ["clean_flights"]
    assert DeltaTable(tmp_path / "quarantine/silver_flights/raw_flights").to_pyarrow_dataset().count_rows() == 1_175

    delays = pl.read_delta(str(tmp_path / "gold/carrier_delays")).select("airline", "flights", "total_arr_delay")
    assert delays.height == 16
    assert {
        ("United Air Lines Inc.", 57_782, 205_589),
        ("ExpressJet Airlines Inc.", 51_108, 807_324),
        ("Alaska Airlines Inc.", 709, -7_041),
        ("SkyWest Airlines Inc.", 29, 346),
    } <= set(delays.rows())


def test_a_merged_table_and_its_older_version(tmp_path):
    run("orders", tmp_path)
    run("orders", tmp_path, "--source", "raw.orders=examples/orders/next_day")
    orders = pl.read_delta(str(tmp_path / "silver/orders"))
    assert (orders.height, orders["order_id"].n_unique()) == (77, 77)
    assert orders.filter(pl.col("order_id") == 1003)["amount"].to_list() == [10]
    assert pl.read_delta(str(tmp_path / "silver/orders"), version=0).height == 57
