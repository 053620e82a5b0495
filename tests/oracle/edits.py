"""The single steps that make a case smaller."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

from .tables import SCHEMA, Case, Table
from .tree import NOTHING, Kind, Node, node

SIMPLEST = {
    Kind.INTEGER: "1",
    Kind.DECIMAL: "1.5",
    Kind.FLOAT: "cast(1 as double precision)",
    Kind.TEXT: "'a'",
    Kind.BOOLEAN: "true",
    Kind.DATE: "date '2024-01-31'",
    Kind.TIMESTAMP: "timestamptz '2024-01-31 00:00:00+00:00'",
}


@dataclass(frozen=True)
class Substitute:
    old: Node
    new: Node

    def apply(self, case: Case) -> Case:
        return replace(case, query=case.query.substitute(self.old, self.new))


@dataclass(frozen=True)
class DropRows:
    """Rows are named by their first cell, the id, so that one such edit can follow another."""

    table: str
    ids: frozenset[object]

    def apply(self, case: Case) -> Case:
        return replace(case, tables=tuple(self._without(table) for table in case.tables))

    def _without(self, table: Table) -> Table:
        if table.name != self.table:
            return table
        return replace(table, rows=tuple(row for row in table.rows if row[0] not in self.ids))


@dataclass(frozen=True)
class DropUnused:
    """Drops the tables and columns that the query does not name. The id stays."""

    query: Node

    def apply(self, case: Case) -> Case:
        sql = case.query.sql()
        words = set(re.findall(r"\w+", sql))
        tables = [table for table in case.tables if f"{SCHEMA}.{table.name} " in sql]
        return replace(case, tables=tuple(table if "select *" in sql else narrowed(table, words) for table in tables))


Edit = Substitute | DropRows | DropUnused


def narrowed(table: Table, names: set[str]) -> Table:
    kept = [at for at, column in enumerate(table.columns) if at == 0 or column.name in names]
    rows = tuple(tuple(row[at] for at in kept) for row in table.rows)
    return Table(table.name, tuple(table.columns[at] for at in kept), rows)


def edits(case: Case) -> Iterator[Edit]:
    """Every edit of a case, the coarser ones first. Some give a query that is not valid."""
    yield DropUnused(case.query)
    for part in case.query.walk():
        yield from (Substitute(part, simpler) for simpler in simplifications(part))
    for parts in (1, 2, 4, 16):
        for table in case.tables:
            ids = [row[0] for row in table.rows]
            yield from (DropRows(table.name, frozenset(ids[start::parts])) for start in range(min(parts, len(ids))))


def simplifications(part: Node) -> Iterator[Node]:
    if part.kind is Kind.CLAUSE:
        yield NOTHING
    elif part.kind is Kind.LIST:
        if len(part.children) > 1:
            yield from (replace(part, children=(child,)) for child in part.children)
            for at in range(len(part.children)):
                yield replace(part, children=part.children[:at] + part.children[at + 1 :])
    elif part.kind is not Kind.FIXED and part.children:
        yield from nearest(part, part.kind)
        if part.kind in SIMPLEST:
            yield node(part.kind, SIMPLEST[part.kind])


def nearest(part: Node, kind: Kind) -> Iterator[Node]:
    """The outermost nodes of `kind` below `part`."""
    for child in part.children:
        if child.kind is kind:
            yield child
        else:
            yield from nearest(child, kind)
