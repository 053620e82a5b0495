"""`postgres(…, changes)`: a mirror must equal its table."""

import contextlib
import json
import random
import shutil
import subprocess
import time
from pathlib import Path

import pytest
from databases import PASSWORD, Postgres, postgres_program
from support import ask, eventually
from test_postgres import TYPED_COLUMNS, TYPED_ROWS, TYPED_TABLE, TYPED_VALUES, copies, take
from topics import health, streaming

EXAMPLE = Path(__file__).parents[2] / "examples/shop"
# Text that does not compress, so that the server stores it outside its row.
LARGE = "(select string_agg(md5(random()::text), '') from generate_series(1, 200))"


def mirrors(project, pipe=None, output=None, **source):
    pipe = {"incremental": True, "delete_when": "_deleted"} | (pipe or {})
    copies(project, pipe=pipe, output={"merge_columns": "id"} | (output or {}), changes=True, **source)


def assert_mirrored(project, shop, *columns):
    report = take(project)
    assert project.rows("out.t", *columns) == shop(f"select {', '.join(columns)} from t order by 1")
    return report


def slot(shop, field):
    return shop.one(f"select {field} from pg_replication_slots where database = current_database()")


def test_the_log_gives_the_values_that_the_snapshot_does(project, shop):
    shop(TYPED_TABLE)
    mirrors(project)
    project.ask("run")
    shop(TYPED_ROWS)
    project.ask("run")
    assert project.rows("out.t", *TYPED_COLUMNS) == TYPED_VALUES


@pytest.mark.parametrize("output", [{}, {"sequence_by": "_lsn"}])
@pytest.mark.parametrize("identity", ["default", "full"])
def test_changes_to_a_key_apply_in_order_with_their_large_values(project, shop, identity, output):
    shop(f"create table t (id int primary key, x int not null, big text); alter table t replica identity {identity}")
    shop(f"insert into t select n, 0, {LARGE} || n from generate_series(1, 6) n")
    mirrors(project, output=output, columns={"id": "i64", "x": "i64", "big": "Option<String>"}, max_rows_per_batch=9)
    assert_mirrored(project, shop, "id", "x", "big")
    for statement in [
        "update t set x = 1; update t set x = 2 where id = 1",
        "update t set id = 10 where id = 2",
        "update t set id = 2 where id = 3; update t set id = 3 where id = 10",
        "delete from t where id = 4; insert into t values (4, 4, 'back')",
        "insert into t values (7, 7); delete from t where id = 7",
        "update t set x = 5 where id = 5",
        "delete from t where id = 5",
        "begin; delete from t; rollback",
    ]:
        shop(statement)
    assert not assert_mirrored(project, shop, "id", "x", "big")["warnings"]
    assert take(project)["status"] == "unchanged"


def test_the_log_starts_exactly_where_the_snapshot_ends(project, shop):
    shop("create table t (id serial primary key)")
    copies(project, changes=True, pipe={"incremental": True})
    project.put("insert.sql", "insert into t default values")
    with pgbench(shop, project, "-f", "insert.sql"):
        for _ in range(3):
            project.ask("run", "--full-refresh", "--force")
            project.ask("run")
            ids = project.rows("out.t", "id")
            assert len(ids) == len(set(ids))
    assert_mirrored(project, shop, "id")


def test_history_has_each_version_and_rules_hold_the_slot_back(project, shop):
    shop("create table t (id int primary key, x int); insert into t values (1, 1), (2, 2)")

    def declare(**rule):
        rule = {"type": "validate.range", "column": "x", "max": 9} | rule
        mirrors(project, {"write": "history", "validate": rule}, {"sequence_by": "_lsn"})

    declare()
    project.ask("run")
    before = slot(shop, "confirmed_flush_lsn")
    shop("update t set x = 3 where id = 1; update t set x = 50 where id = 1; delete from t where id = 2")
    project.refusal("run")
    declare(on_fail="quarantine")
    assert take(project, "--no-write")["rows_quarantined"] == 1
    assert slot(shop, "confirmed_flush_lsn") == before
    project.ask("run")
    assert slot(shop, "confirmed_flush_lsn") != before
    declare(max=99)
    project.ask("quarantine", "replay", "take")
    versions = [(1, 1, False), (1, 3, False), (1, 50, True), (2, 2, False)]
    assert sorted(project.rows("out.t", "id", "x", "_is_current")) == versions
    shop("truncate t")
    assert "the table was truncated" in project.refusal("run")


def test_what_the_log_does_not_tell_has_a_mirror_copied_again(project, shop):
    shop(
        """create table t (id int primary key, x numeric(5, 1)) partition by range (id);
        create table low partition of t for values from (0) to (10);
        create table high (like t including all);
        insert into t values (1, 1.5), (2, 2.5); insert into high values (11, 1)"""
    )
    mirrors(project)
    project.ask("run")
    attach = "alter table t attach partition high for values from (10) to (20)"
    for statement, columns, is_copied in [
        ("alter table t add y int; update t set y = 1 where id = 1", "id x y", False),
        ("alter table t add z int default 7", "id x y z", True),
        ("alter table t drop y, drop z", "id x", True),
        ("alter table t alter x type numeric(5, 1) using x * 2", "id x", True),
        ("vacuum t", "id x", False),
        (attach, "id x", True),
        ("create table top partition of t for values from (20) to (30)", "id x", False),
        ("update t set id = 21 where id = 1", "id x", False),
        (f"alter table t detach partition high; update high set x = 2; {attach}", "id x", True),
        ("create table brief partition of t default; insert into t values (50, 1); drop table brief", "id x", True),
        ("drop table high", "id x", True),
        ("truncate low; insert into t values (3, 3)", "id x", True),
        ("truncate t; insert into t values (4, 4)", "id x", True),
    ]:
        shop(statement)
        done = project.call("run")
        assert ("is copied again" in done.stderr) == is_copied, statement + done.stderr
        assert project.rows("out.t", *columns.split()) == shop(f"select {columns.replace(' ', ',')} from t order by 1")


def test_a_log_with_a_gap_is_refused_until_a_refresh(project, shop):
    shop("create table t (id serial primary key)")
    mirrors(project, slot="own_slot", publication="Own Publication")
    project.ask("run")
    for statement, said in [
        ("select pg_replication_slot_advance('own_slot', pg_current_wal_lsn())", "was moved on"),
        ("select pg_drop_replication_slot('own_slot')", "is gone"),
        ('drop publication "Own Publication"', "was out of it"),
        ('drop table t; create table t (id serial primary key); drop publication "Own Publication"', "is not the one"),
    ]:
        shop("insert into t default values")
        shop(statement)
        assert said in (refusal := project.refusal("run")) and "--full-refresh" in refusal, refusal
        project.ask("run", "--full-refresh")
        shop("insert into t default values")
        assert_mirrored(project, shop, "id")


def test_what_is_not_set_up_gets_the_statement_to_run_and_the_table_stays_writable(project, shop, postgres):
    shop(f"create table t (id int); create role plain login password '{PASSWORD}'; grant select on t to plain")
    copies(project, changes=True, pipe={"incremental": True}, output={"merge_columns": "id"})
    assert "ALTER TABLE t REPLICA IDENTITY FULL;" in project.refusal("run")
    shop("update t set id = 1; alter table t replica identity full")
    assert 'add `delete_when = \\"_deleted\\"`' in project.refusal("run")
    mirrors(project, url=shop.url.replace("admin:", "plain:"), publication="p")
    statement = json.loads(project.call("run").stdout)["pipes"][0]["message"].split("`")[-2]
    assert statement.startswith("CREATE PUBLICATION")
    shop(statement)
    assert "REPLICATION;" in project.refusal("run")
    shop("alter role plain replication")
    project.ask("run")
    shop("insert into t values (1), (2); update t set id = 3 where id = 1")
    assert_mirrored(project, shop, "id")
    shop("alter publication p set (publish = 'insert')")
    assert "its publication was altered" in project.refusal("run")
    assert "SET (publish = " in project.refusal("run", "--full-refresh")


def test_a_key_that_passes_from_row_to_row_stays(project, shop):
    shop("create type mood as enum ('a', 'b'); create table t (id int primary key deferrable, x mood)")
    shop("alter table t replica identity full; insert into t values (1, 'a'), (2, 'b')")
    mirrors(project)
    project.ask("run")
    for statement in (
        "update t set id = id + 1",
        "update t set x = 'a' where id = 3",
        "alter type mood rename value 'a' to 'c'",
    ):
        shop(statement)
        assert_mirrored(project, shop, "id", "x")


def test_a_copy_of_a_warehouse_leaves_the_slot_alone(project, shop):
    shop("create table t (id int primary key)")
    mirrors(project)
    project.ask("run")
    shutil.copytree(project.folder / "warehouse", project.folder / "copy")
    shop("insert into t values (1)")
    assert "moved or copied" in project.refusal("run", "--warehouse", "copy")
    project.ask("run", "--warehouse", "copy", "--full-refresh")
    assert len(project.ask("drop-slot", "take", "--warehouse", "copy")) == 1
    assert assert_mirrored(project, shop, "id")["rows_read"] == 1


def test_an_idle_slot_moves_on_shows_in_status_and_can_be_dropped(project, shop):
    shop("create table t (id int primary key); create table other (pad text)")
    mirrors(project)
    project.ask("run", "--no-write")
    assert project.ask("status") == [] and shop("select from pg_publication") == []
    project.ask("run")
    shop("insert into other select repeat('-', 1000) from generate_series(1, 5000)")
    [status] = project.ask("status")
    assert status["slot"] == slot(shop, "slot_name") and status["slot_bytes"] > 5_000_000
    project.ask("run")
    assert slot(shop, "pg_current_wal_lsn() - confirmed_flush_lsn") < 100_000
    assert [dropped["slot"] for dropped in project.ask("drop-slot", "take")] == [status["slot"]]
    assert project.ask("status") == [] and shop("select from pg_publication") == []


def test_a_transaction_may_be_larger_than_the_memory_limit(project, shop):
    shop("create table t (id int primary key, pad text)")
    mirrors(project, max_rows_per_batch=100)
    project.ask("run")
    shop("insert into t select n, repeat('-', 1500) from generate_series(1, 40000) n; delete from t where id % 4 = 0")
    assert take(project, "--memory-limit", "48MB")["rows_written"] == 30_000


@contextlib.contextmanager
def pgbench(database, project, *flags):
    command = [
        postgres_program("pgbench"),
        "--no-vacuum",
        "--client=2",
        "--rate=100",
        "--time=600",
        *flags,
        database.url,
    ]
    with subprocess.Popen(command, cwd=project.folder, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as load:
        try:
            yield
        finally:
            load.kill()
    eventually(lambda: not database("select from pg_stat_activity where application_name = 'pgbench'"))


CHURN = f"""\\set a random(1, 40)
\\set b random(1, 40)
\\set c random(1, 40)
begin;
select pg_advisory_xact_lock(1);
insert into notes values (:a, 0, {LARGE}) on conflict (id) do update set edits = notes.edits + 1;
update notes set id = :c where id = :b and not exists (select from notes where id = :c);
delete from notes where id = :b and :b % 3 = 0;
delete from pgbench_accounts where aid = :a * :b;
commit;
"""


def test_mirrors_and_their_exports_survive_kills_and_a_crash_of_the_server(project):
    tables = {"pgbench_accounts": "aid, abalance", "pgbench_tellers": "tid, tbalance", "notes": "id, edits, big"}
    with Postgres() as server, server.database() as shop, server.database() as bi:
        subprocess.run([postgres_program("pgbench"), "--initialize", "--quiet", shop.url], check=True)
        shop(
            "create table notes (id int primary key, edits int, big text); delete from pgbench_accounts where aid > 9999"
        )
        shop("alter table pgbench_history replica identity full")
        entities, pipes = {}, {}
        for name, columns in (tables | {"pgbench_history": ""}).items():
            key = {"merge_columns": columns.split(",")[0]} if columns else {}
            entities[f"raw.{name}"] = {"postgres": {"url": shop.url, "table": name, "changes": True}}
            entities[f"out.{name}"] = key | {"export": {"postgres": {"url": bi.url, "table": name}}}
            pipes[name] = {"output": f"out.{name}", "sql": f"select * from raw.{name}", "incremental": True}
            pipes[name] |= {"delete_when": "_deleted"} if key else {}
        project.declare(entities=entities, pipes=pipes)
        project.put("churn.sql", CHURN)
        chance = random.Random(21)
        for _ in range(2):
            with pgbench(shop, project, "--builtin=tpcb-like", "--file=churn.sql"):
                for _ in range(10):
                    with project.start(chance.choice(["run", "stream"])) as process:
                        time.sleep(chance.uniform(0.2, 2.5))
                        process.kill()
            with streaming(project):
                eventually(lambda: health(project, "notes").get("state") == "active")
                server.crash()
                server.start()
                shop("insert into notes values (99, 0, '') on conflict (id) do update set edits = 1")
                edits = shop("select edits from notes where id = 99")
                eventually(
                    lambda edits=edits: (
                        bi("select to_regclass('notes')") != [(None,)]
                        and bi("select edits from notes where id = 99") == edits
                    )
                )
        project.ask("run")
        assert shop.one("select count(*) from pgbench_history") > 100
        for name, columns in (tables | {"pgbench_history": "mtime, aid, delta"}).items():
            # The table has a time with no zone, which is taken for UTC.
            wanted = shop(f"select {columns.replace('mtime', 'timezone($$UTC$$, mtime)')} from {name} order by 1, 2")
            assert sorted(project.rows(f"out.{name}", *columns.split(", "))) == wanted
            assert bi(f"select {columns} from {name} order by 1, 2") == wanted
    stored = [path.read_bytes() for path in (project.folder / "warehouse").rglob("*") if path.is_file()]
    assert not any(PASSWORD.encode() in data for data in stored)


def test_the_shop_example_goes_from_postgres_through_rules_to_an_export(shop, bi, tmp_path):
    shop((EXAMPLE / "shop.sql").read_text())
    ask("shop", tmp_path, "run")
    assert bi("select name, total::text from spend order by 1") == [("Ada", "42.50"), ("Grace", "8.00")]
    shop(
        "update orders set amount = 5 where id = 4; delete from orders where id = 3; update customers set name = 'Ada L' where id = 1"
    )
    ask("shop", tmp_path, "run")
    assert bi("select name, total::text from spend order by 1") == [("Ada L", "47.50")]
