"""The `clickstream` example on a Kafka broker, on librdkafka's mock cluster, and on a Kinesis emulator."""

import contextlib
import http.server
import itertools
import json
import random
import subprocess
import threading
import time
import urllib.error
import urllib.request
from datetime import UTC, datetime

import boto3
import polars as pl
import pytest
import servers
from confluent_kafka import Producer
from confluent_kafka.admin import AdminClient, NewTopic
from support import ask, command, eventually, run
from topics import streaming


def click(n):
    """One in 50 breaks a rule, and one in 97 is no JSON. Each is half a second after the last."""
    at = datetime.fromtimestamp(1_700_000_000 + n / 2, UTC).isoformat()
    return (
        f"<{n}" if n % 97 == 96 else json.dumps({"id": n, "user": 1, "page": f"/{n % 7}", "seconds": n % 50, "at": at})
    )


class Lake:
    def __init__(self, folder):
        self.folder, self.warehouse = folder, folder / "warehouse"
        self.flag = f"--settings={folder / 'settings.yaml'}"

    def reads(self, **source):
        self.settle({"entities": {"raw.clicks": source}})

    def settle(self, settings):
        (self.folder / "settings.yaml").write_text(json.dumps({"kindling": settings}))

    def run(self, pipe="clean_clicks"):
        return run("clickstream", self.warehouse, self.flag, pipe, check=False)["pipes"][0]

    def status(self):
        return next(iter(ask("clickstream", self.warehouse, "status", "clean_clicks", self.flag, check=False)), {})

    def table(self, path="silver/clicks"):
        return pl.read_delta(str(self.warehouse / path))

    def commits(self):
        return len(list(self.warehouse.glob("silver/clicks/_delta_log/*.json")))

    @contextlib.contextmanager
    def streaming(self, *select):
        arguments = command("clickstream", self.warehouse, "stream", *select, "--trigger=continuous", self.flag)
        with subprocess.Popen(arguments, stdout=subprocess.DEVNULL) as stream:
            try:
                yield stream
            finally:
                stream.kill()


@pytest.fixture
def lake(tmp_path):
    return Lake(tmp_path)


class Kafka:
    def __init__(self, brokers, **options):
        self.brokers, self.producer = brokers, Producer({"bootstrap.servers": brokers, **options})

    def create(self, topic, partitions=1):
        admin = AdminClient({"bootstrap.servers": self.brokers})
        admin.create_topics([NewTopic(topic, partitions, 1)])[topic].result()

    def send(self, numbers, topic="clicks", partitions=1):
        for n in numbers:
            self.producer.produce(topic, click(n), partition=n % partitions)
        assert self.producer.flush(30) == 0


@pytest.fixture
def kafka():
    with servers.kafka() as brokers:
        yield Kafka(brokers)


@pytest.fixture
def mock():
    """It has transactions and several brokers, and keeps only the last 5 MB of a partition."""
    cluster = Producer({"test.mock.num.brokers": 2})
    yield ",".join(f"{broker.host}:{broker.port}" for broker in cluster.list_topics(timeout=10).brokers.values())


class Kinesis:
    def __init__(self, endpoint):
        self.client, self.source = (
            boto3.client("kinesis", endpoint_url=endpoint),
            {"stream": "clicks", "endpoint": endpoint},
        )
        self.client.create_stream(StreamName="clicks", ShardCount=2)
        self.settle()

    def settle(self):
        eventually(
            lambda: self.client.describe_stream(StreamName="clicks")["StreamDescription"]["StreamStatus"] == "ACTIVE"
        )

    def send(self, numbers):
        records = [{"Data": click(n), "PartitionKey": str(n % 7)} for n in numbers]
        assert self.client.put_records(StreamName="clicks", Records=records)["FailedRecordCount"] == 0

    def split(self, shard):
        keys = self.client.list_shards(StreamName="clicks")["Shards"][shard]["HashKeyRange"]
        middle = (int(keys["StartingHashKey"]) + int(keys["EndingHashKey"])) // 2
        self.client.split_shard(
            StreamName="clicks", ShardToSplit=f"shardId-{shard:012}", NewStartingHashKey=str(middle)
        )
        self.settle()


@pytest.fixture
def kinesis():
    with servers.kinesis() as endpoint:
        yield Kinesis(endpoint)


def survives_twenty_kills(lake, send, midway=lambda: None):
    sent, done, pausing, chance = 0, threading.Event(), threading.Lock(), random.Random(8)

    def load():
        nonlocal sent
        while not done.wait(0.05):
            with pausing:
                send(range(sent, sent + 20))
            sent += 20

    loader = threading.Thread(target=load, daemon=True)
    loader.start()
    for kill in range(20):
        with lake.streaming() as stream:
            before = lake.commits()
            eventually(lambda: lake.commits() > before or stream.poll() is not None)  # noqa: B023
            time.sleep(chance.random())
            assert stream.poll() is None
        if kill == 10:
            with pausing:
                midway()
    assert loader.is_alive()
    done.set()
    loader.join()
    run("clickstream", lake.warehouse, lake.flag)

    clicks, aside = lake.table(), lake.table("quarantine/silver_clicks/raw_clicks")
    unread = [int(raw[1:]) for raw in aside["_raw"].drop_nulls()]
    assert sorted([*clicks["id"], *aside["id"].drop_nulls(), *unread]) == list(range(sent))
    assert sorted(clicks["id"]) == [n for n in range(sent) if n % 50 and n % 97 != 96]

    batch = Lake(lake.folder / "batch")
    run("clickstream", batch.warehouse, lake.flag)
    assert lake.table("gold/pages").sort("page").equals(batch.table("gold/pages").sort("page"))
    # A partition may get its messages after the others have been read, so a click may be late. Each is then in the quarantine, and in no window.
    windows, late = dict(lake.table("gold/minutes").rows()), lake.warehouse / "quarantine/gold_minutes/silver_clicks"
    assert len(windows) == lake.table("gold/minutes").height > 10
    for minute in pl.read_delta(str(late))["at"].dt.truncate("1m") if (late / "_delta_log").exists() else []:
        windows[minute] = windows.get(minute, 0) + 1
    assert dict(batch.table("gold/minutes").rows()).items() <= windows.items()


def test_kafka_survives_twenty_kills(lake, kafka):
    kafka.create("clicks", 3)
    lake.reads(kafka={"brokers": kafka.brokers, "topic": "clicks"})
    survives_twenty_kills(lake, lambda numbers: kafka.send(numbers, partitions=3))


def test_kinesis_survives_twenty_kills_and_a_split(lake, kinesis):
    lake.reads(kinesis=kinesis.source)
    survives_twenty_kills(lake, kinesis.send, midway=lambda: kinesis.split(0))


def test_headers(lake, kafka):
    kafka.create("clicks")
    kafka.producer.produce("clicks", click(1), headers=[("a", b"1"), ("a", None)])
    kafka.producer.produce("clicks", click(2), headers=[("a", b"\xff")])
    kafka.send([3])
    lake.reads(kafka={"brokers": kafka.brokers, "topic": "clicks"})
    assert lake.run()["rows_quarantined"] == 1
    assert lake.table()["headers"].to_list() == [[{"key": "a", "value": "1"}, {"key": "a", "value": None}], []]


def test_keys_offsets_and_tombstones(lake, kafka):
    kafka.create("t", 2)
    metas = {"key": "Option<String>", "topic": "String", "partition": "i32", "offset": "i64", "timestamp": "Timestamp"}
    columns = {"value": "String"} | {meta: {"type": kind, "meta": meta} for meta, kind in metas.items()}
    source = {"brokers": kafka.brokers, "assign": ["t:1"], "format": "text"}
    entity = {"kafka": source, "columns": columns, "on_malformed": "quarantine"}
    pipe = {"output": "out.t", "sql": "select * from raw.t", "incremental": True}
    lake.settle({"entities": {"raw.t": entity}, "pipes": {"take": pipe}})
    for partition, key, value in [
        (0, "a", "other"),
        (1, "k", "kept"),
        (1, "k", None),
        (1, b"\xff", "x"),
        (1, None, ""),
    ]:
        kafka.producer.produce("t", value, key, partition, timestamp=1000)
        kafka.producer.flush()
    lake.run("take")
    moment = datetime.fromtimestamp(1, UTC)
    assert lake.table("out/t").rows() == [("kept", "k", "t", 1, 0, moment), ("", None, "t", 1, 3, moment)]
    aside = lake.table("quarantine/out_t/raw_t").sort("_line")
    assert aside.select("_file", "_line").rows() == [("t/1", 1), ("t/1", 2)]
    assert "tombstone" in aside["_error"][0] and "`key`" in aside["_error"][1]

    entity["on_malformed"] = "fail"
    other = Lake(lake.folder / "other")
    other.folder.mkdir()
    other.settle({"entities": {"raw.t": entity}, "pipes": {"take": pipe}})
    assert "t/1, offset 1: the message has no value" in other.run("take")["message"]


def test_a_pattern_starts_at_the_latest_and_takes_on_new_topics(lake, mock):
    kafka = Kafka(mock)
    kafka.send([1], "clicks-a")
    lake.reads(kafka={"brokers": mock, "pattern": "clicks-.", "start": "latest"})
    assert lake.run()["rows_written"] == 0
    kafka.send([2], "clicks-a")
    with lake.streaming("clean_clicks"):
        eventually(lambda: lake.status().get("rows_written") == 1)
        kafka.send([3, 4], "clicks-b", partitions=2)
        kafka.send([5], "clicks-other")
        eventually(lambda: lake.status().get("rows_written") == 3)
    assert sorted(lake.table()["id"]) == [2, 3, 4]


def test_transactions_and_deleted_offsets(lake, mock):
    kafka = Kafka(mock, **{"transactional.id": "t"})
    kafka.producer.init_transactions(30)
    for numbers in ([1, 2], [3]):
        kafka.producer.begin_transaction()
        kafka.send(numbers)
        kafka.producer.commit_transaction(30)
    lake.reads(kafka={"brokers": mock, "topic": "clicks", "max_rows_per_batch": 2})
    assert (lake.run()["rows_written"], lake.run()["status"]) == (3, "unchanged")

    Kafka(mock).send(range(100, 80_000))
    assert "were deleted before they were read; to go on" in lake.run()["message"]
    lake.reads(kafka={"brokers": mock, "topic": "clicks", "on_data_loss": "warn"})
    assert "going on with what is left" in lake.run()["warnings"][0]
    assert lake.table()["id"].max() == 79_999 and lake.table()["id"].is_unique().all()


def test_a_lost_broker_shows_and_is_found_again(lake):
    port = servers.free_port()
    lake.reads(kafka={"brokers": f"127.0.0.1:{port}", "topic": "clicks", "options": {"client.id": "clicks"}})
    with lake.streaming("clean_clicks") as stream:
        eventually(lambda: "Connection refused" in (lake.status().get("last_error") or ""))
        with servers.kafka(port) as brokers:
            kafka = Kafka(brokers)
            kafka.create("clicks")
            kafka.send([1, 2])
            eventually(lambda: (lake.status()["state"], lake.status()["rows_written"]) == ("active", 2))
        eventually(lambda: lake.status()["state"] == "stalled")
        assert stream.poll() is None


def test_tls_and_sasl_are_built_in_and_no_password_shows(lake, kafka):
    options = {"security.protocol": "SASL_SSL", "sasl.mechanism": "SCRAM-SHA-512", "sasl.username": "me"}
    lake.reads(kafka={"brokers": kafka.brokers, "topic": "clicks", "options": options | {"sasl.password": "hunter2"}})
    message = lake.run()["message"]
    # This broker speaks neither, but a client without them would have refused the options.
    assert "cannot read from Kafka" in message and "hunter2" not in message
    lake.reads(kafka={"brokers": kafka.brokers, "topic": "clicks", "options": {"sasl.pasword": "hunter2"}})
    assert "`sasl.pasword`" in run("clickstream", lake.warehouse, lake.flag, check=False)["message"]


@contextlib.contextmanager
def proxy(endpoint, fault=lambda target: None, after=lambda target, answer: answer):
    """The URL of a Kinesis that answers a call with the error that `fault` names, or with what `after` makes of its answer."""

    class Proxy(http.server.BaseHTTPRequestHandler):
        def do_POST(self):
            body, target = self.rfile.read(int(self.headers["content-length"])), self.headers["x-amz-target"]
            status, answer = 400, {"__type": fault(target)}
            if not answer["__type"]:
                try:
                    request = urllib.request.Request(endpoint, body, dict(self.headers))
                    answer, status = after(target, json.load(urllib.request.urlopen(request))), 200
                except urllib.error.HTTPError as error:
                    answer = json.load(error)
            self.send_response(status)
            self.send_header("content-length", str(len(text := json.dumps(answer).encode())))
            self.end_headers()
            self.wfile.write(text)

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Proxy) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


def test_kinesis_is_paged_throttled_and_read_parents_first(lake, kinesis):
    calls = itertools.count()
    faults = {3: "ExpiredIteratorException"} | dict.fromkeys(range(6, 11), "ProvisionedThroughputExceededException")

    def fault(target):
        return target.endswith("GetRecords") and faults.pop(next(calls), None)

    kinesis.send(range(1, 20))
    kinesis.split(0)
    kinesis.send(range(20, 35))
    kinesis.client.merge_shards(
        StreamName="clicks", ShardToMerge=f"shardId-{2:012}", AdjacentShardToMerge=f"shardId-{3:012}"
    )
    kinesis.settle()
    kinesis.send(range(35, 50))
    # The emulator dates the records of a new shard up to a second ahead.
    time.sleep(1.1)
    with proxy(kinesis.source["endpoint"], fault) as endpoint:
        lake.reads(kinesis=kinesis.source | {"endpoint": endpoint, "max_rows_per_batch": 6})
        assert lake.run()["rows_written"] == 49
    assert not faults
    files = sorted(lake.warehouse.glob("silver/clicks/*.parquet"))
    in_order = pl.concat(pl.read_parquet(file) for file in files)
    assert all(ids == sorted(ids) for ids in in_order.group_by("page").agg("id")["id"].to_list())

    kinesis.client.delete_stream(StreamName="clicks")
    time.sleep(1.1)
    lake.reads(kinesis=Kinesis(kinesis.source["endpoint"]).source)
    assert "is not the `clicks` that was read until now" in lake.run()["message"]


def test_kinesis_goes_on_in_children_that_are_listed_late(lake, kinesis):
    children, hidden = {}, [True]

    def lagging(target, answer):
        if target.endswith("ListShards") and hidden:
            answer["Shards"] = answer["Shards"][:2]
        if target.endswith("GetRecords") and not answer.get("NextShardIterator"):
            answer.update(children)
        return answer

    kinesis.send(range(1, 20))
    kinesis.split(0)
    kinesis.send(range(20, 40))
    time.sleep(1.1)
    with proxy(kinesis.source["endpoint"], after=lagging) as endpoint:
        lake.reads(kinesis=kinesis.source | {"endpoint": endpoint})
        assert "has ended, and Kinesis lists no shard that follows it" in lake.run()["message"]
        shards = kinesis.client.list_shards(StreamName="clicks")["Shards"][2:]
        children["ChildShards"] = [shard | {"ParentShards": [shard["ParentShardId"]]} for shard in shards]
        assert lake.run()["rows_written"] == 39
        hidden.clear()
        assert lake.run()["status"] == "unchanged"


def test_kinesis_is_read_between_two_times_and_near_its_retention(lake, kinesis):
    def backdated(target, answer):
        for record in answer.get("Records", []):
            record["ApproximateArrivalTimestamp"] -= 86_400 - 100
        return answer

    moments = []
    for first in 1, 11, 21:
        moments.append(datetime.now(UTC).isoformat())
        kinesis.send(range(first, first + 10))
        time.sleep(0.1)
    lake.reads(kinesis=kinesis.source | {"start": moments[1], "end": moments[2]})
    lake.run()
    assert sorted(lake.table()["id"]) == list(range(11, 21))

    other = Lake(lake.folder / "other")
    other.folder.mkdir()
    with proxy(kinesis.source["endpoint"], after=backdated) as endpoint:
        other.reads(kinesis=kinesis.source | {"endpoint": endpoint, "max_rows_per_batch": 4})
        assert other.run()["rows_written"] == 30


def test_a_dead_pipe_keeps_the_runs_gauge_at_failed(project):
    project.put("in/1.csv", "id\n-1\n")
    rule = {"type": "validate.range", "column": "id", "min": 0}
    pipes = {name: {"output": f"out.{name}", "sql": "select * from raw.ids"} for name in ("good", "bad")}
    pipes["bad"]["validate"] = rule
    project.declare(entities={"raw.ids": {"csv": "in"}}, pipes=pipes, monitoring={"prometheus": "ids.prom"})
    with streaming(project) as stream:
        eventually((project.folder / "ids.prom").exists)
        stream.terminate()
        assert stream.wait(60) == 1
    assert 'kindling_run_succeeded{pipeline="ids"} 0' in (project.folder / "ids.prom").read_text()
