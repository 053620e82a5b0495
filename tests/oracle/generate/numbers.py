"""Arithmetic, rounding and casts to numbers."""

from ..tree import Kind, Node, node
from .scope import Rule, Scope

DECIMAL_TYPES = ("decimal(10, 2)", "decimal(18, 1)", "decimal(24, 4)", "decimal(22, 0)")


def divisor(scope: Scope, kind: Kind) -> Node:
    value = scope.expression(kind)
    return value if scope.chance(0.08) else node(kind, "nullif({}, 0)", value)


def exact_operands(scope: Scope) -> list[Node]:
    operands = [scope.expression(Kind.DECIMAL), scope.companion(Kind.DECIMAL)]
    scope.random.shuffle(operands)
    return operands


def integer_arithmetic(scope: Scope) -> Node:
    operator = scope.pick("+", "-", "*")
    operands = [scope.expression(Kind.INTEGER), scope.expression(Kind.INTEGER)]
    return node(Kind.INTEGER, f"({{}} {operator} {{}})", *operands, duckdb=f"(wide({{}}) {operator} {{}})")


def integer_division(scope: Scope) -> Node:
    operands = [scope.expression(Kind.INTEGER), divisor(scope, Kind.INTEGER)]
    if scope.chance(0.4):
        return node(Kind.INTEGER, "({} % {})", *operands, duckdb="(wide({}) % {})")
    return node(Kind.INTEGER, "({} / {})", *operands, duckdb="(wide({}) // {})")


def integer_sign(scope: Scope) -> Node:
    template = scope.pick("abs({})", "(- {})")
    return node(Kind.INTEGER, template, scope.expression(Kind.INTEGER), duckdb=template.format("wide({})"))


def integer_cast(scope: Scope) -> Node:
    source = scope.pick(Kind.INTEGER, Kind.DECIMAL, Kind.DECIMAL, Kind.FLOAT, Kind.BOOLEAN)
    target = "integer" if source is Kind.BOOLEAN else scope.pick("integer", "bigint", "bigint")
    return node(Kind.INTEGER, f"{scope.pick('cast', 'try_cast')}({{}} as {target})", scope.expression(source))


def integer_from_text(scope: Scope) -> Node:
    if scope.chance(0.3):
        return node(Kind.INTEGER, "cast(cast({} as varchar) as bigint)", scope.expression(Kind.INTEGER))
    template = f"try_cast({{}} as {scope.pick('integer', 'bigint')})"
    return node(Kind.INTEGER, template, scope.stored_value(Kind.TEXT), duckdb=template.format("whole({})"))


def decimal_arithmetic(scope: Scope) -> Node:
    return node(Kind.DECIMAL, f"({{}} {scope.pick('+', '-', '*', '*')} {{}})", *exact_operands(scope))


def decimal_remainder(scope: Scope) -> Node:
    return node(Kind.DECIMAL, f"({{}} % {scope.pick('2', '0.25', '1.5')})", scope.stored_value(Kind.DECIMAL))


def decimal_function(scope: Scope) -> Node:
    rounded = f"round({{}}, {scope.pick(-1, 0, 1, 1, 2, 2, 3)})"
    template = scope.pick(rounded, rounded, rounded, "round({})", "floor({})", "ceil({})", "abs({})", "(- {})")
    return node(Kind.DECIMAL, template, scope.expression(Kind.DECIMAL))


def decimal_cast(scope: Scope) -> Node:
    source = scope.pick(Kind.INTEGER, Kind.DECIMAL, Kind.DECIMAL, Kind.FLOAT, Kind.TEXT)
    function = "try_cast" if source is Kind.TEXT else scope.pick("cast", "try_cast")
    value = scope.stored_value(source) if source in (Kind.FLOAT, Kind.TEXT) else scope.expression(source)
    return node(Kind.DECIMAL, f"{function}({{}} as {scope.pick(*DECIMAL_TYPES)})", value)


def float_arithmetic(scope: Scope) -> Node:
    template = f"({{}} {scope.pick('+', '-', '*')} {{}})"
    return node(Kind.FLOAT, template, scope.expression(Kind.FLOAT), scope.companion(Kind.FLOAT))


def float_function(scope: Scope) -> Node:
    if scope.chance(0.2):
        # A multiple of an eighth plus a sixteenth never ends in a half.
        return node(Kind.FLOAT, "round({} + 0.0625)", scope.stored_value(Kind.FLOAT))
    return node(Kind.FLOAT, scope.pick("floor({})", "ceil({})", "abs({})", "(- {})"), scope.expression(Kind.FLOAT))


def float_cast(scope: Scope) -> Node:
    if scope.chance(0.4):
        return node(Kind.FLOAT, "try_cast({} as double precision)", scope.stored_value(Kind.TEXT))
    return node(Kind.FLOAT, "cast({} as double precision)", scope.expression(Kind.INTEGER))


def decimal_quotient(scope: Scope) -> Node:
    dividend = scope.expression(scope.pick(Kind.DECIMAL, Kind.DECIMAL, Kind.INTEGER))
    by = Kind.DECIMAL if dividend.kind is Kind.INTEGER else scope.pick(Kind.DECIMAL, Kind.INTEGER)
    return node(Kind.INEXACT, "({} / {})", dividend, divisor(scope, by), duckdb="({} / nonzero({}))")


def float_with_decimal(scope: Scope) -> Node:
    if scope.chance(0.3):
        return node(Kind.INEXACT, "cast({} as double precision)", scope.expression(Kind.DECIMAL))
    template = scope.pick("({} * {})", "({} / nullif({}, 0))", "coalesce({}, {})")
    other = scope.expression(scope.pick(Kind.DECIMAL, Kind.INTEGER, Kind.FLOAT))
    return node(Kind.INEXACT, template, scope.expression(Kind.FLOAT), other)


RULES: dict[Kind, list[Rule]] = {
    Kind.INTEGER: [*[integer_arithmetic] * 3, integer_division, integer_sign, integer_cast, integer_from_text],
    Kind.DECIMAL: [*[decimal_arithmetic] * 3, *[decimal_function] * 3, decimal_remainder, decimal_cast],
    Kind.FLOAT: [float_arithmetic, float_arithmetic, float_function, float_function, float_cast],
    Kind.INEXACT: [decimal_quotient, decimal_quotient, float_with_decimal],
}
