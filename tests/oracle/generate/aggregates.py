"""Aggregates and window functions."""

from collections.abc import Sequence
from dataclasses import replace

from ..tree import NOTHING, Kind, Node, clause, fixed, listed, node
from .scope import Scope

PEER_FRAMES = (
    "",
    " range between unbounded preceding and current row",
    " range between current row and unbounded following",
    " groups between 1 preceding and current row",
)
ROW_FRAMES = (
    " rows between unbounded preceding and current row",
    " rows between 1 preceding and 1 following",
    " rows between 2 preceding and 1 preceding",
    " rows between 1 following and unbounded following",
    " rows between unbounded preceding and unbounded following",
)
DISTANCES = {
    Kind.INTEGER: "2",
    Kind.DECIMAL: "1.5",
    Kind.DATE: "interval '30 days'",
    Kind.TIMESTAMP: "interval '1 day'",
}


def aggregate(scope: Scope, kind: Kind, over: Node = NOTHING) -> Node:
    """An aggregate of type `kind`, which `over` makes a window function."""
    scope = scope.shallow()
    distinct = "distinct " if over is NOTHING and scope.chance(0.25) else ""
    condition = clause(" filter (where {})", scope.compound(Kind.BOOLEAN)) if scope.chance(0.2) else NOTHING
    suffix = fixed("{}{}", condition, over)
    if kind is Kind.INEXACT:
        value = scope.stored_value(scope.pick(Kind.INTEGER, Kind.DECIMAL, Kind.DECIMAL, Kind.FLOAT))
        return node(kind, f"avg({distinct}{{}}){{}}", value, suffix)
    if kind is Kind.BOOLEAN:
        return node(kind, scope.pick("bool_and", "bool_or") + "({}){}", scope.expression(kind), suffix)
    if kind is Kind.INTEGER and scope.chance(0.2):
        return node(kind, "count(*){}", suffix)
    if kind is Kind.INTEGER and scope.chance(0.4):
        return node(kind, f"count({distinct}{{}}){{}}", scope.expression(scope.kind()), suffix)
    if kind in (Kind.INTEGER, Kind.DECIMAL, Kind.FLOAT) and scope.chance(0.7):
        template = f"sum({distinct}{{}}){{}}"
        value = scope.stored_value(kind) if kind is Kind.FLOAT else scope.expression(kind)
        return node(kind, template, value, suffix, duckdb=f"wide({template})" if kind is Kind.INTEGER else None)
    return node(kind, scope.pick("min", "max") + "({}){}", scope.expression(kind), suffix)


def window(scope: Scope, kind: Kind, unique: Sequence[str]) -> Node:
    """A window function. One that tells peers apart needs the columns `unique`, which break every tie."""
    partition = clause("partition by {}", scope.pick(*scope.leaves)) if scope.chance(0.6) else NOTHING
    key = scope.pick(*scope.leaves)
    order = f" order by {{}} {scope.direction()}"

    def over(rest: str) -> Node:
        return fixed(f" over ({{}}{order}{rest})", partition, key)

    if unique and scope.chance(0.55):
        ties = "".join(f", {name} {scope.direction()}" for name in unique)
        if kind is Kind.INTEGER and scope.chance(0.3):
            return node(kind, scope.pick("row_number(){}", "ntile(3){}"), over(ties))
        if kind is Kind.INEXACT or scope.chance(0.45):
            return aggregate(scope, kind, over(ties + scope.pick(*ROW_FRAMES)))
        value = scope.column(kind)
        if scope.chance(0.5):
            template = scope.pick("lag", "lead") + scope.pick("({0}){1}", "({0}, 2){1}", "({0}, 1, {0}){1}")
            return node(kind, template, value, over(ties))
        template = scope.pick("first_value({}){}", "last_value({}){}", "nth_value({}, 2){}")
        return node(kind, template, value, over(ties + scope.pick("", *ROW_FRAMES)))
    if kind is Kind.INTEGER and scope.chance(0.4):
        return node(kind, scope.pick("rank(){}", "dense_rank(){}"), over(""))
    if kind is Kind.INEXACT and scope.chance(0.4):
        return node(kind, scope.pick("percent_rank(){}", "cume_dist(){}"), over(""))
    if scope.chance(0.25):
        return aggregate(scope, kind, fixed(" over ({})", partition))
    if key.kind in DISTANCES and scope.chance(0.4):
        return aggregate(scope, kind, over(f" range between {DISTANCES[key.kind]} preceding and current row"))
    return aggregate(scope, kind, over(scope.pick(*PEER_FRAMES)))


def grouping_key(scope: Scope) -> Node:
    """A column, or an expression of one. A constant would be read as a position in the select list."""
    key = replace(scope, depth=1).compound(scope.kind())
    computed = scope.chance(0.25) and any(part in scope.leaves for part in key.walk())
    return key if computed else scope.pick(*scope.leaves)


def group_by(scope: Scope, keys: list[Node]) -> Node:
    template = scope.pick("{}", "{}", "{}", "{}", "rollup ({})", "rollup ({})", "cube ({})")
    return clause(" group by " + template, listed(keys))
