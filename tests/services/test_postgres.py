"""Tables and queries in PostgreSQL, as sources."""

import threading
from datetime import UTC, date, datetime
from decimal import Decimal

import pytest
from databases import PASSWORD, Postgres
from servers import Cluster
from support import eventually
from topics import health, streaming


def copies(project, columns=None, entity=None, pipe=None, output=None, **source):
    """Declares the pipe `take`, which reads the table `t` into `out.t`."""
    source = {"url": "${SHOP_URL}"} | ({} if "query" in source else {"table": "t"}) | source
    raw = {"postgres": source} | ({"columns": columns} if columns else {}) | (entity or {})
    take = {"output": "out.t", "sql": "select * from raw.t"} | (pipe or {})
    project.declare(entities={"raw.t": raw, "out.t": output or {}}, pipes={"take": take})


def take(project, *flags):
    return project.ask("run", *flags)["pipes"][0]


VALUES = [
    ("bool", "true", True),
    ("smallint", "-32768", -32768),
    ("bigint", "-9223372036854775808", -(2**63)),
    ("real", "1.5", 1.5),
    ("float8", "0.30000000000000004", 0.1 + 0.2),
    ("float8", "'-Infinity'", float("-inf")),
    ("numeric(38, 10)", "1234567890123456789012345678.0123456789", Decimal("1234567890123456789012345678.0123456789")),
    ("numeric", "12345678901234567890.123456789012345678", Decimal("12345678901234567890.123456789012345678")),
    ("numeric(3, -2)", "12300", Decimal(12300)),
    ("numeric(2, 5)", "0.00012", Decimal("0.00012")),
    ("text", r"E'a\tb\nc\\N\\ \"é😀'", 'a\tb\nc\\N\\ "é😀'),
    ("text", "''", ""),
    ("char(4)", "'ab'", "ab  "),
    ("bytea", r"'\x00ff5c0a'", b"\x00\xff\\\n"),
    ("date", "'0001-01-01'", date(1, 1, 1)),
    ("timestamp", "'2024-03-31 02:30:00.000001'", datetime(2024, 3, 31, 2, 30, 0, 1, UTC)),
    ("timestamptz", "'1900-01-01 00:00+02'", datetime(1899, 12, 31, 22, tzinfo=UTC)),
    ("time", "'09:30:00.5'", "09:30:00.5"),
    ("interval", "'1 month 2 hours'", "1 mon 02:00:00"),
    ("uuid", "'A0EEBC99-9C0B-4EF8-BB6D-6BB9BD380A11'", "a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11"),
    ("jsonb", """'{"a":[1,"\\n"]}'""", '{"a": [1, "\\n"]}'),
    ("mood", "'so so'", "so so"),
    ("positive", "7", 7),
    ("inet", "'10.0.0.1'", "10.0.0.1"),
    ("int4range", "'[1,3)'", "[1,3)"),
    ("int[]", "'{1,NULL}'", [1, None]),
    ("text[]", r"""array['a,b', 'NULL', '', E'"\\', null]""", ["a,b", "NULL", "", '"\\', None]),
    ("mood[]", "'{so so}'", ["so so"]),
    ("numeric(4, 1)[]", "'{1.5}'", [Decimal("1.5")]),
    ("timestamptz[]", "'{2024-01-01 00:00Z}'", [datetime(2024, 1, 1, tzinfo=UTC)]),
]
TYPED_TABLE = f"""create type mood as enum ('so so'); create domain positive as int check (value > 0);
    create table t (id int primary key, {", ".join(f"c{at} {ty}" for at, (ty, _, _) in enumerate(VALUES))})"""
TYPED_ROWS = f"insert into t values (1, {', '.join(sql for _, sql, _ in VALUES)}); insert into t values (2)"
TYPED_COLUMNS = ["id", *(f"c{at}" for at in range(len(VALUES)))]
TYPED_VALUES = [(1, *(value for _, _, value in VALUES)), (2, *[None] * len(VALUES))]


def test_every_common_type_arrives_with_its_value(project, shop):
    shop(f"{TYPED_TABLE}; {TYPED_ROWS}")
    copies(project, url="${SHOP_URL}?options=-c%20DateStyle%3DGerman%20-c%20extra_float_digits%3D-5")
    project.ask("run")
    assert project.rows("out.t") == TYPED_VALUES


def test_a_value_with_no_place_is_a_bad_row_with_its_reason(project, shop):
    shop(
        """create table t (id int, n numeric, at timestamptz, a int[]);
        insert into t values (1, 1, now(), '{1}'), (2, 'NaN', null, null), (3, 1, 'infinity', null), (4, 1e-19, null, null),
            (5, 1, null, '{{1}}'), (null, 1, null, null)"""
    )
    copies(project)
    assert "public.t: column `n`: `NaN` has no place in Decimal<38, 18>" in project.refusal("run")
    columns = {"id": "i64", "n": "Option<Decimal<9, 2>>", "at": "Option<Timestamp>", "a": "Option<Vec<i32>>"}
    copies(project, columns, {"on_malformed": "quarantine"})
    assert (take(project)["rows_quarantined"], project.rows("out.t", "id")) == (5, [(1,)])
    errors = {row.get("id"): row["_error"] for row in project.ask("quarantine", "show", "take")}
    reasons = {2: "`NaN`", 3: "`infinity`", 4: "more decimal places", 5: "other dimensions", None: "required"}
    assert all(reason in errors[key] for key, reason in reasons.items()), errors
    copies(project, {"id": "Option<i8>", "n": "String"}, pipe={"sql": "select * from raw.t where id in (2, 4)"})
    project.ask("run")
    assert project.rows("out.t") == [(2, "NaN"), (4, "0.0000000000000000001")]


def test_mistakes_stop_the_run_before_anything_is_written(project, shop, monkeypatch):
    shop("create table t (id int, name text); create table orders (id int)")
    for declared, said in [
        ({"columns": {"id": "i64", "nmae": "String"}}, "there is no column `nmae`"),
        ({"columns": {"name": "i64"}}, "`name` is String where i64 is declared"),
        ({"table": "order"}, "did you mean `public.orders`?"),
        ({"table": "t; drop table t"}, "there is no table"),
        ({"query": "select nope from t"}, 'column "nope" does not exist'),
        ({"query": "select id, id from t"}, "two columns named `id`"),
        ({"url": "${NO_SUCH_URL}"}, "`NO_SUCH_URL` is not set"),
        ({"url": shop.url.replace(PASSWORD, "wr0ng-word")}, "password authentication failed"),
        ({"url": f"{shop.url}?sslmod=require"}, "sslmod"),
        ({"pipe": {"incremental": True}}, "give `incremental` a `column`"),
    ]:
        copies(project, **declared)
        refusal = project.refusal("run")
        assert said in refusal and PASSWORD not in refusal and "wr0ng-word" not in refusal, refusal
        assert not (project.folder / "warehouse/out").exists()


def test_columns_filters_and_limits_are_sent_with_names_and_values_quoted(project, shop, postgres):
    shop(
        r"""create table "Odd ""t" ("a ""b" text collate "und-x-icu", id int, at date, wide text);
        insert into "Odd ""t" values ('it''s \', 1, '2024-01-01'), ('B', 2, '2024-02-01'), ('a', 3, null)"""
    )
    logged = "${SHOP_URL}?options=-c%20log_statement%3Dall"
    columns = {"s": {"type": "String", "name": 'a "b'}, "id": "i64", "at": "Option<Date>"}
    for condition, ids in [
        (r"s = 'it''s \'", [1]),
        ("s < 'a'", [2]),
        ("id in (1, 3, 5, 7) and at is null", [3]),
        ("at > date '2024-01-15' or id < 2", [1, 2]),
    ]:
        copies(project, columns, pipe={"sql": f"select id from raw.t where {condition}"}, table='Odd "t', url=logged)
        assert (take(project)["rows_read"], project.rows("out.t")) == (len(ids), [(n,) for n in ids])
        assert "wide" not in postgres.log().rsplit("COPY (", 1)[1]
    assert project.column("select id from raw.t limit 1") == [1]
    assert 'SELECT "id" FROM public."Odd ""t" LIMIT 1' in postgres.log().rsplit("COPY (", 1)[1]
    assert project.column("select count(*) from raw.t") == [3]
    # A rule must see the rows that the filter would keep from it.
    rule = {"type": "validate.not_null", "columns": ["at"], "on_fail": "quarantine"}
    copies(project, columns, pipe={"sql": "select id from raw.t where id = 1", "validate": rule}, table='Odd "t')
    assert take(project)["rows_quarantined"] == 1


def test_a_large_table_is_read_in_parts_within_one_snapshot(project, shop, postgres):
    shop("create table t as select n as id, 10 as x, repeat('-', 400) as pad from generate_series(1, 50000) n")
    shop("create index on t (id)")
    both = "select count(*) as n, sum(x) as x, (select sum(x) from raw.t) as again from raw.t"
    copies(project, pipe={"sql": both}, url="${SHOP_URL}?options=-c%20log_statement%3Dall")
    done = threading.Event()

    def transfer():
        with shop.connect() as connection:
            while not done.is_set():
                connection.execute("update t set x = x + case id when 1 then 1 else -1 end where id in (1, 50000)")

    (writer := threading.Thread(target=transfer)).start()
    try:
        project.ask("run")
    finally:
        done.set()
        writer.join()
    assert project.rows("out.t") == [(50_000, 500_000, 500_000)]
    assert "ctid >= '(0,0)' AND ctid <" in postgres.log()


def test_a_mark_is_sent_to_the_server_which_also_counts_late_rows(project, shop):
    shop(
        """create table t (id int, at timestamptz, x text);
        insert into t select n, timestamptz '2024-01-01Z' + n * interval '1s', 'a' from generate_series(1, 100) n"""
    )
    incremental = {"incremental": {"column": "at"}}
    copies(project, entity={"on_malformed": "quarantine"}, pipe=incremental, output={"merge_columns": "id"})
    assert take(project)["rows_read"] == 100
    assert take(project)["status"] == "unchanged"
    shop("update t set x = 'same second' where id = 100")
    assert take(project)["rows_read"] == 1
    shop("update t set at = '2024-02-01Z', x = 'b' where id = 7; insert into t values (101, '2023-01-01Z', 'late')")
    report = take(project)
    assert (report["rows_read"], [(check["name"], check["rows_failed"]) for check in report["checks"]][-1]) == (
        2,
        ("late(at)", 1),
    )
    assert project.rows("out.t") == shop("select * from t where id <= 100 order by 1")
    with streaming(project):
        shop("insert into t values (102, '2024-03-01Z', 'c')")
        eventually(lambda: health(project).get("batches") == 1 and len(project.rows("out.t")) == 101)


def test_a_query_runs_on_a_cluster_and_follows_all_changes(project, shop, tmp_path):
    shop("create table t as select n as id from generate_series(1, 10) n")
    query = "select id % 3 as k, sum(id) as total from t group by 1 -- by remainder\n;"
    copies(project, query=query, pipe={"incremental": "all"}, output={"merge_columns": "k"})
    project.ask("run")
    shop("delete from t where id % 3 = 0 or id = 1")
    with Cluster(project.program, tmp_path) as cluster:
        cluster.add_executors(1)
        assert take(project, "--cluster", cluster.url)["strategy"] == "full"
    assert project.rows("out.t") == [(1, 21), (2, 15)]


@pytest.mark.parametrize(
    ("host", "options", "outcome"),
    [
        ("127.0.0.1", "", True),
        ("127.0.0.1", "sslmode=disable", False),
        ("127.0.0.1", "sslmode=verify-ca&sslrootcert={ca}&channel_binding=require", True),
        ("localhost", "sslmode=verify-full&sslrootcert={ca}", True),
        ("127.0.0.1", "sslmode=verify-full&sslrootcert={ca}", "not valid for name"),
        ("localhost", "sslmode=verify-full", "UnknownIssuer"),
    ],
)
def test_tls_checks_as_much_as_its_mode_says(project, shop, postgres, host, options, outcome):
    url = f"{shop.url.replace('127.0.0.1', host)}?{options.format(ca=postgres.folder / 'ca.crt')}"
    copies(project, url=url, query="select ssl from pg_stat_ssl where pid = pg_backend_pid()")
    if isinstance(outcome, bool):
        assert project.column("select * from raw.t") == [outcome]
    else:
        assert outcome in project.refusal("run")


def test_a_dropped_connection_is_retried_or_fails_with_nothing_written(project, shop):
    shop("create table t as select n as id from generate_series(1, 20000) n; create table fuse as select 1")
    query = "select id from t where id < 15000 or (select pg_sleep(60) from fuse) is null"
    sleeper = "from pg_stat_activity where wait_event = 'PgSleep'"
    for retries, status in (0, 1), (1, 0):
        copies(project, query=query, pipe={"retries": retries})
        with project.start("run") as run:
            eventually(lambda: shop(f"select 1 {sleeper}"))
            shop(f"delete from fuse where {retries} > 0")
            shop(f"select pg_terminate_backend(pid) {sleeper}")
        assert (run.returncode, (project.folder / "warehouse/out/t/_delta_log").exists()) == (status, not status)
    assert len(project.rows("out.t")) == 20_000


def test_a_server_that_is_not_set_up_for_changes_says_what_to_run(project):
    with Postgres(wal_level="replica") as server:
        server.admin("create table t (id int primary key)")
        copies(project, url=server.admin.url, changes=True, pipe={"incremental": True})
        assert "ALTER SYSTEM SET wal_level = logical;" in project.refusal("check")
