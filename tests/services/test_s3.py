"""The `orders` example, with its warehouse and its source in an S3 server."""

import io
import json
import subprocess
import threading

import polars as pl
import pytest
from support import ask, command, counts, fails, orders, run
from werkzeug.exceptions import Conflict


def landing(bucket, path="landing/*.csv"):
    return f"--source=raw.orders={bucket.url}/{path}"


def test_every_command_works_in_a_bucket(bucket, tmp_path):
    def on_s3(*args):
        return ask("orders", bucket.warehouse, *args, landing(bucket))

    bucket.put("landing/a b%20+é.csv", orders(range(1000)))
    assert counts(on_s3("run", "--no-write"))[0][:5] == ["clean_orders", "succeeded", 990, 0, 10]
    assert bucket.keys("warehouse") == []
    assert counts(on_s3("run"))[0][:5] == ["clean_orders", "succeeded", 990, 0, 10]
    bucket.put("landing/next.csv", orders(range(500, 1500), day=2))
    assert counts(on_s3("run"))[0][:5] == ["clean_orders", "succeeded", 990, 0, 10]
    bucket.put("landing/third.csv", orders([2001], day=3))
    assert on_s3("stream", "--trigger", "available-now")["status"] == "succeeded"

    assert bucket.table("silver/orders")["order_id"].sort().to_list() == [n for n in range(1500) if n % 100] + [2001]
    assert on_s3("sql", "select count(*) as n from silver.orders") == [{"n": 1486}]
    assert len(on_s3("show", "silver.orders", "--version", "0")) == 990
    assert on_s3("quarantine", "list")[0]["table"] == f"{bucket.warehouse}/quarantine/silver_orders/raw_orders"
    assert len(on_s3("quarantine", "show", "clean_orders")) == 20
    for args in ["check"], ["validate"], ["quarantine", "replay", "clean_orders"]:
        assert "status" in ask("orders", bucket.warehouse, *args, landing(bucket), check=False)
    for args in ["list"], ["describe", "gold.spend"], ["history"], ["report", "--out", tmp_path / "report.html"]:
        assert on_s3(*args)

    assert sum(table["files_deleted"] for table in on_s3("maintain", "--retain", "0s")) > 0
    assert bucket.table("silver/orders").height == 1486
    assert on_s3("run", "--full-refresh")["status"] == "succeeded"
    assert bucket.table("gold/spend")["total"].sum() == bucket.table("silver/orders")["amount"].sum()


def test_a_long_listing_is_paged_and_an_idle_run_opens_no_file(bucket):
    for n in range(1, 1101):
        bucket.put(f"landing/day={n % 50}/a.csv/{n}.csv", orders([n * 100 + 1]))
    for passed_over in (
        "landing/",
        "landing/day=99/",
        "landing/day=1/a.csv/",
        "landing/_temporary/0/1.csv",
        "landing/day=1/.2.csv",
    ):
        bucket.put(passed_over, "" if passed_over.endswith("/") else "half a fi")
    assert run("orders", bucket.warehouse, landing(bucket, "landing"))["pipes"][0]["rows_written"] == 1100

    bucket.s3.requests.clear()
    assert {pipe["status"] for pipe in run("orders", bucket.warehouse, landing(bucket, "landing"))["pipes"]} == {
        "unchanged"
    }
    assert not [
        request
        for request in bucket.s3.requests
        if ".csv?" in request or ".snappy.parquet" in request and "GET" in request
    ]
    assert len(bucket.s3.requests) <= 40, "\n".join(bucket.s3.requests)


def test_a_file_rewritten_within_a_second_is_noticed_and_a_moved_one_is_not(bucket):
    bucket.put("landing/a.csv", orders([1], day=1))
    run("orders", bucket.warehouse, landing(bucket))
    bucket.put("landing/a.csv", orders([1], day=2))
    assert run("orders", bucket.warehouse, landing(bucket))["pipes"][0]["rows_written"] == 1
    bucket.put("moved/a.csv", orders([1], day=2))
    assert run("orders", bucket.warehouse, landing(bucket, "moved/"))["pipes"][0]["status"] == "unchanged"


def test_racing_runs_double_nothing(bucket):
    for day in 1, 2:
        bucket.put(f"landing/{day}.csv", orders(range(day * 1000, day * 1000 + 1000), day))
        # Neither commits until both are about to.
        both, commit = threading.Barrier(2), f"silver/orders/_delta_log/{day - 1:020}.json"

        def hold(request, environ, both=both, commit=commit):
            if request.startswith("PUT") and commit in request:
                both.wait(60)

        bucket.s3.before = hold
        start = command("orders", bucket.warehouse, "run", landing(bucket), "--format", "json")
        racers = [subprocess.Popen(start, stdout=subprocess.PIPE) for _ in range(2)]
        reports = [json.loads(racer.communicate()[0]) for racer in racers]
        assert not both.broken
        assert [report["status"] for report in reports] == ["succeeded"] * 2
        assert sorted(report["pipes"][0]["status"] for report in reports) == ["succeeded", "unchanged"]
        assert bucket.table("silver/orders").height == 990 * day
        assert bucket.table("quarantine/silver_orders/raw_orders").height == 10 * day
        assert bucket.table("gold/spend")["total"].sum() == bucket.table("silver/orders")["amount"].sum()
        assert bucket.table("kindling/runs").filter(pl.col("pipe") == "clean_orders").height == 2 * day


def put_of(environ):
    """The key and the bytes of a request, which stays as it is."""
    body = environ["wsgi.input"].read(int(environ["CONTENT_LENGTH"]))
    environ["wsgi.input"] = io.BytesIO(body)
    return environ["PATH_INFO"].split("/", 2)[2], body


def test_a_commit_that_lands_after_it_was_refused_finds_its_files(bucket):
    under_way = []

    def refuse(request, environ):
        if "HTTP_IF_NONE_MATCH" in environ and "silver/orders/_delta_log/" in request:
            under_way.append(put_of(environ))
            raise Conflict

    for day in 1, 2:
        bucket.put(f"landing/{day}.csv", orders(range(day * 100, day * 100 + 100)))
        bucket.s3.before = refuse
        assert "cannot be read yet" in fails("orders", bucket.warehouse, landing(bucket))[1]
        bucket.s3.before = lambda request, environ: None
        bucket.put(*under_way.pop())
        assert run("orders", bucket.warehouse, landing(bucket))["pipes"][0]["status"] == "unchanged"
        tables = "silver/orders", "quarantine/silver_orders/raw_orders"
        assert [bucket.table(path).height for path in tables] == [99 * day, day]


def test_a_commit_that_was_refused_for_no_rival_is_sent_again(bucket):
    refused = set()

    def refuse_once(request, environ):
        if "HTTP_IF_NONE_MATCH" in environ and "/_delta_log/" in request and request not in refused:
            refused.add(request)
            raise Conflict

    bucket.s3.before = refuse_once
    for day in 1, 2:
        bucket.put(f"landing/{day}.csv", orders(range(day * 100, day * 100 + 100)))
        assert run("orders", bucket.warehouse, landing(bucket))["pipes"][0]["status"] == "succeeded"
        assert bucket.table("silver/orders").height == 99 * day
    assert sum("/silver/orders/" in request for request in refused) == 2


def test_a_commit_whose_answer_is_lost_counts_once(bucket, tmp_path):
    # The request then finds its own file, as it would when it is made again.
    def land_first(request, environ):
        if "HTTP_IF_NONE_MATCH" in environ and "/_delta_log/" in request:
            bucket.put(*put_of(environ))

    bucket.s3.before = land_first
    settings = tmp_path / "settings.yaml"
    settings.write_text("kindling: { entities: { silver.orders: { properties: { delta.checkpointInterval: 2 } } } }")
    for day in 1, 2:
        bucket.put(f"landing/{day}.csv", orders(range(day * 100, day * 100 + 100), day))
        report = run("orders", bucket.warehouse, landing(bucket), "--settings", settings)
        assert report["pipes"][0]["status"] == "succeeded"
    assert bucket.keys(f"warehouse/silver/orders/_delta_log/{1:020}.checkpoint")
    assert ask("orders", bucket.warehouse, "maintain")[0]["files_compacted"] == 2
    assert [bucket.table(path).height for path in ["silver/orders", "kindling/runs"]] == [198, 4]


def test_a_store_that_ignores_conditions_is_refused(bucket):
    bucket.s3.before = lambda request, environ: environ.pop("HTTP_IF_NONE_MATCH", None)
    assert "ignores `If-None-Match`" in fails("orders", bucket.warehouse, "run")[1]
    assert bucket.keys("warehouse/silver/orders/_delta_log") == []


@pytest.mark.parametrize("way", ["variable", "profile", "keys"])
def test_credentials_come_from_a_profile_or_the_settings(bucket, tmp_path, monkeypatch, way):
    signatures = set()
    bucket.s3.before = lambda request, environ: signatures.add(tuple(environ["HTTP_AUTHORIZATION"].split("/")[:3:2]))
    for name in "REGION", "DEFAULT_REGION", "ENDPOINT_URL":
        monkeypatch.delenv(f"AWS_{name}")
    keys = {"endpoint": bucket.s3.url, "region": "eu-west-1", "access_key_id": "own", "secret_access_key": "hush-hush"}
    profile = "aws_access_key_id = own\naws_secret_access_key = hush-hush"
    (tmp_path / "config").write_text(f"[profile lake]\nregion = eu-west-1\nendpoint_url = {bucket.s3.url}\n{profile}\n")
    monkeypatch.setenv("AWS_CONFIG_FILE", str(tmp_path / "config"))
    # Otherwise the environment has other keys, which must lose to the settings.
    if way == "variable":
        monkeypatch.delenv("AWS_ACCESS_KEY_ID")
        monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")
        monkeypatch.setenv("AWS_PROFILE", "lake")
    storage = {"variable": {}, "profile": {"profile": "lake"}, "keys": keys}[way]
    (tmp_path / "settings.yaml").write_text(json.dumps({"kindling": {"storage": storage}}))
    assert run("orders", bucket.warehouse, "--settings", tmp_path / "settings.yaml")["status"] == "succeeded"
    assert signatures == {("AWS4-HMAC-SHA256 Credential=own", "eu-west-1")}


def test_mistakes_name_their_cause(bucket, tmp_path):
    assert f"`{bucket.url}/landign` does not exist" in fails("orders", bucket.warehouse, landing(bucket, "landign"))[1]
    assert "is absent" in run("orders", bucket.warehouse, landing(bucket))["pipes"][0]["message"]
    assert "bucket does not exist); check the bucket's name" in fails("orders", "s3://no-such-lake/warehouse", "run")[1]
    (tmp_path / "settings.yaml").write_text("kindling: { storage: { profile: no-such-profile } }")
    assert "correct the `profile`" in fails("orders", bucket.warehouse, "--settings", tmp_path / "settings.yaml")[1]
    (tmp_path / "settings.yaml").write_text("kindling:\n  storage:\n    regoin: eu-west-1\n")
    status, message = fails("orders", bucket.warehouse, "--settings", tmp_path / "settings.yaml")
    assert status == 2 and "line 3" in message and "`region`" in message
