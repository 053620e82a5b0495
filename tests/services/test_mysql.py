"""Tables and queries in MariaDB, as sources."""

from datetime import UTC, date, datetime
from decimal import Decimal

import pytest
from databases import PASSWORD, MariaDb


@pytest.fixture(scope="module")
def mariadb(tmp_path_factory):
    with MariaDb(tmp_path_factory.mktemp("maria")) as server:
        yield server


def copies(project, source, entity=None, pipe=None, output=None):
    take = {"output": "out.t", "sql": "select * from raw.t"} | (pipe or {})
    project.declare(entities={"raw.t": {"mysql": source} | (entity or {}), "out.t": output or {}}, pipes={"take": take})


def test_every_common_type_arrives_with_its_value(project, mariadb):
    values = [
        ("tinyint unsigned", "255", 255),
        ("int unsigned", "4294967295", 2**32 - 1),
        ("int(6) zerofill", "42", 42),
        ("bigint", "-9223372036854775808", -(2**63)),
        ("bigint unsigned", "18446744073709551615", Decimal(2**64 - 1)),
        ("decimal(38, 2)", f"-{'9' * 36}.99", Decimal(f"-{'9' * 36}.99")),
        ("decimal(65, 30)", "1.25", Decimal("1.25")),
        ("float", "1234567.5", 1234567.5),
        ("double", "0.30000000000000004", 0.1 + 0.2),
        ("bit(1)", "1", True),
        ("bit(9)", "257", 257),
        ("year", "2024", 2024),
        ("date", "'1000-01-01'", date(1000, 1, 1)),
        ("datetime(6)", "'2024-03-31 02:30:00.000001'", datetime(2024, 3, 31, 2, 30, 0, 1, UTC)),
        ("timestamp null", "'2024-01-01 05:30:00'", datetime(2024, 1, 1, tzinfo=UTC)),
        ("time", "'-100:00:01'", "-100:00:01"),
        ("varchar(9) charset latin1", "'é\t\\\\N'", "é\t\\N"),
        ("text charset utf8mb4", "'😀'", "😀"),
        ("blob", "x'00ff'", b"\x00\xff"),
        ("json", """'{"a": 1}'""", '{"a": 1}'),
        ("enum('a', 'b')", "'b'", "b"),
        ("set('a', 'b')", "'a,b'", "a,b"),
        ("uuid", "'a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11'", "a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11"),
    ]
    mariadb(
        f"""create table `odd ``name` (id int, {", ".join(f"`c {at}` {ty}" for at, (ty, _, _) in enumerate(values))});
        insert into `odd ``name` values (1, {", ".join(sql for _, sql, _ in values)});
        insert into `odd ``name` (id) values (2)"""
    )
    copies(project, {"url": mariadb.url, "table": "shop.odd `name"}, pipe={"incremental": {"column": "id"}})
    project.ask("run")
    assert project.rows("out.t") == [(1, *(value for _, _, value in values)), (2, *[None] * len(values))]


def test_a_zero_date_is_a_bad_row_and_a_flag_may_be_declared(project, mariadb):
    mariadb(
        """create table dates (id int, day date, flag bool);
        insert into dates values (1, '2024-01-01', 1), (2, '0000-00-00', 0), (3, '2024-01-01', 2)"""
    )
    entity = {"columns": {"id": "i64", "day": "Date", "flag": "bool"}, "on_malformed": "quarantine"}
    copies(project, {"url": mariadb.url, "table": "dates"}, entity)
    project.ask("run")
    assert project.rows("out.t") == [(1, date(2024, 1, 1), True)]
    errors = sorted(row["_error"].split(";")[0] for row in project.ask("quarantine", "show", "take"))
    assert errors == ["column `day`: `0000-00-00` has no place in Date", "column `flag`: `2` has no place in bool"]


def test_filters_and_marks_are_sent_and_mean_what_they_mean_here(project, mariadb):
    mariadb(
        """create table names (id int, name varchar(9), at datetime);
        insert into names values (1, 'a', '2024-01-01'), (2, 'B', '2024-01-02'), (3, 'it''s', '2024-01-03')"""
    )
    source = {"url": mariadb.url, "table": "names"}
    for condition, ids in [("name < 'a'", [2]), ("name <> 'b'", [1, 2, 3]), ("name = 'it''s'", [3])]:
        copies(project, source, pipe={"sql": f"select id from raw.t where {condition}"})
        assert project.ask("run")["pipes"][0]["rows_read"] == len(ids)
        assert project.rows("out.t") == [(n,) for n in ids]
    assert project.column("select count(*) from raw.t a join raw.t b on a.id < b.id") == [3]
    copies(project, source, pipe={"incremental": {"column": "at", "lookback": "1d"}}, output={"merge_columns": "id"})
    project.ask("run", "--full-refresh")
    assert project.ask("run")["pipes"][0]["status"] == "unchanged"
    mariadb("update names set name = 'b' where id = 2")
    assert project.ask("run")["pipes"][0]["rows_read"] == 2
    assert project.rows("out.t", "id", "name") == [(1, "a"), (2, "b"), (3, "it's")]


def test_tls_is_used_and_checked_as_the_url_says(project, mariadb):
    query = (
        "select variable_value <> '' as tls from information_schema.session_status where variable_name = 'ssl_cipher'"
    )
    verified = f"?ssl-mode=VERIFY_IDENTITY&ssl-ca={mariadb.folder}/ca.crt"
    by_name = mariadb.url.replace("127.0.0.1", "localhost")
    for url, tls in (mariadb.url, 1), (f"{mariadb.url}?ssl-mode=disabled", 0), (by_name + verified, 1):
        copies(project, {"url": url, "query": query})
        assert project.column("select * from raw.t") == [tls]
    for url, said in [
        (mariadb.url + verified, "not valid for name"),
        (mariadb.url.replace(PASSWORD, "wr0ng-word"), "Access denied"),
    ]:
        copies(project, {"url": url, "query": query})
        refusal = project.refusal("run")
        assert said in refusal and "wr0ng-word" not in refusal and PASSWORD not in refusal
