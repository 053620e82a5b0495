"""The `orders` example, with its warehouse and its source in an object store: Moto for S3, and Azurite for Azure."""

import io
import json
import os
import subprocess
import threading

import polars as pl
import pytest
from servers import AZURE_ACCOUNT, AZURE_KEY
from support import ask, command, counts, fails, orders, run
from werkzeug.exceptions import Conflict


def landing(bucket, path="landing/*.csv"):
    return f"--source=raw.orders={bucket.url}/{path}"


def test_every_command_works_in_a_bucket(store, tmp_path):
    def remotely(*args):
        return ask("orders", store.warehouse, *args, landing(store))

    store.put("landing/a b%20+é.csv", orders(range(1000)))
    assert counts(remotely("run", "--no-write"))[0][:5] == ["clean_orders", "succeeded", 990, 0, 10]
    assert store.keys("warehouse") == []
    assert counts(remotely("run"))[0][:5] == ["clean_orders", "succeeded", 990, 0, 10]
    store.put("landing/next.csv", orders(range(500, 1500), day=2))
    assert counts(remotely("run"))[0][:5] == ["clean_orders", "succeeded", 990, 0, 10]
    store.put("landing/third.csv", orders([2001], day=3))
    assert remotely("stream", "--trigger", "available-now")["status"] == "succeeded"

    assert store.table("silver/orders")["order_id"].sort().to_list() == [n for n in range(1500) if n % 100] + [2001]
    assert remotely("sql", "select count(*) as n from silver.orders") == [{"n": 1486}]
    assert len(remotely("show", "silver.orders", "--version", "0")) == 990
    assert remotely("quarantine", "list")[0]["table"] == f"{store.warehouse}/quarantine/silver_orders/raw_orders"
    assert len(remotely("quarantine", "show", "clean_orders")) == 20
    for args in ["check"], ["validate"], ["quarantine", "replay", "clean_orders"]:
        assert "status" in ask("orders", store.warehouse, *args, landing(store), check=False)
    for args in ["list"], ["describe", "gold.spend"], ["history"], ["report", "--out", tmp_path / "report.html"]:
        assert remotely(*args)

    assert sum(table["files_deleted"] for table in remotely("maintain", "--retain", "0s")) > 0
    assert store.table("silver/orders").height == 1486
    assert remotely("run", "--full-refresh")["status"] == "succeeded"
    assert store.table("gold/spend")["total"].sum() == store.table("silver/orders")["amount"].sum()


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

    bucket.server.requests.clear()
    assert {pipe["status"] for pipe in run("orders", bucket.warehouse, landing(bucket, "landing"))["pipes"]} == {
        "unchanged"
    }
    assert not [
        request
        for request in bucket.server.requests
        if ".csv?" in request or ".snappy.parquet" in request and "GET" in request
    ]
    assert len(bucket.server.requests) <= 40, "\n".join(bucket.server.requests)


def test_a_file_rewritten_within_a_second_is_noticed_and_a_moved_one_is_not(bucket):
    bucket.put("landing/a.csv", orders([1], day=1))
    run("orders", bucket.warehouse, landing(bucket))
    bucket.put("landing/a.csv", orders([1], day=2))
    assert run("orders", bucket.warehouse, landing(bucket))["pipes"][0]["rows_written"] == 1
    bucket.put("moved/a.csv", orders([1], day=2))
    assert run("orders", bucket.warehouse, landing(bucket, "moved/"))["pipes"][0]["status"] == "unchanged"


def test_racing_runs_double_nothing(store):
    for day in 1, 2:
        store.put(f"landing/{day}.csv", orders(range(day * 1000, day * 1000 + 1000), day))
        # Neither commits until both are about to.
        both, commit = threading.Barrier(2), f"silver/orders/_delta_log/{day - 1:020}.json"

        def hold(request, environ, both=both, commit=commit):
            if request.startswith("PUT") and commit in request:
                both.wait(60)

        store.server.before = hold
        start = command("orders", store.warehouse, "run", landing(store), "--format", "json")
        racers = [subprocess.Popen(start, stdout=subprocess.PIPE) for _ in range(2)]
        reports = [json.loads(racer.communicate()[0]) for racer in racers]
        assert not both.broken
        assert [report["status"] for report in reports] == ["succeeded"] * 2
        assert sorted(report["pipes"][0]["status"] for report in reports) == ["succeeded", "unchanged"]
        assert store.table("silver/orders").height == 990 * day
        assert store.table("quarantine/silver_orders/raw_orders").height == 10 * day
        assert store.table("gold/spend")["total"].sum() == store.table("silver/orders")["amount"].sum()
        assert store.table("kindling/runs").filter(pl.col("pipe") == "clean_orders").height == 2 * day


def put_of(store, environ):
    """The key and the bytes of a request, which stays as it is."""
    body = environ["wsgi.input"].read(int(environ["CONTENT_LENGTH"]))
    environ["wsgi.input"] = io.BytesIO(body)
    return store.key_of(environ["PATH_INFO"]), body


def test_a_commit_that_lands_after_it_was_refused_finds_its_files(store):
    under_way = []

    def refuse(request, environ):
        if "HTTP_IF_NONE_MATCH" in environ and "silver/orders/_delta_log/" in request:
            under_way.append(put_of(store, environ))
            raise Conflict

    for day in 1, 2:
        store.put(f"landing/{day}.csv", orders(range(day * 100, day * 100 + 100)))
        store.server.before = refuse
        assert "cannot be read yet" in fails("orders", store.warehouse, landing(store))[1]
        store.server.before = lambda request, environ: None
        store.put(*under_way.pop())
        assert run("orders", store.warehouse, landing(store))["pipes"][0]["status"] == "unchanged"
        tables = "silver/orders", "quarantine/silver_orders/raw_orders"
        assert [store.table(path).height for path in tables] == [99 * day, day]


def test_a_commit_that_was_refused_for_no_rival_is_sent_again(store):
    refused = set()

    def refuse_once(request, environ):
        if "HTTP_IF_NONE_MATCH" in environ and "/_delta_log/" in request and request not in refused:
            refused.add(request)
            raise Conflict

    store.server.before = refuse_once
    for day in 1, 2:
        store.put(f"landing/{day}.csv", orders(range(day * 100, day * 100 + 100)))
        assert run("orders", store.warehouse, landing(store))["pipes"][0]["status"] == "succeeded"
        assert store.table("silver/orders").height == 99 * day
    assert sum("/silver/orders/" in request for request in refused) == 2


def test_a_commit_whose_answer_is_lost_counts_once(store, tmp_path):
    # The request then finds its own file, as it would when it is made again.
    def land_first(request, environ):
        if "HTTP_IF_NONE_MATCH" in environ and "/_delta_log/" in request:
            store.put(*put_of(store, environ))

    store.server.before = land_first
    settings = tmp_path / "settings.yaml"
    settings.write_text("kindling: { entities: { silver.orders: { properties: { delta.checkpointInterval: 2 } } } }")
    for day in 1, 2:
        store.put(f"landing/{day}.csv", orders(range(day * 100, day * 100 + 100), day))
        report = run("orders", store.warehouse, landing(store), "--settings", settings)
        assert report["pipes"][0]["status"] == "succeeded"
    assert store.keys(f"warehouse/silver/orders/_delta_log/{1:020}.checkpoint")
    assert ask("orders", store.warehouse, "maintain")[0]["files_compacted"] == 2
    assert [store.table(path).height for path in ["silver/orders", "kindling/runs"]] == [198, 4]


def test_a_store_that_ignores_conditions_is_refused(bucket):
    bucket.server.before = lambda request, environ: environ.pop("HTTP_IF_NONE_MATCH", None)
    assert "ignores `If-None-Match`" in fails("orders", bucket.warehouse, "run")[1]
    assert bucket.keys("warehouse/silver/orders/_delta_log") == []


@pytest.mark.parametrize("way", ["variable", "profile", "keys"])
def test_credentials_come_from_a_profile_or_the_settings(bucket, tmp_path, monkeypatch, way):
    signatures = set()
    bucket.server.before = lambda request, environ: signatures.add(
        tuple(environ["HTTP_AUTHORIZATION"].split("/")[:3:2])
    )
    for name in "REGION", "DEFAULT_REGION", "ENDPOINT_URL":
        monkeypatch.delenv(f"AWS_{name}")
    keys = {
        "endpoint": bucket.server.url,
        "region": "eu-west-1",
        "access_key_id": "own",
        "secret_access_key": "hush-hush",
    }
    profile = "aws_access_key_id = own\naws_secret_access_key = hush-hush"
    (tmp_path / "config").write_text(
        f"[profile lake]\nregion = eu-west-1\nendpoint_url = {bucket.server.url}\n{profile}\n"
    )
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


def test_a_container_is_named_with_its_account_and_opened_by_a_connection_string(container, project, monkeypatch):
    endpoint = os.environ["AZURE_STORAGE_ENDPOINT"]
    for name in "ACCOUNT_NAME", "ACCOUNT_KEY":
        monkeypatch.delenv(f"AZURE_STORAGE_{name}")
    url = f"abfss://{container.name}@{AZURE_ACCOUNT}.dfs.core.windows.net"
    container.put("in/a.csv", "id\n1\n2\n")

    def declare(key):
        project.declare(
            warehouse=f"{url}/warehouse",
            storage={"connection_string": f"AccountName={AZURE_ACCOUNT};AccountKey={key};BlobEndpoint={endpoint}"},
            entities={"raw.a": {"csv": f"{url}/in"}, "out.t": {"export": {"csv": f"{url}/out/t.csv"}}},
            pipes={"copy": {"output": "out.t", "sql": "select * from raw.a"}},
        )

    declare("d3Jvbmcga2V5")
    said = project.refusal("run")
    assert "AZURE variables" in said and "d3Jvbmcga2V5" not in said
    declare(AZURE_KEY)
    project.ask("run")
    assert container.table("out/t").height == 2
    assert container.client.download_blob("out/t.csv").readall() == b"id\n1\n2\n"
    assert f"{url}/warehouse/out/t" in [entity["location"] for entity in project.ask("list")]
