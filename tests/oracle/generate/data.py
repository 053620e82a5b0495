"""Tables and literals. Their values come from short lists, so that joins match and groups have several rows."""

from dataclasses import dataclass
from datetime import date, datetime
from decimal import Decimal
from random import Random

import pyarrow as pa

from ..tables import Column, Table, Value
from ..tree import Kind, Node, node


@dataclass(frozen=True)
class Domain:
    column: Column
    ordinary: tuple[Value, ...]
    extreme: tuple[Value, ...]


def decimals(text: str) -> tuple[Value, ...]:
    return tuple(Decimal(word) for word in text.split())


def dates(text: str) -> tuple[Value, ...]:
    return tuple(date.fromisoformat(word) for word in text.split())


def timestamps(text: str) -> tuple[Value, ...]:
    return tuple(datetime.fromisoformat(word + "Z") for word in text.split())


ID = Column("id", Kind.INTEGER, "i64", pa.int64())

DOMAINS = (
    Domain(
        Column("small", Kind.INTEGER, "Option<i32>", pa.int32()),
        (0, 1, 1, 2, 3, -1, -7, 10),
        (2**31 - 1, -(2**31), 46341),
    ),
    Domain(
        Column("big", Kind.INTEGER, "Option<i64>", pa.int64()),
        (0, 1, 2, 2, 3, -2, 5, 100),
        (2**63 - 1, -(2**63), 2**53 + 1, 2**31),
    ),
    Domain(
        Column("price", Kind.DECIMAL, "Option<Decimal<10, 2>>", pa.decimal128(10, 2)),
        decimals("0.00 1.00 0.10 1.15 2.50 -2.50 9.99 19.95"),
        decimals("99999999.99 -99999999.99 0.01"),
    ),
    Domain(
        Column("rate", Kind.DECIMAL, "Option<Decimal<6, 4>>", pa.decimal128(6, 4)),
        decimals("0.0000 1.0000 0.1000 0.3333 1.005 -0.5 2.5 0.125"),
        decimals("99.9999 -99.9999 0.0001"),
    ),
    Domain(
        Column("total", Kind.DECIMAL, "Option<Decimal<20, 3>>", pa.decimal128(20, 3)),
        decimals("0.000 2.000 1.150 -1.500 2.675 1234.565"),
        decimals("99999999999999999.999 -9007199254740993.001"),
    ),
    # These floats are multiples of an eighth, so their sum is the same in any order.
    Domain(
        Column("score", Kind.FLOAT, "Option<f64>", pa.float64()),
        (0.0, 1.0, 0.5, 1.5, 2.5, -2.5, -0.125, 3.75),
        (2.0**32 + 0.5, -(2.0**32)),
    ),
    Domain(
        Column("label", Kind.TEXT, "Option<String>", pa.string()),
        ("", "a", "a", "b", "ab", "Ab", "abc", "a,b", "12", "-3", "1.5", "é", "2024-02-29", "true"),
        (" a ", " 7 ", "it's", "50%", "a_b", "Ärger", "日本語", "🙂x", "9999-12-31", "99999999999999999999"),
    ),
    Domain(Column("flag", Kind.BOOLEAN, "Option<bool>", pa.bool_()), (True, False), (True, False)),
    Domain(
        Column("born", Kind.DATE, "Option<Date>", pa.date32()),
        dates("2024-01-31 2024-02-29 2024-03-01 2023-12-31 2021-01-03 1970-01-01 1969-12-31"),
        dates("0001-01-01 9999-12-31 1582-10-10 2262-04-12"),
    ),
    Domain(
        Column("seen", Kind.TIMESTAMP, "Option<Timestamp>", pa.timestamp("us", "UTC")),
        timestamps(
            "2024-01-31T00:00:00 2024-02-29T23:59:59.999999 2024-03-01T03:30:00 2024-03-10T07:00:00 "
            "2024-11-03T05:30:00 2023-12-31T18:45:10.5 1969-12-31T23:59:59.25"
        ),
        timestamps("0001-01-01T00:00:00 9999-12-31T23:59:59.999999 9999-12-31T00:00:00 1600-06-15T12:00:00"),
    ),
)

COLUMNS = (ID, *(domain.column for domain in DOMAINS))
TABLE_NAMES = ("a", "b", "c")

SQL_TYPES = {
    Kind.INTEGER: "bigint",
    Kind.DECIMAL: "decimal(10, 2)",
    Kind.FLOAT: "double precision",
    Kind.TEXT: "varchar",
    Kind.BOOLEAN: "boolean",
    Kind.DATE: "date",
    Kind.TIMESTAMP: "timestamptz",
}


def generate_tables(random: Random) -> tuple[Table, ...]:
    """Tables of the same columns. Only `id` is unique, which lets a window order its rows totally."""
    # An overflow hides every other fault of its query, so some sets have no extreme values.
    extremes = random.choice([0, 0.05, 0.2])
    sizes = [random.randint(6, 12), random.randint(3, 8), random.choice([0, 0, 1, 4])]
    return tuple(generate_table(random, name, size, extremes) for name, size in zip(TABLE_NAMES, sizes, strict=True))


def generate_table(random: Random, name: str, size: int, extremes: float) -> Table:
    nulls = [random.choice([0, 0.2, 0.2, 0.5]) for _ in DOMAINS]
    rows: list[tuple[Value, ...]] = []
    for number in range(1, size + 1):
        if rows and random.random() < 0.2:
            rows.append((number, *random.choice(rows)[1:]))
            continue
        values = [
            None if random.random() < share else generate_value(random, domain, extremes)
            for domain, share in zip(DOMAINS, nulls, strict=True)
        ]
        rows.append((number, *values))
    return Table(name, COLUMNS, tuple(rows))


def generate_value(random: Random, domain: Domain, extremes: float) -> Value:
    return random.choice(domain.extreme if random.random() < extremes else domain.ordinary)


def value_of_kind(random: Random, kind: Kind) -> Value:
    return generate_value(random, random.choice([domain for domain in DOMAINS if domain.column.kind is kind]), 0.06)


def quoted(value: Value) -> str:
    return "'" + str(value).replace("'", "''") + "'"


def literal(random: Random, kind: Kind) -> Node:
    if random.random() < 0.05:
        return node(kind, f"cast(null as {SQL_TYPES[kind]})")
    value = value_of_kind(random, kind)
    if isinstance(value, str):
        return node(kind, quoted(value))
    if isinstance(value, date):
        return node(kind, f"{SQL_TYPES[kind]} {quoted(value)}")
    if isinstance(value, float):
        return node(kind, f"cast({value} as double precision)")
    text = str(value).lower()
    return node(kind, f"({text})" if text.startswith("-") else text)
