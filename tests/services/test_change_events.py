"""Avro from a registry, Kafka Connect's wrapper, tombstones and Debezium's events, made by Confluent's serializers."""

import base64
import json
import random
import time
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal

import polars as pl
import pytest
from confluent_kafka.schema_registry import Schema, SchemaReference, SchemaRegistryClient, topic_subject_name_strategy
from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.serialization import MessageField, SerializationContext
from support import eventually
from topics import Registry, copies, health, ids, streaming

QUARANTINE = {"on_malformed": "quarantine"}


@pytest.fixture
def registry():
    with Registry() as server:
        yield server
        server.shutdown()


def record(name, /, **fields):
    return {"type": "record", "name": name, "fields": [{"name": key, "type": kind} for key, kind in fields.items()]}


def serializer(registry, schema, field=MessageField.VALUE, references=()):
    client = SchemaRegistryClient({"url": registry.url})
    entry = Schema(json.dumps(schema), "AVRO", list(references))
    serialize = AvroSerializer(client, entry, conf={"subject.name.strategy": topic_subject_name_strategy})
    return lambda value: serialize(value, SerializationContext("events", field))


def table(project, name="events"):
    return pl.read_delta(str(project.folder / "warehouse/out" / name))


def errors(project):
    return project.column("select _error from quarantine.out_events.raw_events order by _line")


def test_every_avro_type_reaches_its_column(project, mock_cluster, registry):
    SchemaRegistryClient({"url": registry.url}).register_schema(
        "place", Schema(json.dumps(record("Place", city="string")))
    )
    moment = datetime(1969, 12, 31, 23, 59, 58, 123456, UTC)
    fields = {
        "id": ("long", -(2**63), "i64"),
        "flag": ("boolean", True, "bool"),
        "ratio": ("double", float("inf"), "f64"),
        "small": ("float", 0.5, "f32"),
        "name": (["null", "string"], 'ä"\n', "String"),
        "blob": ("bytes", b"\xff\x00", "Vec<u8>"),
        "pair": ({"type": "fixed", "name": "Pair", "size": 2}, b"ab", "Vec<u8>"),
        "kind": ({"type": "enum", "name": "Kind", "symbols": ["A", "B"]}, "B", "String"),
        "amount": (
            {"type": "bytes", "logicalType": "decimal", "precision": 30, "scale": 2},
            Decimal("-12345678901234567890.05"),
            "Decimal<30, 2>",
        ),
        "day": ({"type": "int", "logicalType": "date"}, date(9999, 12, 31), "Date"),
        "at": ({"type": "long", "logicalType": "timestamp-micros"}, moment, "Timestamp"),
        "sizes": ({"type": "array", "items": "int"}, [1, -2], "Vec<i32>"),
        "labels": ({"type": "map", "values": "int"}, {"a": 1}, "String"),
        "place": ("Place", {"city": "Oslo"}, "String"),
    }
    schema = record("Event", **{name: kind for name, (kind, _, _) in fields.items()})
    row = {name: value for name, (_, value, _) in fields.items()}
    mock_cluster.send(serializer(registry, schema, references=[SchemaReference("Place", "place", 1)])(row))
    copies(
        project, mock_cluster, {name: own for name, (_, _, own) in fields.items()}, format="avro", registry=registry.url
    )
    project.ask("run")
    assert table(project).to_dicts() == [row | {"labels": '{"a":1}', "place": '{"city":"Oslo"}'}]


def test_schemas_evolve_and_odd_messages_are_put_aside(project, mock_cluster, registry):
    old, new = (
        serializer(registry, record("E", id="int", gone="string")),
        serializer(registry, record("E", name="string", id="long")),
    )
    rows = [old({"id": 1, "gone": "x"}), new({"id": 2, "name": "b"}), old({"id": 3, "gone": "y"})]
    mock_cluster.send(rows[0], rows[1][:-1], b"{}", b"\0\0\0\0\x63\2", *rows[1:])
    columns = {"id": "i64", "name": "Option<String>"}
    copies(project, mock_cluster, columns, QUARANTINE, format="avro", registry=registry.url, max_rows_per_batch=2)
    registry.lookups = 0
    project.ask("run")
    assert table(project).sort("id").rows() == [(1, None), (2, "b"), (3, None)]
    assert [error[:28] for error in errors(project)] == [
        "it is not Avro of schema 2: ",
        "it does not start with a zer",
        "the registry has no schema 9",
    ]
    assert registry.lookups == 3


def test_a_registry_that_does_not_answer_is_a_stall(project, mock_cluster, registry):
    mock_cluster.send(serializer(registry, record("E", id="int"))({"id": 1}))
    copies(project, mock_cluster, entity=QUARANTINE, format="avro", registry=registry.url.replace("s3cret", "wrong"))
    assert "401" in (said := project.refusal("run")) and "wrong-word" not in said
    copies(project, mock_cluster, entity=QUARANTINE, format="avro", registry=registry.url)
    registry.is_down = True
    with streaming(project):
        eventually(lambda: health(project).get("state") == "stalled")
        registry.is_down = False
        eventually(lambda: health(project)["rows_written"] == 1)
    assert not (project.folder / "warehouse/quarantine").exists()


def test_connects_wrapper_is_taken_off_and_a_message_with_no_column_is_told(project, mock_cluster):
    schema = {
        "type": "struct",
        "fields": [{"field": "day", "type": "int32", "name": "org.apache.kafka.connect.data.Date"}],
    }
    mock_cluster.send({"schema": schema, "payload": {"id": 1, "day": 1}}, {"data": {"id": 2}})
    copies(project, mock_cluster, {"id": "Option<i64>", "day": "Option<Date>"})
    assert "has none of `id`, `day`" in project.ask("run")["pipes"][0]["warnings"][0]
    assert table(project).rows() == [(1, date(1970, 1, 2)), (None, None)]


@pytest.mark.parametrize("key", ["2", '"2"', '{"id": 2}'])
def test_a_tombstone_deletes_its_key(project, mock_cluster, key):
    mock_cluster.send({"id": 1, "name": "a"}, {"id": 2, "name": "b"})
    mock_cluster.send(None, key=key)
    mock_cluster.send(None)
    columns = {"id": "i64", "name": "String", "offset": {"type": "i64", "meta": "offset"}}
    source = {"brokers": mock_cluster.address, "topic": "events", "tombstones": "delete"}
    project.declare(
        entities={
            "raw.events": {"kafka": source, "columns": columns, "merge_columns": "id"} | QUARANTINE,
            "out.events": {"merge_columns": "id", "sequence_by": "offset"},
        },
        pipes={
            "take": {
                "output": "out.events",
                "sql": "select * from raw.events",
                "incremental": True,
                "delete_when": "_deleted",
            }
        },
    )
    project.ask("run")
    assert (ids(project), errors(project)) == ([1], ["it stands for a delete, and has no key"])


def test_what_debezium_cannot_tell_is_no_row(project, mock_cluster):
    after = {"id": 1, "note": "a", "amount": "1.50", "day": 1}
    mock_cluster.send(
        {"op": "c", "after": after, "source": {"ts_ms": 1000}},
        {"op": "u", "after": after | {"note": "__debezium_unavailable_value"}},
        {"op": "u", "after": after | {"amount": "AJY="}},
        {"op": "t"},
        after,
    )
    columns = {
        "id": "i64",
        "note": "String",
        "amount": "Decimal<9, 2>",
        "day": "Date",
        "_op": "String",
        "_changed_at": "Option<Timestamp>",
    }
    pipe = {"sql": "select * except (_deleted) from raw.events"}
    copies(project, mock_cluster, columns, QUARANTINE, pipe, envelope="debezium")
    assert "tells of deletes, which this pipe stores as rows" in project.ask("run")["pipes"][0]["warnings"][0]
    assert table(project).rows() == [(1, "a", Decimal("1.50"), date(1970, 1, 2), "c", datetime.fromtimestamp(1, UTC))]
    phrases = ["REPLICA IDENTITY FULL", "schemas.enable", "truncated", "no change event"]
    assert all(phrase in error for phrase, error in zip(phrases, errors(project), strict=True))


EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
DECIMAL, MICROS = "org.apache.kafka.connect.data.Decimal", "io.debezium.time.MicroTimestamp"


def json_encoders():
    """The key and the value, as Kafka Connect's JSON converter writes them with schemas."""
    key = {"field": "id", "type": "int64"}
    amount = {"field": "amount", "type": "bytes", "name": DECIMAL, "parameters": {"scale": "2"}}
    row = {"type": "struct", "fields": [key, amount, {"field": "at", "type": "int64", "name": MICROS}]}
    event = {"type": "struct", "fields": [row | {"field": "before"}, row | {"field": "after"}]}

    def encoded(amount):
        return base64.b64encode(int(amount * 100).to_bytes(3, signed=True)).decode()

    return [
        lambda payload, schema=schema: json.dumps({"schema": schema, "payload": payload}, default=encoded)
        for schema in ({"type": "struct", "fields": [key]}, event)
    ]


def avro_encoders(registry):
    amount = {"type": "bytes", "logicalType": "decimal", "precision": 9, "scale": 2, "connect.name": DECIMAL}
    row = record("Value", id="long", amount=["null", amount], at=["null", {"type": "long", "connect.name": MICROS}])
    event = record("Envelope", before=["null", row], after=["null", "Value"], op="string")
    return serializer(registry, record("Key", id="long"), MessageField.KEY), serializer(registry, event)


class Database:
    """A table whose changes go to a topic as Debezium sends them, and every version that it has had."""

    def __init__(self, kafka, encoders):
        self.kafka, (self.key, self.value), self.chance = kafka, encoders, random.Random(5)
        self.rows, self.versions = {}, []

    def emit(self, op, key, before=None, after=None):
        message = {"key": self.key({"id": key}), "partition": key % 3}
        self.kafka.send(self.value({"op": op, "before": before, "after": after}), **message)
        if op == "d":
            self.kafka.send(None, **message)

    def change(self):
        key, other = self.chance.sample(range(25), 2)
        if key in self.rows and self.chance.random() < 0.4:
            del self.rows[key]
            self.emit("d", key, before=self.chance.choice([None, {"id": key, "amount": None, "at": None}]))
            if other in self.rows or self.chance.random() < 0.5:
                return
            key = other
        amount, micros = Decimal(self.chance.randint(-9999, 9999)) / 100, 1_700_000_000_000_000 + len(self.versions)
        self.emit("u" if key in self.rows else "c", key, after={"id": key, "amount": amount, "at": micros})
        self.rows[key] = (key, amount, EPOCH + timedelta(microseconds=micros))
        self.versions.append(self.rows[key])


@pytest.mark.parametrize("is_avro", [False, True])
def test_a_debezium_topic_is_mirrored_through_ten_kills(project, mock_cluster, registry, is_avro):
    mock_cluster.create("events", 3)
    database = Database(mock_cluster, avro_encoders(registry) if is_avro else json_encoders())
    source = {"brokers": mock_cluster.address, "topic": "events", "envelope": "debezium", "max_rows_per_batch": 15}
    source |= {"format": "avro", "registry": registry.url} if is_avro else {}
    columns = {"id": "i64", "amount": "Decimal<9, 2>", "at": "Timestamp", "offset": {"type": "i64", "meta": "offset"}}
    keyed = {"merge_columns": "id", "sequence_by": "offset"}
    pipe = {"sql": "select * from raw.events", "incremental": True, "delete_when": "_deleted"}
    project.declare(
        entities={"raw.events": {"kafka": source, "columns": columns}, "out.merge": keyed, "out.history": keyed},
        pipes={write: pipe | {"output": f"out.{write}", "write": write} for write in ("merge", "history")},
    )

    def commits():
        return len(list(project.folder.glob("warehouse/out/*/_delta_log/*.json")))

    for _ in range(10):
        before = commits()
        for _ in range(30):
            database.change()
        with streaming(project, "--trigger=continuous") as stream:
            eventually(lambda: commits() > before or stream.poll() is not None)  # noqa: B023
            time.sleep(database.chance.random() / 3)
            assert stream.poll() is None
    project.ask("run")
    merged, history = table(project, "merge"), table(project, "history")
    for rows, expected in [
        (merged, database.rows.values()),
        (history.filter("_is_current"), database.rows.values()),
        (history, database.versions),
    ]:
        assert sorted(rows.select("id", "amount", "at").rows()) == sorted(expected)


def test_a_delete_is_replayed_and_no_order_or_filter_loses_one_in_silence(project, mock_cluster):
    def declare(sql="select * from raw.events", rules=(), **source):
        source |= {"brokers": mock_cluster.address, "topic": "events", "envelope": "debezium"}
        columns = {"id": "i64", "name": "String", "offset": {"type": "i64", "meta": "offset"}}
        take = {"output": "out.events", "sql": sql, "incremental": True, "delete_when": "_deleted", "validate": rules}
        keyed = {"merge_columns": "id", "sequence_by": "offset"}
        project.declare(
            entities={"raw.events": {"kafka": source, "columns": columns}, "out.events": keyed}, pipes={"take": take}
        )

    mock_cluster.create("events")
    mock_cluster.send(*({"op": "c", "after": {"id": n, "name": "a"}} for n in (1, 2)), {"op": "d", "before": {"id": 1}})
    declare(rules=[{"type": "validate.not_null", "columns": ["name"], "on_fail": "quarantine"}])
    assert not project.ask("run")["pipes"][0].get("warnings")
    declare()
    project.ask("quarantine", "replay", "take")
    assert ids(project) == [2]

    mock_cluster.send({"op": "d", "before": {"id": 2}})
    declare("select * from raw.events where name <> 'x'")
    assert "be lost in this pipe's filter" in str(project.ask("run")["pipes"][0]["warnings"])

    mock_cluster.delete("events")
    mock_cluster.create("events")
    declare(on_data_loss="warn")
    assert "new rows would lose to stored ones" in project.refusal("run")
