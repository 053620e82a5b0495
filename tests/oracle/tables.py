"""Typed tables, and a case: one query over some of them."""

from dataclasses import dataclass
from datetime import date, datetime
from decimal import Decimal

import pyarrow as pa

from .tree import Kind, Node

Value = None | bool | int | float | Decimal | str | date | datetime

SCHEMA = "raw"


@dataclass(frozen=True)
class Column:
    """`declared` is the type as settings.yaml has it."""

    name: str
    kind: Kind
    declared: str
    arrow: pa.DataType


@dataclass(frozen=True)
class Table:
    name: str
    columns: tuple[Column, ...]
    rows: tuple[tuple[Value, ...], ...]

    def declared(self) -> dict[str, str]:
        return {column.name: column.declared for column in self.columns}

    def arrow(self) -> pa.Table:
        arrays = [pa.array([row[at] for row in self.rows], column.arrow) for at, column in enumerate(self.columns)]
        return pa.table(arrays, names=[column.name for column in self.columns])


@dataclass(frozen=True)
class Case:
    tables: tuple[Table, ...]
    query: Node
