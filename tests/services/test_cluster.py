"""The examples on a scheduler and executors that are processes of their own."""

import itertools
import json
import signal
import socket
import subprocess
import threading

import polars as pl
import pytest
from polars.testing import assert_frame_equal
from servers import Cluster, free_port
from support import assert_flights, command, counts, eventually, fails, orders, program, run

STAMPS = "^_(silver_lineage|run_id|quarantined_at|valid_from|valid_to)$"
ORDERS = "silver/orders", "gold/spend", "quarantine/silver_orders/raw_orders"


def assert_same(table, expected):
    assert_frame_equal(table.select(pl.exclude(STAMPS)), expected.select(pl.exclude(STAMPS)), check_row_order=False)


def assert_all_on_cluster(report):
    assert report["status"] == "succeeded", report
    assert not [warning for pipe in report["pipes"] for warning in pipe.get("warnings", []) if "driver" in warning]


@pytest.fixture
def landing(tmp_path):
    """The flag for 9 MB of orders, which is enough for four tasks."""
    (tmp_path / "landing").mkdir()
    for n in range(8):
        (tmp_path / f"landing/{n}.csv").write_text(orders(range(n * 30_000, (n + 1) * 30_000)))
    return f"--source=raw.orders={tmp_path}/landing"


def test_flights_on_two_executors_and_s3(bucket, tmp_path):
    with Cluster(program("flights"), tmp_path) as cluster:
        cluster.add_executors(2)
        report = run("flights", bucket.warehouse, "--cluster", cluster.url)
        assert min(cluster.tasks_done()) > 0
    assert_all_on_cluster(report)
    assert_flights(report, bucket.table)
    assert bucket.delta("silver/flights").version() == 0
    assert bucket.keys("warehouse/kindling/_scratch") == []


# Plans that change their meaning if they are cut into tasks carelessly. `raw.orders` is in several partitions.
FEW = "(select * from silver.orders where order_id < 9)"
QUERIES = {
    "unmatched": f"select a.order_id, b.amount from {FEW} a left join raw.orders b on a.order_id * 50000 = b.order_id",
    "looped": f"""select a.order_id, count(*) as n, count(b.amount) as matches
                  from {FEW} a left join raw.orders b on b.order_id < a.order_id - 4 group by 1""",
    "not_in": f"""select customer_id, count(*) as n from {FEW}
                  where order_id * 50000 not in (select order_id from raw.orders) group by 1""",
    "above": "select count(*) as n from silver.orders where amount > (select avg(amount) from silver.orders)",
    "drawn": f"select count(distinct r) as n from raw.orders, (select random() as r from {FEW} limit 1)",
    "top": f"""select a.order_id, b.amount from raw.orders a join {FEW} b on a.customer_id = b.order_id
               order by a.order_id desc limit 7""",
    "numbered": """select a.order_id, row_number() over (order by a.order_id desc) as place
                   from (select * from raw.orders where order_id % 9001 = 1) a join silver.orders b using (order_id)""",
    "first": "select count(*) as n from raw.orders, (select * from (values (1), (2), (3)) limit 2)",
    "series": "select sum(order_id) as n from (select order_id from raw.orders union all select * from generate_series(1, 3))",
    "windows": f"""select order_id, lag(amount) over (order by order_id) as up,
                   lag(amount) over (order by order_id desc) as down from {FEW}""",
}


def test_a_cluster_gives_the_counts_and_tables_of_one_process(tmp_path, landing):
    large = [{"type": "validate.range", "column": "amount", "max": 89, "on_fail": "quarantine"}]
    unique = [{"type": "validate.unique", "columns": ["amount"], "on": "output", "on_fail": "tag"}]
    once = {name: {"sql": sql} for name, sql in QUERIES.items()} | {
        "limited": {"sql": "select count(*) as n from (select * from raw.orders limit 5)", "validate": large},
        "twice": {
            "sql": "select count(*) as n from raw.orders a join raw.orders b using (order_id)",
            "validate": large,
        },
    }
    again = {
        "appended": {"sql": "select * from raw.orders where order_id < 300", "incremental": True, "validate": unique},
        "totals": {
            "sql": "select customer_id, sum(amount) as total from silver.orders group by 1",
            "incremental": True,
        },
        "versions": {"sql": f"select order_id, amount from {FEW}", "write": "history"},
    }
    entities = {"out.totals": {"merge_columns": "customer_id"}, "out.versions": {"merge_columns": "order_id"}}
    flags = landing, "--settings", tmp_path / "settings.yaml"
    with Cluster(program("orders"), tmp_path) as cluster:
        cluster.add_executors(2)
        for pipes in once | again, again:
            declared = {name: {**keys, "output": f"out.{name}"} for name, keys in pipes.items()}
            (tmp_path / "settings.yaml").write_text(json.dumps({"kindling": {"entities": entities, "pipes": declared}}))
            report = run("orders", tmp_path / "cluster", *flags, "--cluster", cluster.url, check=False)
            assert_all_on_cluster(report)
            assert counts(report) == counts(run("orders", tmp_path / "alone", *flags))
            for path in *ORDERS, "quarantine/out_limited/raw_orders", *(f"out/{name}" for name in pipes):
                assert_same(*(pl.read_delta(str(tmp_path / side / path)) for side in ["cluster", "alone"]))
            (tmp_path / "landing/next.csv").write_text(orders([*range(1, 200), *range(239_000, 241_000)], day=2))


def test_order_by_gives_files_their_own_keys_after_a_shuffle(tmp_path, landing):
    shuffled = "select order_id, max(amount) as amount from raw.orders group by 1"
    queries = {"scattered": shuffled, "ordered": f"{shuffled} order by 1"}
    pipes = {name: {"output": f"out.{name}", "sql": sql, "write": "merge"} for name, sql in queries.items()}
    keyed = {"merge_columns": "order_id", "properties": {"delta.targetFileSize": "1000"}}
    settings = {"entities": {f"out.{name}": keyed for name in pipes}, "pipes": pipes}
    (tmp_path / "settings.yaml").write_text(json.dumps({"kindling": settings}))
    flags = *pipes, landing, "--settings", tmp_path / "settings.yaml"
    with Cluster(program("orders"), tmp_path) as cluster:
        cluster.add_executors(2)
        assert_all_on_cluster(run("orders", tmp_path / "cluster", *flags, "--cluster", cluster.url))

    def overlaps(name):
        keys = [pl.read_parquet(file)["order_id"] for file in tmp_path.glob(f"cluster/out/{name}/*.parquet")]
        spans = sorted((column.min(), column.max()) for column in keys)
        return {last >= first for (_, last), (first, _) in itertools.pairwise(spans)}

    assert (overlaps("scattered"), overlaps("ordered")) == ({True}, {False})


def test_a_killed_executor_leaves_the_right_tables(bucket, tmp_path, landing):
    with Cluster(program("orders"), tmp_path) as cluster:
        cluster.add_executors(2, "--cores", "1")
        receipts = itertools.count(1)

        # By then each has counted and written one partition, and is at another.
        def kill(request, environ):
            if request.startswith("PUT") and "/gate-0-" in request and next(receipts) == 3:
                cluster.processes[1].kill()

        bucket.server.before = kill
        report = run("orders", bucket.warehouse, landing, "--cluster", cluster.url)
        assert cluster.processes[1].poll() == -9
    # Of the four partitions, some were counted twice, and the job was not made again.
    assert 4 < next(receipts) - 1 < 8
    assert counts(report) == counts(run("orders", tmp_path / "alone", landing))
    for path in ORDERS:
        assert_same(bucket.table(path), pl.read_delta(str(tmp_path / "alone" / path)))


def test_a_killed_driver_publishes_nothing(bucket, tmp_path, landing):
    with Cluster(program("orders"), tmp_path) as cluster:
        cluster.add_executors(2)
        is_writing = threading.Event()
        driver = subprocess.Popen(command("orders", bucket.warehouse, "run", landing, "--cluster", cluster.url))

        def kill(request, environ):
            if "silver/orders/part-" in request:
                driver.kill()
                is_writing.set()

        bucket.server.before = kill
        assert is_writing.wait(120) and driver.wait() == -9
        eventually(lambda: len(bucket.keys("warehouse/silver/orders/part-")) == 4)
        assert [key for key in bucket.keys("warehouse") if "_delta_log" in key] == []
        report = run("orders", bucket.warehouse, landing, "--cluster", cluster.url)
    assert counts(report) == counts(run("orders", tmp_path / "alone", landing))
    for path in ORDERS:
        assert_same(bucket.table(path), pl.read_delta(str(tmp_path / "alone" / path)))


def test_what_an_executor_meets_reaches_the_report(tmp_path):
    (tmp_path / "landing").mkdir()
    (tmp_path / "landing/empty.csv").touch()
    flags = f"--source=raw.orders={tmp_path}/landing", "clean_orders"
    with Cluster(program("orders"), tmp_path) as cluster:
        cluster.add_executors(1)
        for rows in orders(range(0, 1000, 100)), orders([1]) + "2,2,much,2024-03-01T08:00:00Z\n", orders([1]):
            (tmp_path / "landing/orders.csv").write_text(rows)
            there = run("orders", tmp_path / "cluster", *flags, "--cluster", cluster.url, check=False)["pipes"][0]
            assert bool(list(tmp_path.glob("cluster/silver/**/*.parquet"))) == (there["status"] == "succeeded")
            here = run("orders", tmp_path / "alone", *flags, check=False)["pipes"][0]
            assert [there.get(key) for key in ["status", "message"]] == [here.get(key) for key in ["status", "message"]]
        assert there["warnings"] == here["warnings"] != []


def test_what_runs_on_the_driver_is_told(tmp_path):
    queries = {
        "RecursiveQueryExec": """with recursive up(n) as (select min(order_id) from silver.orders
                                 union all select n + 1 from up where n < 1003) select n from up""",
        "IGNORE NULLS": """select lag(nullif(order_id % 2, 0)) ignore nulls over (order by order_id) as n
                           from silver.orders""",
        "FILTER": "select count(*) filter (where amount > 50) over (order by order_id) as n from silver.orders",
        "OFFSET": "select max(order_id) as n from (select * from silver.orders order by order_id desc offset 9)",
        "series": "select order_id from silver.orders, generate_series(1, 3)",
        "GROUPING SETS": "select count(*) as n from silver.orders group by grouping sets (())",
    }
    pipes = {f"q{n}": {"output": f"out.q{n}", "sql": sql} for n, sql in enumerate(queries.values())}
    (tmp_path / "settings.yaml").write_text(json.dumps({"kindling": {"pipes": pipes}}))
    flags = "--settings", tmp_path / "settings.yaml"
    with Cluster(program("orders"), tmp_path) as cluster:
        cluster.add_executors(1)
        report = run("orders", tmp_path / "cluster", *flags, "--cluster", cluster.url)
    run("orders", tmp_path / "alone", *flags)
    warnings = {pipe["id"]: pipe["warnings"] for pipe in report["pipes"]}
    for name, reason in zip(pipes, queries, strict=True):
        assert "ran on the driver" in warnings[name][0] and reason in warnings[name][0]
        assert_same(*(pl.read_delta(str(tmp_path / side / "out" / name)) for side in ["cluster", "alone"]))


def test_a_function_runs_on_the_executors(tmp_path):
    rule = {"type": "validate.expect", "sql": "domain(email) <> 'b.org'", "on_fail": "drop"}
    (tmp_path / "mails.csv").write_text("id,email\n1,ann@A.org\n2,bob@b.org\n")
    query = "select domain(email) as domain from raw.mails"
    entities = {"raw.mails": {"csv": str(tmp_path / "mails.csv")}}
    pipes = {"domains": {"output": "out.domains", "sql": query, "validate": rule}}
    (tmp_path / "settings.yaml").write_text(json.dumps({"kindling": {"entities": entities, "pipes": pipes}}))
    flags = "domains", "--settings", tmp_path / "settings.yaml"
    with Cluster(program("quality"), tmp_path) as cluster:
        cluster.add_executors(1)
        assert_all_on_cluster(run("quality", tmp_path / "cluster", *flags, "--cluster", cluster.url))
    assert pl.read_delta(str(tmp_path / "cluster/out/domains"))["domain"].to_list() == ["a.org"]


def test_a_cluster_that_cannot_do_the_work_is_refused(tmp_path):
    warehouse = tmp_path / "warehouse"
    assert "cannot reach the scheduler" in fails("orders", warehouse, "--cluster", f"df://127.0.0.1:{free_port()}")[1]
    with socket.create_server(("127.0.0.1", 0)) as silent:
        assert (
            "does not answer" in fails("orders", warehouse, "--cluster", f"df://127.0.0.1:{silent.getsockname()[1]}")[1]
        )
    with Cluster(program("orders"), tmp_path) as cluster:
        assert "has no executor" in fails("orders", warehouse, "--cluster", cluster.url)[1]
        for args in ["--cluster", cluster.url], ["cluster", "executor", "--scheduler", cluster.address]:
            status, message = fails("quality", warehouse, *args)
            assert status == 2 and "the scheduler runs another binary" in message
        assert "cannot listen on" in fails("orders", warehouse, "cluster", "scheduler", "--listen", cluster.address)[1]
        assert "`--no-write`" in fails("orders", warehouse, "--cluster", cluster.url, "--no-write")[1]
    assert "df://HOST:PORT" in fails("orders", warehouse, "--cluster", cluster.address)[1]
    assert not warehouse.exists()


def test_an_executor_with_another_store_writes_nothing(bucket, tmp_path):
    with Cluster(program("orders"), tmp_path) as cluster:
        cluster.add_executors(1)

        def lose_beacon(request, environ):
            if request.startswith("HEAD"):
                environ["PATH_INFO"] = environ["RAW_URI"] = environ["PATH_INFO"].replace("/beacon", "/elsewhere")

        bucket.server.before = lose_beacon
        assert "does not see the driver's warehouse" in fails("orders", bucket.warehouse, "--cluster", cluster.url)[1]
    assert bucket.keys("warehouse/silver") == []


def test_changes_and_deletes_are_followed_on_a_cluster(tmp_path, landing):
    totals = "select customer_id, count(*) as n, sum(amount) as total from out.live group by 1"
    joined = "select a.order_id, b.total from out.live a join out.totals b using (customer_id) where order_id < 500"
    pipes = {
        "live": {"sql": "select * from raw.orders", "incremental": True, "delete_when": "order_id in (7, 8)"},
        "totals": {"sql": totals, "incremental": "all"},
        "joined": {"sql": joined, "incremental": "all"},
    }
    entities = {"out.live": {"merge_columns": "order_id", "sequence_by": "updated_at"}}
    declared = {name: {**keys, "output": f"out.{name}"} for name, keys in pipes.items()}
    (tmp_path / "settings.yaml").write_text(json.dumps({"kindling": {"entities": entities, "pipes": declared}}))
    flags = *pipes, landing, "--settings", tmp_path / "settings.yaml"
    with Cluster(program("orders"), tmp_path) as cluster:
        cluster.add_executors(2)
        run("orders", tmp_path / "cluster", *flags, "--cluster", cluster.url)
        (tmp_path / "landing/next.csv").write_text(orders([*range(1, 200), *range(240_000, 241_000)], day=2))
        report = run("orders", tmp_path / "cluster", *flags, "--cluster", cluster.url)
    assert [pipe.get("strategy") for pipe in report["pipes"]][:2] == [None, "deltas"]
    run("orders", tmp_path / "alone", *flags)
    for name in pipes:
        assert_same(*(pl.read_delta(str(tmp_path / side / "out" / name)) for side in ["cluster", "alone"]))


def test_an_executor_that_was_given_up_fails_and_so_does_a_run_without_one(tmp_path):
    with Cluster(program("orders"), tmp_path) as cluster:
        cluster.add_executors(1)
        cluster.processes[1].terminate()
        assert cluster.processes.pop().wait(60) == 0
        cluster.add_executors(1)
        paused = cluster.processes[1]
        # It is handed the run's first task, and falls silent.
        paused.send_signal(signal.SIGSTOP)
        status, message = fails("orders", tmp_path / "warehouse", "run", "clean_orders", "--cluster", cluster.url)
        paused.send_signal(signal.SIGCONT)
        assert status == 1 and "executor" in message
        eventually(lambda: paused.poll() is not None or cluster.has_executors(1))
        assert paused.poll() in (None, 1)
