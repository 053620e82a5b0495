"""What a query selects from: tables and joins."""

from collections.abc import Callable
from dataclasses import dataclass

from ..tables import SCHEMA
from ..tree import Kind, Node, node
from .data import COLUMNS, ID, TABLE_NAMES
from .logic import COMPARISONS
from .scope import Scope


@dataclass(frozen=True)
class Relation:
    """`unique` names columns that together identify a row, and is empty if none are known to."""

    source: Node
    columns: tuple[Node, ...]
    stored: tuple[Node, ...] = ()
    unique: tuple[str, ...] = ()

    def scope(self, scope: Scope) -> Scope:
        return scope.over(self.columns, self.stored)


def table(scope: Scope, last_weight: float = 0.4) -> Relation:
    """`last_weight` is the weight of the last table, which is often empty."""
    alias = scope.alias("t")
    name = scope.random.choices(TABLE_NAMES, [5, 3, last_weight])[0]
    columns = tuple(node(column.kind, f"{alias}.{column.name}") for column in COLUMNS)
    return Relation(node(Kind.RELATION, f"{SCHEMA}.{name} {alias}"), columns, columns, (f"{alias}.{ID.name}",))


def link(left: Scope, right: Scope) -> Node:
    """A comparison, most often an equality, between a column of each side."""
    column = left.pick(*left.leaves)
    mixed = column.kind is Kind.INTEGER and left.chance(0.1)
    operator = left.pick(*COMPARISONS, "is not distinct from") if left.chance(0.2) else "="
    return node(Kind.BOOLEAN, f"({{}} {operator} {{}})", column, right.column(Kind.DECIMAL if mixed else column.kind))


def join(scope: Scope, left: Relation, right: Relation) -> Relation:
    columns = left.columns + right.columns
    stored = left.stored + right.stored
    unique = left.unique + right.unique if left.unique and right.unique else ()
    sides = [left.source, right.source]
    if scope.chance(0.08):
        return Relation(node(Kind.RELATION, "{} cross join {}", *sides), columns, stored, unique)
    kind = scope.pick("inner", "inner", "left", "left", "right", "full")
    if left.stored and right.stored and not left.source.children and scope.chance(0.12):
        source = node(Kind.RELATION, f"{{}} {kind} join {{}} using ({scope.pick(*COLUMNS).name})", *sides)
        return Relation(source, columns, stored, unique)
    condition = link(left.scope(scope), right.scope(scope))
    if scope.chance(0.3):
        further = scope.over(columns, stored).shallow().compound(Kind.BOOLEAN)
        condition = node(Kind.BOOLEAN, f"({{}} {scope.pick('and', 'and', 'or')} {{}})", condition, further)
    if scope.chance(0.1):
        words = scope.pick("semi", "anti") + " join {} on {}"
        source = node(Kind.RELATION, "{} left " + words, *sides, condition, duckdb="{} " + words)
        return Relation(source, left.columns, left.stored, left.unique)
    return Relation(node(Kind.RELATION, f"{{}} {kind} join {{}} on {{}}", *sides, condition), columns, stored, unique)


def joined(scope: Scope, operand: Callable[[], Relation]) -> Relation:
    relation = operand()
    for _ in range(scope.pick(0, 0, 0, 0, 0, 0, 1, 1, 1, 2)):
        relation = join(scope, relation, operand())
    return relation
