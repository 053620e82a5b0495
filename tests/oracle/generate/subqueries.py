"""Subqueries inside expressions, correlated or not."""

from ..dialect import TUPLE_IN
from ..tree import NOTHING, Kind, Node, clause, fixed, node
from .aggregates import aggregate
from .data import literal
from .logic import COMPARISONS, with_all_digits
from .relations import Relation, link, table
from .scope import Scope


def subquery(outer: Scope, inner: Relation, items: Node, correlated: float, tail: str = "") -> Node:
    scope = inner.scope(outer).shallow()
    conditions = [link(outer, scope)] if outer.chance(correlated) else []
    if outer.chance(0.4):
        conditions.append(scope.compound(Kind.BOOLEAN))
    if len(conditions) == 2:
        conditions = [node(Kind.BOOLEAN, "({} and {})", *conditions)]
    where = clause(" where {}", *conditions) if conditions else NOTHING
    return fixed("(select {} from {}{}" + tail + ")", items, inner.source, where)


def scalar_subquery(outer: Scope, kind: Kind) -> Node:
    inner = table(outer, last_weight=1.5)
    scope = inner.scope(outer)
    if outer.chance(0.2):
        tail = f" order by 1 {outer.direction()} limit 1"
        return node(kind, "{}", subquery(outer, inner, scope.column(kind), 0.15, tail))
    return node(kind, "{}", subquery(outer, inner, aggregate(scope, kind), 0.6))


def subquery_test(outer: Scope) -> Node:
    inner = table(outer, last_weight=1.5)
    scope = inner.scope(outer).shallow()
    kind = outer.kind()
    left = with_all_digits(literal(outer.random, kind) if outer.chance(0.15) else outer.shallow().expression(kind))
    item = with_all_digits(scope.expression(kind) if outer.chance(0.25) else scope.column(kind))
    membership = outer.pick("in", "not in", "not in")
    match outer.pick("exists", "exists", "in", "in", "in", "in", "tuple", "quantified", "scalar"):
        case "exists":
            return node(
                Kind.BOOLEAN, outer.pick("exists {}", "(not exists {})"), subquery(outer, inner, fixed("1"), 0.85)
            )
        case "in":
            return node(Kind.BOOLEAN, f"({{}} {membership} {{}})", left, subquery(outer, inner, item, 0.4))
        case "tuple":
            second = outer.kind()
            rows = subquery(outer, inner, fixed("{}, {}", item, scope.column(second)), 0.2)
            spelled = TUPLE_IN if membership == "in" else f"(not {TUPLE_IN})"
            template = f"(({{}}, {{}}) {membership} {{}})"
            return node(Kind.BOOLEAN, template, left, outer.column(second), rows, duckdb=spelled)
        case "quantified":
            template = f"({{}} {outer.pick(*COMPARISONS)} {outer.pick('any', 'all')} {{}})"
            return node(Kind.BOOLEAN, template, left, subquery(outer, inner, item, 0.3))
        case _:
            return node(Kind.BOOLEAN, f"({{}} {outer.pick(*COMPARISONS)} {{}})", left, scalar_subquery(outer, kind))


def subquery_condition(scope: Scope) -> Node:
    """A test of a subquery: alone, negated, or beside another condition."""
    test = subquery_test(scope)
    if scope.chance(0.35):
        other = scope.shallow().compound(Kind.BOOLEAN)
        return node(Kind.BOOLEAN, f"({{}} {scope.pick('or', 'or', 'and')} {{}})", test, other)
    return node(Kind.BOOLEAN, scope.pick("(not {})", "({} is null)"), test) if scope.chance(0.12) else test
