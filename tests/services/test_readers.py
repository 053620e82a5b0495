"""Other engines read Kindling's tables."""

import polars as pl
from support import assert_flights, run


def test_flights(tmp_path):
    assert_flights(run("flights", tmp_path), lambda path: pl.read_delta(str(tmp_path / path)))


def test_a_merged_table_and_its_older_version(tmp_path):
    run("orders", tmp_path)
    run("orders", tmp_path, "--source", "raw.orders=examples/orders/next_day")
    orders = pl.read_delta(str(tmp_path / "silver/orders"))
    assert (orders.height, orders["order_id"].n_unique()) == (77, 77)
    assert orders.filter(pl.col("order_id") == 1003)["amount"].to_list() == [10]
    assert pl.read_delta(str(tmp_path / "silver/orders"), version=0).height == 57
