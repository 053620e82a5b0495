"""Whole queries: select lists, groups, set operations, common table expressions and limits."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import count
from random import Random

from ..tables import Case
from ..tree import NOTHING, Kind, Node, clause, fixed, listed, node
from . import logic, numbers, text, times
from .aggregates import aggregate, group_by, grouping_key, window
from .data import generate_tables
from .relations import Relation, joined, table
from .scope import Scope
from .subqueries import scalar_subquery, subquery_condition

QUERIES_PER_TABLE_SET = 50

RULES = {kind: [rule for area in (logic, numbers, text, times) for rule in area.RULES.get(kind, [])] for kind in Kind}


@dataclass(frozen=True)
class Output:
    name: str
    kind: Kind
    in_set_operation: bool = False


def generate_cases(seed: int, queries: int) -> list[Case]:
    """The case at an index depends only on the seed, so a longer run begins with a shorter one."""
    cases: list[Case] = []
    for first in range(0, queries, QUERIES_PER_TABLE_SET):
        random = Random(f"{seed}/{first}")
        tables = generate_tables(random)
        cases += [Case(tables, generate_query(random)) for _ in range(min(QUERIES_PER_TABLE_SET, queries - first))]
    return cases


def generate_query(random: Random) -> Node:
    scope = Scope(random, RULES, count(1), depth=random.choice([1, 2, 2, 3]))
    if scope.chance(0.03):
        return everything(scope)
    outputs = new_outputs(scope, scope.pick(1, 2, 3))
    if scope.chance(0.15):
        outputs.append(Output(scope.alias("c"), Kind.INEXACT))
    if scope.chance(0.1):
        return with_common_table(scope, outputs)
    return query(scope, outputs, nesting=2)


def new_outputs(scope: Scope, size: int) -> list[Output]:
    return [Output(scope.alias("c"), scope.kind()) for _ in range(size)]


def exact(outputs: Sequence[Output]) -> bool:
    return all(output.kind is not Kind.INEXACT for output in outputs)


def everything(scope: Scope) -> Node:
    """A query whose columns keep the names that they have in the table."""
    relation = table(scope)
    items = fixed("*") if scope.chance(0.4) else listed(scope.random.sample(relation.columns, 3))
    return node(Kind.QUERY, "select {} from {}{}", items, relation.source, where(relation.scope(scope)))


def query(scope: Scope, outputs: list[Output], nesting: int) -> Node:
    if nesting and exact(outputs) and scope.chance(0.14):
        body = set_operation(scope.shallow(), outputs, nesting - 1)
    else:
        body = select(scope, outputs, joined(scope, lambda: operand(scope, nesting)))
    if not exact(outputs) or not scope.chance(0.12):
        return body
    # Rows that tie on every column are the same row, so it does not matter which of them the limit keeps.
    order = ", ".join(f"{output.name} {scope.direction()}" for output in scope.random.sample(outputs, len(outputs)))
    limit = f" order by {order} limit {scope.pick(0, 1, 1, 2, 2, 3, 3, 3, 5, 5)}{scope.pick('', '', ' offset 1')}"
    return node(Kind.QUERY, "{}" + limit, body)


def set_operation(scope: Scope, outputs: list[Output], nesting: int) -> Node:
    outputs = [replace(output, in_set_operation=True) for output in outputs]
    operator = scope.pick("union", "intersect", "except") + scope.pick("", " all")
    if scope.chance(0.5):
        return node(Kind.QUERY, f"({{}}) {operator} ({{}})", query(scope, outputs, nesting), query(scope, outputs, 0))
    # Bare columns give the two sides rows in common, which computed ones seldom have.
    sides = []
    for side in range(2):
        relation = table(scope)
        widened = side == 1 and scope.chance(0.3)
        kinds = [Kind.INTEGER if widened and output.kind is Kind.DECIMAL else output.kind for output in outputs]
        values = [relation.scope(scope).column(kind) for kind in kinds]
        # A side of integers cannot stand in for a result of decimals.
        role = Kind.FIXED if widened else Kind.QUERY
        sides.append(node(role, "select {} from {}", named(values, outputs), relation.source))
    return node(Kind.QUERY, f"{{}} {operator} {{}}", *sides)


def operand(scope: Scope, nesting: int) -> Relation:
    if not nesting or not scope.chance(0.13):
        return table(scope)
    outputs = new_outputs(scope, scope.pick(2, 3))
    return aliased(scope, fixed("({})", query(scope.shallow(), outputs, nesting - 1)), outputs)


def aliased(scope: Scope, source: Node, outputs: list[Output]) -> Relation:
    alias = scope.alias("t")
    columns = tuple(node(output.kind, f"{alias}.{output.name}") for output in outputs)
    return Relation(node(Kind.RELATION, "{} " + alias, source), columns)


def with_common_table(scope: Scope, outputs: list[Output]) -> Node:
    name = scope.alias("w")
    columns = new_outputs(scope, 3)
    definition = query(scope.shallow(), columns, nesting=1)
    relation = joined(scope, lambda: aliased(scope, fixed(name), columns) if scope.chance(0.85) else table(scope))
    return node(Kind.QUERY, f"with {name} as ({{}}) {{}}", definition, select(scope, outputs, relation))


def named(values: Sequence[Node], outputs: Sequence[Output]) -> Node:
    items = [
        fixed("{} as " + output.name, logic.with_all_digits(value) if output.in_set_operation else value)
        for value, output in zip(values, outputs, strict=True)
    ]
    return listed(items)


def where(scope: Scope) -> Node:
    if scope.chance(0.2):
        return clause(" where {}", subquery_condition(scope))
    if scope.chance(0.75):
        return NOTHING
    condition = scope.compound(Kind.BOOLEAN)
    # Few rows pass a random condition, and an empty answer shows little.
    if scope.chance(0.4):
        condition = node(Kind.BOOLEAN, "({} or {})", condition, scope.shallow().compound(Kind.BOOLEAN))
    return clause(" where {}", condition)


def select(scope: Scope, outputs: list[Output], relation: Relation) -> Node:
    scope = relation.scope(scope)
    if scope.chance(0.27):
        return grouped_select(scope, outputs, relation)
    windows = scope.chance(0.2)
    values = [
        window(scope, output.kind, relation.unique) if windows and scope.chance(0.7) else item(scope, output.kind)
        for output in outputs
    ]
    distinct = clause("distinct ") if exact(outputs) and scope.chance(0.1) else NOTHING
    return node(Kind.QUERY, "select {}{} from {}{}", distinct, named(values, outputs), relation.source, where(scope))


def item(scope: Scope, kind: Kind) -> Node:
    if kind is Kind.BOOLEAN and scope.chance(0.3):
        return subquery_condition(scope)
    if kind is Kind.INEXACT:
        return scope.compound(kind)
    return scalar_subquery(scope, kind) if scope.chance(0.05) else scope.expression(kind)


def grouped_select(scope: Scope, outputs: list[Output], relation: Relation) -> Node:
    keys = list(dict.fromkeys(grouping_key(scope) for _ in range(scope.pick(0, 1, 1, 2))))
    values = []
    for output in outputs:
        matching = [key for key in keys if key.kind is output.kind]
        value = scope.pick(*matching) if matching and scope.chance(0.6) else aggregate(scope, output.kind)
        if output.kind is not Kind.INEXACT and scope.chance(0.3):
            value = scope.over([value, *keys]).shallow().compound(output.kind)
        values.append(value)
    having = NOTHING
    if keys and scope.chance(0.3):
        measure = aggregate(scope, scope.kind())
        template = f" having {{}} {scope.pick(*logic.COMPARISONS)} {{}}"
        having = clause(template, measure, scope.over(keys).leaf(measure.kind))
    grouping = group_by(scope, keys) if keys else NOTHING
    parts = [named(values, outputs), relation.source, where(scope), grouping, having]
    return node(Kind.QUERY, "select {} from {}{}{}{}", *parts)
