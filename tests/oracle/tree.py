"""A query as a tree of typed nodes, which can be spelled for either engine."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import Enum, auto


class Kind(Enum):
    """The type of an expression, or the role of another node. A node can stand in for any other of its kind."""

    INTEGER = auto()
    DECIMAL = auto()
    FLOAT = auto()
    TEXT = auto()
    BOOLEAN = auto()
    DATE = auto()
    TIMESTAMP = auto()
    # The last digits of an inexact number depend on the engine, so it is only ever an output column.
    INEXACT = auto()
    QUERY = auto()
    RELATION = auto()
    # A clause can be left out, and a list can lose all but one of its items.
    CLAUSE = auto()
    LIST = auto()
    # Nothing can stand in for a fixed node.
    FIXED = auto()


@dataclass(frozen=True)
class Node:
    """A piece of SQL. `template` has a `{}` for each child, or is the separator of a list.

    `duckdb` is the template for DuckDB, where that differs for a reason that dialect.py gives.
    """

    kind: Kind
    template: str
    children: tuple["Node", ...] = ()
    duckdb: str | None = None

    def sql(self, *, for_duckdb: bool = False) -> str:
        template = self.duckdb if for_duckdb and self.duckdb else self.template
        parts = [child.sql(for_duckdb=for_duckdb) for child in self.children]
        if self.kind is Kind.LIST:
            return template.join(parts)
        return template.format(*parts) if parts else template

    def walk(self) -> Iterator["Node"]:
        yield self
        for child in self.children:
            yield from child.walk()

    def substitute(self, old: "Node", new: "Node") -> "Node":
        """Replaces every `old`, so that a grouping key changes in the select list too."""
        if self == old:
            return new
        return replace(self, children=tuple(child.substitute(old, new) for child in self.children))

    def constructs(self) -> frozenset[str]:
        """The keywords, functions and operators in the tree, without its names and values."""
        templates = " ".join(part.template for part in self.walk() if part.children)
        words = re.findall(r"\b[a-z_]{2,}\b|[-+*/%|]+", re.sub(r"'[^']*'|\w+\.\w+", "", templates))
        return frozenset(words) - {"select", "from", "as"}


NOTHING = Node(Kind.FIXED, "")


def node(kind: Kind, template: str, *children: Node, duckdb: str | None = None) -> Node:
    return Node(kind, template, children, duckdb)


def fixed(template: str, *children: Node) -> Node:
    return Node(Kind.FIXED, template, children)


def clause(template: str, *children: Node) -> Node:
    return Node(Kind.CLAUSE, template, children)


def listed(items: list[Node], separator: str = ", ") -> Node:
    return Node(Kind.LIST, separator, tuple(items))
