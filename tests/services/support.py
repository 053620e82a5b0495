"""Starts the examples' binaries, and knows their data."""

import json
import os
import subprocess
import time
from pathlib import Path


def program(example):
    return Path(os.environ["KINDLING_EXAMPLES"]) / example


def command(example, warehouse, *args):
    return [program(example), *args, "--warehouse", warehouse]


def ask(example, warehouse, *args, check=True):
    """What a command prints, as JSON."""
    done = subprocess.run(command(example, warehouse, *args, "--format", "json"), check=check, stdout=subprocess.PIPE)
    return json.loads(done.stdout)


def run(example, warehouse, *args, check=True):
    return ask(example, warehouse, "run", *args, check=check)


def fails(example, warehouse, *args):
    """The exit status and the messages of a command that must fail."""
    done = subprocess.run(command(example, warehouse, *args), check=False, capture_output=True, text=True, timeout=120)
    assert done.returncode != 0, done.stdout
    return done.returncode, done.stdout + done.stderr


def eventually(holds):
    deadline = time.monotonic() + 120
    while not (found := holds()):
        assert time.monotonic() < deadline
        time.sleep(0.1)
    return found


def orders(ids, day=1):
    """An export for the `orders` example. One order in a hundred has no customer."""
    rows = (f"{n},{n % 1000 if n % 100 else ''},{n % 90 + day}.50,2024-03-{day:02}T08:00:00Z\n" for n in ids)
    return "order_id,customer_id,amount,updated_at\n" + "".join(rows)


def counts(report):
    """What a run's report says of rows, which must not depend on where it ran."""
    keys = ["id", "status", "rows_written", "rows_dropped", "rows_quarantined"]
    return [
        [pipe[key] for key in keys]
        + [(check["name"], check["rows_checked"], check["rows_failed"]) for check in pipe["checks"]]
        for pipe in report["pipes"]
    ]


def assert_flights(report, table):
    """The figures that DuckDB finds in the raw flights. `table` reads a path in the warehouse."""
    pipe = report["pipes"][0]
    assert {check["name"]: check["rows_failed"] for check in pipe["checks"]} == {
        "not_null(dep_time)": 8_255,
        "not_null(arr_delay)": 1_175,
        "range(dep_delay)": 29,
        "matches(tailnum)": 4,
        "references(dest)": 7_602,
        "references(tailnum)": 50_094,
    }
    assert pipe["rows_written"] + pipe["rows_dropped"] + pipe["rows_quarantined"] == 336_776

    flights = table("silver/flights")
    assert (flights.height, flights["arr_delay"].sum(), flights["distance"].sum()) == (327_346, 2_257_174, 343_180_156)
    assert flights["_silver_lineage"].struct.field("pipe").unique().to_list() == ["clean_flights"]
    assert table("quarantine/silver_flights/raw_flights").height == 1_175

    delays = table("gold/carrier_delays").select("airline", "flights", "total_arr_delay")
    assert delays.height == 16
    assert {
        ("United Air Lines Inc.", 57_782, 205_589),
        ("ExpressJet Airlines Inc.", 51_108, 807_324),
        ("Alaska Airlines Inc.", 709, -7_041),
        ("SkyWest Airlines Inc.", 29, 346),
    } <= set(delays.rows())
