"""What an engine makes of a query, in a form that does not depend on the engine."""

from dataclasses import dataclass
from decimal import Decimal

import pyarrow as pa

NANOSECONDS = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}
NANOSECONDS_A_DAY = 86_400 * 10**9


@dataclass(frozen=True)
class Instant:
    """A timestamp, or a date as its midnight. Python's own types end at the years 1 and 9999."""

    nanoseconds: int

    def __str__(self) -> str:
        days, rest = divmod(self.nanoseconds, NANOSECONDS_A_DAY)
        day = pa.scalar(days, pa.date32()).cast(pa.string())
        return f"{day} {pa.scalar(rest, pa.time64('ns')).cast(pa.string())}".removesuffix("000") if rest else str(day)


Cell = None | bool | int | float | Decimal | str | Instant
Row = tuple[Cell, ...]


@dataclass(frozen=True)
class Answer:
    names: tuple[str, ...]
    rows: tuple[Row, ...]

    @staticmethod
    def from_arrow(table: pa.Table) -> "Answer":
        return Answer(tuple(table.column_names), tuple(zip(*map(cells, table.columns), strict=True)))


@dataclass(frozen=True)
class Failure:
    """An error. `is_bug` marks one that no query should cause, such as a panic."""

    message: str
    is_bug: bool = False


Result = Answer | Failure


def cells(column: pa.ChunkedArray) -> list[Cell]:
    if pa.types.is_timestamp(column.type):
        return instants(column.cast(pa.int64()), NANOSECONDS[column.type.unit])
    if pa.types.is_date32(column.type):
        return instants(column.cast(pa.int32()), NANOSECONDS_A_DAY)
    return list(column.to_pylist())


def instants(counts: pa.ChunkedArray, unit: int) -> list[Cell]:
    return [None if count is None else Instant(count * unit) for count in counts.to_pylist()]
