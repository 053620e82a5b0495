"""Comparisons, three-valued logic, and the conditional expressions of every type."""

from functools import partial

from ..tree import Kind, Node, fixed, listed, node
from .data import SQL_TYPES, literal
from .scope import Rule, Scope

COMPARISONS = ("=", "<>", "<", "<=", ">", ">=")


def comparison(scope: Scope) -> Node:
    kind = scope.kind()
    operands = [scope.expression(kind), scope.companion(kind)]
    scope.random.shuffle(operands)
    operator = scope.pick(*COMPARISONS, "is distinct from", "is not distinct from")
    return node(Kind.BOOLEAN, f"({{}} {operator} {{}})", *operands)


def between(scope: Scope) -> Node:
    kind = scope.kind()
    template = f"({{}} {scope.pick('', 'not ')}between {{}} and {{}})"
    return node(Kind.BOOLEAN, template, scope.expression(kind), scope.companion(kind), scope.companion(kind))


def in_list(scope: Scope) -> Node:
    kind = scope.kind()
    items = [literal(scope.random, kind) for _ in range(scope.pick(1, 2, 5))]
    if scope.chance(0.3):
        items.append(scope.companion(kind))
    if scope.chance(0.3):
        items.append(fixed("null"))
    return node(Kind.BOOLEAN, f"({{}} {scope.pick('in', 'not in')} ({{}}))", scope.expression(kind), listed(items))


def null_test(scope: Scope) -> Node:
    return node(Kind.BOOLEAN, f"({{}} is {scope.pick('null', 'not null')})", scope.expression(scope.kind()))


def connective(scope: Scope) -> Node:
    template = f"({{}} {scope.pick('and', 'or')} {{}})"
    return node(Kind.BOOLEAN, template, scope.expression(Kind.BOOLEAN), scope.expression(Kind.BOOLEAN))


def truth_test(scope: Scope) -> Node:
    if scope.chance(0.15):
        return node(Kind.BOOLEAN, "cast({} as boolean)", scope.expression(Kind.INTEGER))
    template = scope.pick("(not {})", "(not {})", "({} is true)", "({} is not true)", "({} is false)")
    return node(Kind.BOOLEAN, template, scope.expression(Kind.BOOLEAN))


def one_of(kind: Kind, template: str, values: list[Node], tests: list[Node]) -> Node:
    """An expression that gives one of `values`. Its template numbers them first, and then `tests`."""
    if kind is not Kind.DECIMAL:
        return node(kind, template, *values, *tests)
    slots = [f"{{{at}}}" for at in range(len(values) + len(tests))]
    widened = [f"cast_to_type({slot}, {' + '.join(slots[: len(values)])})" for slot in slots[: len(values)]]
    return node(kind, template, *values, *tests, duckdb=template.format(*widened, *slots[len(values) :]))


def case(kind: Kind, scope: Scope) -> Node:
    values = [scope.expression(kind), scope.companion(kind)]
    if scope.chance(0.25):
        tested = scope.kind()
        return one_of(
            kind, "case {2} when {3} then {0} else {1} end", values, [scope.column(tested), scope.leaf(tested)]
        )
    tests = [scope.expression(Kind.BOOLEAN)]
    if scope.chance(0.35):
        template = f"case when {{2}} then {{0}} when {{3}} then {{1}}{scope.pick('', ' else null')} end"
        return one_of(kind, template, values, [*tests, scope.expression(Kind.BOOLEAN)])
    return one_of(kind, "case when {2} then {0} else {1} end", values, tests)


def choice(kind: Kind, scope: Scope) -> Node:
    operands = [scope.expression(kind), scope.companion(kind)]
    if scope.chance(0.2):
        return node(kind, "nullif({}, {})", *operands)
    scope.random.shuffle(operands)
    return one_of(kind, scope.pick("coalesce", "coalesce", "greatest", "least") + "({0}, {1})", operands, [])


def with_all_digits(value: Node) -> Node:
    """A value that meets those of another query, in a set operation or a test of a subquery."""
    return node(Kind.FIXED, "{}", value, duckdb="exact({})") if value.kind is Kind.DECIMAL else value


RULES: dict[Kind, list[Rule]] = {kind: [partial(case, kind), partial(choice, kind)] for kind in SQL_TYPES}
RULES[Kind.BOOLEAN] += [*[comparison] * 6, between, in_list, in_list, null_test, connective, connective, truth_test]
