"""What other writers put in a Delta table is understood, carried as it was, or refused. `maintain` never harms it."""

import json
import os
import time
import uuid
from datetime import UTC, datetime
from decimal import Decimal

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from deltalake import DeltaTable
from project import Project


class Log:
    """Writes a table's log by hand."""

    def __init__(self, table):
        self.table = table
        self.folder = table / "_delta_log"

    def versions(self):
        return sorted(int(entry.name[:20]) for entry in self.folder.glob("?" * 20 + ".json"))

    def commit(self, *actions):
        self.folder.mkdir(parents=True, exist_ok=True)
        version = max(self.versions(), default=-1) + 1
        (self.folder / f"{version:020}.json").write_text("\n".join(map(json.dumps, actions)))

    def define(self, *fields, features=None, partitions=()):
        protocol = {"minReaderVersion": 1, "minWriterVersion": 2}
        if features:
            protocol = {"minReaderVersion": 3, "minWriterVersion": 7} | dict.fromkeys(FEATURE_LISTS, features)
        metadata = {"id": str(uuid.uuid4()), "format": {"provider": "parquet", "options": {}}, "configuration": {}}
        metadata |= {"schemaString": json.dumps(record(*fields)), "partitionColumns": partitions}
        self.commit({"protocol": protocol}, {"metaData": metadata})

    def add(self, name, columns, extra=None, **options):
        """Writes a data file and commits it. `extra` overrides fields of its action."""
        file = self.table / name
        file.parent.mkdir(parents=True, exist_ok=True)
        pq.write_table(pa.table(columns), file, store_schema=False, **options)
        action = {"path": name, "partitionValues": {}, "size": file.stat().st_size, "modificationTime": 1}
        self.commit({"add": action | {"dataChange": True} | (extra or {})})
        return file


FEATURE_LISTS = ("readerFeatures", "writerFeatures")


def field(name, kind, nullable=True, **metadata):
    return {"name": name, "type": kind, "nullable": nullable, "metadata": metadata}


def record(*fields):
    return {"type": "struct", "fields": fields}


def make_old(files):
    for file in files:
        os.utime(file, (time.time() - 90 * 86_400,) * 2)


class Output(Project):
    """A project whose pipe writes CSV files of `id,note` to `out.t`."""

    def __init__(self, folder, sql="select * from raw.t", incremental=True, **table):
        super().__init__(folder)
        self.log = Log(folder / "warehouse/out/t")
        source = {"csv": "in", "columns": {"id": "i64", "note": "String"}}
        pipe = {"output": "out.t", "sql": sql, "incremental": incremental}
        self.declare(entities={"raw.t": source} | ({"out.t": table} if table else {}), pipes={"load": pipe})

    def deliver(self, name, line):
        self.put(f"in/{name}.csv", f"id,note\n{line}\n")
        return self.ask("run")

    def notes(self):
        by_python = DeltaTable(self.log.table).to_pyarrow_dataset().to_table().sort_by("id")["note"].to_pylist()
        assert self.column("select note from out.t order by id") == by_python
        return by_python

    def maintain(self, *args):
        """The warnings about `out.t`."""
        return " ".join(self.ask("maintain", "out.t", *args)[0].get("warnings", []))


@pytest.fixture
def source(tmp_path):
    """The log of the source `raw.t`, and a project that reads it."""
    project = Project(tmp_path)
    project.declare(entities={"raw.t": {"delta": "table"}})
    return Log(tmp_path / "table"), project


@pytest.mark.parametrize(("name", "path"), [("p&q.parquet", "p%26q.parquet"), ("é [1].parquet", "é%20[1].parquet")])
@pytest.mark.parametrize("command", ["run", "maintain"])
def test_a_file_is_removed_under_the_spelling_that_added_it(tmp_path, name, path, command):
    output = Output(tmp_path, merge_columns=["id"])
    output.deliver(1, "1,ours")
    output.log.add(name, {"id": [2], "note": ["theirs"]}, {"path": path})
    output.put("in/2.csv", "id,note\n2,merged\n")
    output.ask(command)
    assert output.notes() == ["ours", "merged" if command == "run" else "theirs"]


@pytest.mark.parametrize("start", ["file://{}", "file:{}", "file://localhost{}", "{}", ".", "../t", "{}/../../../link"])
def test_maintain_keeps_a_live_file_in_any_spelling(tmp_path, start):
    output = Output(tmp_path, partition_columns=["note"])
    output.deliver(1, "1,a")
    (tmp_path / "link").symlink_to(output.log.table)
    extra = {"path": start.format(output.log.table) + "/b/rows.parquet", "partitionValues": {"note": "b"}}
    make_old([output.log.add("b/rows.parquet", {"id": [2]}, extra)])
    stray = output.log.table / "stray.parquet"
    stray.touch()
    assert ("another path" in output.maintain("--retain", "0s")) == start.endswith("link")
    assert output.column("select note from out.t order by id") == ["a", "b"]
    assert not stray.exists()


def test_maintain_deletes_nothing_through_a_link(tmp_path):
    output = Output(tmp_path, partition_columns=["note"])
    output.deliver(1, "1,a")
    (output.log.table / "latest").symlink_to(output.log.table / "note=a")
    assert "through a link" in output.maintain("--retain", "0s")
    assert output.notes() == ["a"]


def test_maintain_deletes_no_data_beside_a_file_that_is_missing(tmp_path):
    output = Output(tmp_path, partition_columns=["note"])
    output.deliver(1, "1,a")
    [file] = output.log.table.glob("note=a/*.parquet")
    moved = file.rename(output.log.table / "moved.parquet")
    assert "which is missing" in output.maintain("--retain", "0s")
    assert moved.exists()


def test_maintain_leaves_a_table_with_an_unknown_feature(tmp_path):
    output = Output(tmp_path)
    output.deliver(1, "1,a")
    output.log.commit({"protocol": {"minReaderVersion": 1, "minWriterVersion": 7, "writerFeatures": ["futureIndex"]}})
    index = output.log.table / "index.parquet"
    index.touch()
    assert "futureIndex" in output.maintain("--retain", "0s")
    assert index.exists()


@pytest.mark.parametrize("flags", [["--retain", "14d"], []])
def test_maintain_keeps_a_retained_version_whose_tombstones_are_gone(tmp_path, flags):
    key = "delta.deletedFileRetentionDuration"
    output = Output(tmp_path, incremental=False, properties={key: "interval 1 millisecond"})
    output.deliver(1, "1,first")
    make_old(output.log.table.glob("*.parquet"))
    output.deliver(1, "1,the second")
    DeltaTable(output.log.table).create_checkpoint()
    if not flags:
        DeltaTable(output.log.table).alter.set_table_properties({key: "interval 14 days"})
    output.maintain(*flags)
    assert output.ask("show", "out.t", "--version", "0") == [{"id": 1, "note": "first"}]
    output.maintain("--retain", "0s")
    assert len(list(output.log.table.glob("*.parquet"))) == 1


@pytest.mark.parametrize("damage", [None, "part", "empty"])
def test_only_a_whole_checkpoint_replaces_the_log_before_it(tmp_path, damage):
    output = Output(tmp_path, incremental=False)
    output.deliver(1, "1,a")
    output.deliver(1, "1,bb")
    DeltaTable(output.log.table).create_checkpoint()
    [checkpoint] = output.log.folder.glob("*.checkpoint.parquet")
    if damage:
        (output.log.folder / "_last_checkpoint").unlink()
    if damage == "part":
        checkpoint.rename(checkpoint.with_suffix(f".{2:010}.{3:010}.parquet"))
    if damage == "empty":
        checkpoint.write_bytes(b"")
    make_old(output.log.folder.iterdir())
    assert ("incomplete" in output.maintain()) == bool(damage)
    assert output.log.versions()[0] == (0 if damage else 1)
    assert output.notes() == ["bb"]


def test_column_metadata_keeps_its_json(tmp_path):
    output = Output(tmp_path, "select *, 1 as added from raw.t")
    note = field("note", "string", limit=80, weight=0.5, secret=False, owner={"teams": ["a", 1]})
    output.log.define(field("id", "long", False), note)
    output.deliver(1, "1,a")
    fields = json.loads(DeltaTable(output.log.table).schema().to_json())["fields"]
    assert [column["name"] for column in fields] == ["id", "note", "added"]
    assert fields[1] == note


def test_an_invariant_within_a_record_is_enforced(tmp_path):
    output = Output(tmp_path, "select named_struct('id', id) as box from raw.t")
    invariant = {"delta.invariants": json.dumps({"expression": {"expression": "box.id < 10"}})}
    output.log.define(field("box", record(field("id", "long", **invariant))))
    output.deliver(1, "9,a")
    output.put("in/2.csv", "id,note\n10,b\n")
    assert "box.id < 10" in output.refusal("run")


@pytest.mark.parametrize("features", [None, ["deletionVectors"]])
def test_96_bit_timestamps_keep_their_years(source, features):
    log, project = source
    times = pa.array([datetime(year, 6, 1, tzinfo=UTC) for year in (1, 1600, 9999)], pa.timestamp("us", "UTC"))
    log.define(field("t", "timestamp"), field("box", record(field("t", "timestamp"))), features=features)
    # This vector deletes the rows 1 and 3, and has delta-rs read the file.
    bitmap = "^Bg9^0rr910000000000iXQKl0rr91000315c8Xg0rri4"
    vector = {"storageType": "i", "pathOrInlineDv": bitmap, "sizeInBytes": 36, "cardinality": 2}
    times = times.take([0, 0, 1, 1, 2]) if features else times
    extra = {"deletionVector": vector, "stats": json.dumps({"numRecords": 5})} if features else None
    columns = {"t": times, "box": pa.StructArray.from_arrays([times], ["t"])}
    log.add("a.parquet", columns, extra, use_deprecated_int96_timestamps=True)
    assert project.column("select year(t) from raw.t where t = box['t'] order by 1") == [1, 1600, 9999]


def test_a_field_of_a_null_record_is_null(source):
    log, project = source
    log.define(field("box", record(field("size", "long", False))))
    boxes = pa.array([{"size": 3}, None, {"size": 4}], pa.struct([pa.field("size", pa.int64(), False)]))
    log.add("a.parquet", {"box": boxes})
    assert project.column("select count(box['size']) from raw.t") == [2]
    assert project.column("select count(*) from raw.t where box.size is null") == [1]


def test_a_shredded_variant_is_refused_only_where_it_is_read(source):
    log, project = source
    log.define(field("id", "long"), field("v", "variant"), features=["variantType", "variantShredding-preview"])
    log.add("a.parquet", {"id": [7], "v": [{"metadata": b"\x01\x00\x00", "typed_value": 1}]})
    assert "shredded" in project.refusal("sql", "select * from raw.t")
    assert project.column("select id from raw.t") == [7]


def test_a_file_whose_footer_counts_no_rows_is_not_taken_for_empty(source):
    log, project = source
    log.define(field("id", "long"))
    file = log.add("a.parquet", {"id": [1, 2]})
    # In Thrift, the file's count of rows and the start of its list of row groups.
    file.write_bytes(b"\x16\x00\x19\x1c".join(file.read_bytes().rsplit(b"\x16\x04\x19\x1c", 1)))
    assert pq.read_metadata(file).num_rows == 0
    assert "a.parquet" in project.refusal("sql", "select id from raw.t")


@pytest.mark.parametrize(
    ("kind", "values", "bound", "condition"),
    [
        ("decimal(30,20)", pa.array([Decimal("2.00000000000000000001")], pa.decimal128(30, 20)), 2.0, "x > 2"),
        ("long", [2**53 + 1], 2**53, f"x > {2**53}"),
        ("string", ["abcdef"], "abc", "x = 'abcdef'"),
        ("string", ["ab😀"], "ab\ufffd", "x = 'ab😀'"),
        (
            "timestamp",
            [datetime(2024, 1, 1, 0, 0, 0, 500_000, UTC)],
            "2024-01-01T00:00:00Z",
            "x > '2024-01-01 00:00:00.2'",
        ),
        ("double", [float("nan")], 1.0, "x > 5"),
    ],
)
def test_a_bound_that_was_rounded_or_cut_hides_no_row(source, kind, values, bound, condition):
    log, project = source
    log.define(field("x", kind))
    stats = {"numRecords": 1, "minValues": {"x": bound}, "maxValues": {"x": bound}, "nullCount": {"x": 0}}
    log.add("a.parquet", {"x": values}, {"stats": json.dumps(stats)})
    assert project.column(f"select count(*) from raw.t where {condition}") == [1]


def test_javas_spellings_of_partition_values_are_read(source):
    log, project = source
    log.define(field("id", "long"), field("d", "decimal(9,7)"), field("f", "double"), partitions=["d", "f"])
    log.add("a.parquet", {"id": [1]}, {"partitionValues": {"d": "5E-7", "f": "1.0E-4"}})
    assert project.column("select id from raw.t where d = 0.0000005 and f = 1e-4") == [1]
