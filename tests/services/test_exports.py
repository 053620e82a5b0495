"""Exports, as other programs read them."""

import json
import math
import threading
import time

import confluent_kafka
import duckdb
import pyarrow.parquet
from databases import PASSWORD
from test_postgres import TYPED_ROWS, TYPED_TABLE, TYPED_VALUES, copies

TO_BI = {"postgres": {"url": "${BI_URL}", "table": "t"}}


def exports(project, rows, export=TO_BI, sql="select * from raw.a", pipe=None, **output):
    project.put("a.csv", rows.replace(" | ", "\n") + "\n")
    entities = {"raw.a": {"csv": "a.csv"}, "out.t": {"export": export} | output}
    project.declare(
        entities=entities, pipes={"copy": {"output": "out.t", "sql": sql, "write": "replace"} | (pipe or {})}
    )


def test_every_type_reaches_postgres_and_the_files(project, shop, bi):
    shop(f"{TYPED_TABLE}; {TYPED_ROWS}")
    files = [{"csv": "out/t.csv"}, {"json": "out/t.json"}, {"parquet": "out/t.parquet"}]
    nested = "select *, {'a': [id], 'b': cast('NaN' as double)} as r, [[id]] as l from raw.t"
    copies(project, pipe={"sql": nested, "write": "replace"}, output={"merge_columns": "id", "export": [TO_BI, *files]})
    project.ask("run")
    assert bi("select * from t order by 1") == [(*row, {"a": [row[0]], "b": "NaN"}, [[row[0]]]) for row in TYPED_VALUES]
    parquet = pyarrow.parquet.read_table(project.folder / "out/t.parquet").to_pylist()
    assert [tuple(row.values())[:-2] for row in parquet] == TYPED_VALUES and math.isnan(parquet[0]["r"]["b"])
    plain = [at for at, value in enumerate(TYPED_VALUES[0]) if type(value) in (str, int, bool)]
    lines = [list(json.loads(line).values()) for line in (project.folder / "out/t.json").read_text().splitlines()]
    assert [[row[at] for at in plain] for row in lines] == [[row[at] for at in plain] for row in TYPED_VALUES]
    cells = duckdb.sql(
        f"from read_csv('{project.folder}/out/t.csv', all_varchar = true, allow_quoted_nulls = false)"
    ).fetchall()
    texts = [at for at in plain if type(TYPED_VALUES[0][at]) is str]
    assert [[row[at] for at in texts] for row in cells] == [[row[at] for at in texts] for row in TYPED_VALUES]


def test_postgres_follows_changes_columns_types_and_keys(project, bi):
    def check(rows, *flags, **declared):
        exports(project, rows, **declared)
        project.ask("run", *flags)
        columns = rows.split(" | ")[0]
        assert sorted(bi(f"select {columns} from t")) == sorted(project.rows("out.t"))

    check("id,x | 1,a | 2,b | 3,c", merge_columns="id")
    bi("alter table t add note text; update t set note = 'mine'; create view v as select id from t")
    untouched = bi("select xmin::text from t where id = 1")
    check("id,x | 1,a | 2,B | 4,d", merge_columns="id")
    assert bi("select xmin::text from t where id = 1") == untouched
    assert bi("select id from t where note = 'mine' order by 1") == [(1,), (2,)]
    check("id,x,y | 1,a,1 | 5,e,5", merge_columns="id", pipe={"write": "merge"})
    check("id,x,y | 1,a,one", merge_columns="id")
    assert bi("select note from t") == [("mine",)]
    check("id,x | 1,a | 1,b", merge_columns=["id", "x"])
    assert bi("select y from t") == [(None,), (None,)]
    check("id,x | 1,a | 1,a | 1,a")
    check("id,x | 1,a | 1,a")
    check("id,x | 7,g", pipe={"write": "append"})
    for lost in "drop table t cascade", "truncate t":
        bi(lost)
        check("id,x | 7,g", pipe={"write": "append"})


def test_a_history_is_exported_by_version(project, bi):
    for rows in "id,x | 1,a", "id,x | 1,b":
        exports(project, rows, merge_columns="id", pipe={"write": "history"})
        project.ask("run")
    assert bi("select x, _is_current from t order by 1") == [("a", False), ("b", True)]


def test_a_table_of_others_is_never_emptied_unasked(project, bi):
    bi("create table t (id int, x varchar(9), loaded date default now()); insert into t values (9, 'theirs')")
    exports(project, "id,x | 1,a")
    assert "TRUNCATE public.t;" in project.refusal("run")
    bi("truncate t")
    for rows in "id,x | 1,a", "id,x | 2,b":
        exports(project, rows)
        project.ask("run")
    bi("insert into t values (9, 'theirs')")
    exports(project, "id,x | 3,c")
    assert "someone else has written to the table" in project.refusal("run")
    assert bi("select id from t order by 1") == [(2,), (9,)]


def test_a_column_that_would_round_is_refused(project, bi):
    bi("create table t (x numeric(5, 1))")
    exports(project, "x | 1", sql="select 1.255 as x from raw.a")
    assert "TYPE numeric(4, 3);" in project.refusal("run")


def test_another_warehouse_does_not_take_an_export_over(project, bi):
    exports(project, "id | 1")
    project.ask("run")
    exports(project, "id | 2")
    assert "it is the export of `out.t` at" in project.refusal("run", "--warehouse", "dev")
    assert bi("table t") == [(1,)]


def test_an_export_that_fails_fails_the_run_and_is_caught_up_once(project, bi):
    def run(rows, export=TO_BI):
        exports(project, rows, [export, {"csv": "t.csv"}], pipe={"write": "append", "retries": 1})
        return project.call("run")

    assert run("id | 1").returncode == 0
    bi("alter table t add constraint small check (id < 3)")
    for rows in "id | 2 | 3", "id | 4":
        failed = run(rows)
        assert failed.returncode == 1 and "small" in failed.stdout and PASSWORD not in failed.stdout
    assert bi("table t") == [(1,)] and (project.folder / "t.csv").read_text() == "id\n1\n2\n3\n4\n"
    project.ask("maintain", "--retain", "0s")
    bi("alter table t drop constraint small")
    # As after a kill between the server's commit and the note of it.
    for _ in range(2):
        assert project.ask("run")["pipes"][0]["status"] == "unchanged"
        (project.folder / "warehouse/out/t/_kindling/exported").unlink()
    assert bi("select id from t order by 1") == [(1,), (2,), (3,), (4,)]


def test_a_reader_never_sees_half_of_a_commit(project, bi):
    seen, done = set(), threading.Event()

    def watch():
        with bi.connect() as connection:
            while not done.is_set():
                seen.update(connection.execute("select count(*), count(distinct x) from t").fetchall())
                time.sleep(0.002)

    watcher = threading.Thread(target=watch)
    try:
        for day, key in enumerate([{"merge_columns": "id"}] * 3 + [{}] * 2):
            exports(project, f"x | {day}", sql="select value + x as id, x from raw.a, range(20000)", **key)
            project.ask("run")
            watcher.start() if day == 0 else None
    finally:
        done.set()
        watcher.join()
    assert seen == {(20_000, 1)}


def messages(kafka):
    consumer = confluent_kafka.Consumer(
        {"bootstrap.servers": kafka.address, "group.id": "test", "log_level": 0, "enable.partition.eof": True}
    )
    consumer.assign([confluent_kafka.TopicPartition("rows", 0, 0)])
    found = []
    while not (message := consumer.poll(30)).error():
        found.append((json.loads(message.key()), message.value() and json.loads(message.value())))
    return found


def compacted(kafka):
    return {key["id"]: row and row["x"] for key, row in messages(kafka)}


def test_kafka_gets_changes_by_key_with_tombstones(project, mock_cluster):
    mock_cluster.create("rows")

    def run(rows, *flags, **options):
        topic = {"kafka": {"brokers": mock_cluster.address, "topic": "rows", "options": options}}
        exports(project, rows, topic, merge_columns="id")
        return project.call("run", *flags).returncode

    assert run("id,x | 1,a | 2,b | 3,c") == 0
    mock_cluster.steer("broker_set_down", 1)
    assert run("id,x | 1,a | 2,B", **{"message.timeout.ms": 300}) == 1
    project.ask("maintain", "--retain", "0s")
    mock_cluster.steer("broker_set_up", 1)
    assert run("id,x | 1,a | 2,B") == 0
    assert compacted(mock_cluster) == {1: "a", 2: "B", 3: None}
    sent = len(messages(mock_cluster))
    assert run("id,x | 1,A | 2,B") == 0
    assert messages(mock_cluster)[sent:] == [({"id": 1}, {"id": 1, "x": "A"})]
    assert run("id,x | 2,5") == 0
    assert compacted(mock_cluster) == {1: None, 2: 5, 3: None}
    # The topic may have got the new key, which the next version has lost again.
    mock_cluster.steer("broker_set_down", 1)
    assert run("id,x | 2,5 | 7,7", **{"message.timeout.ms": 300}) == 1
    mock_cluster.steer("broker_set_up", 1)
    assert run("id,x | 2,5") == 0
    assert compacted(mock_cluster) == {1: None, 2: 5, 3: None, 7: None}
