"""String functions, patterns and casts to text."""

from ..tree import Kind, Node, node
from .scope import Rule, Scope

LIKE_PATTERNS = ("%", "", "_", "a%", "%b", "%a%", "a_", "_b%", "A%", "__", "%é%", "a.b", "%-__-%")
SIMILAR_PATTERNS = ("a", "b", "a|b", "(a|b)+", "ab?c?", "[a-c]*", "[0-9]+", "-?[0-9]+", "a(b|,b)", "[^a]")


def text_function(scope: Scope) -> Node:
    count = scope.pick(0, 1, 2, 5)
    template = scope.pick(
        "upper({})",
        "lower({})",
        "trim({})",
        "ltrim({}, 'a ')",
        "rtrim({})",
        "reverse({})",
        f"substr({{}}, {scope.pick(0, 1, 2, 4)}, {count})",
        f"substring({{}} from {scope.pick(1, 2, 4)})",
        f"{scope.pick('left', 'right')}({{}}, {scope.pick(-1, count)})",
        f"{scope.pick('lpad', 'rpad')}({{}}, {count}, 'xé')",
        f"repeat({{}}, {count})",
        f"split_part({{}}, '{scope.pick(',', '-', 'b')}', {scope.pick(1, 2, 3)})",
    )
    return node(Kind.TEXT, template, scope.expression(Kind.TEXT))


def text_of_two(scope: Scope) -> Node:
    template = scope.pick("({} || {})", "concat({}, {})", "concat_ws('-', {}, {})", "replace({}, {}, 'x')")
    return node(Kind.TEXT, template, scope.expression(Kind.TEXT), scope.expression(Kind.TEXT))


def text_cast(scope: Scope) -> Node:
    source = scope.pick(Kind.INTEGER, Kind.BOOLEAN, Kind.DECIMAL, Kind.DATE)
    if source is Kind.DECIMAL:
        return node(Kind.TEXT, "cast(cast({} as decimal(24, 4)) as varchar)", scope.expression(source))
    value = scope.stored_value(source) if source is Kind.DATE else scope.expression(source)
    return node(Kind.TEXT, "cast({} as varchar)", value)


def measure(scope: Scope) -> Node:
    if scope.chance(0.5):
        return node(Kind.INTEGER, "length({})", scope.expression(Kind.TEXT))
    template = scope.pick("strpos({}, {})", "position({} in {})")
    return node(Kind.INTEGER, template, scope.expression(Kind.TEXT), scope.expression(Kind.TEXT))


def pattern_match(scope: Scope) -> Node:
    pattern = scope.pick(
        f"like '{scope.pick(*LIKE_PATTERNS)}'",
        f"ilike '{scope.pick(*LIKE_PATTERNS)}'",
        f"similar to '{scope.pick(*SIMILAR_PATTERNS)}'",
    )
    return node(Kind.BOOLEAN, f"({{}} {scope.pick('', '', 'not ')}{pattern})", scope.expression(Kind.TEXT))


def text_test(scope: Scope) -> Node:
    if scope.chance(0.3):
        return node(Kind.BOOLEAN, "try_cast({} as boolean)", scope.stored_value(Kind.TEXT))
    template = scope.pick("starts_with({}, {})", "({} like {})")
    return node(Kind.BOOLEAN, template, scope.expression(Kind.TEXT), scope.expression(Kind.TEXT))


RULES: dict[Kind, list[Rule]] = {
    Kind.TEXT: [*[text_function] * 4, text_of_two, text_of_two, text_cast, text_cast],
    Kind.INTEGER: [measure],
    Kind.BOOLEAN: [pattern_match, pattern_match, text_test],
}
