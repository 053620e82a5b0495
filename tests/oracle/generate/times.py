"""Date arithmetic, truncation, fields and time zones."""

from ..tree import Kind, Node, fixed, node
from .scope import Rule, Scope

WHOLE_DAYS = ("1 day", "30 days", "2 weeks", "1 month", "13 months", "1 year")
PARTS_OF_DAYS = ("1 hour", "90 minutes", "1 second", "1 day 12 hours")
DATE_UNITS = ("year", "quarter", "month", "week", "day")
ZONES = ("UTC", "America/New_York", "Europe/Berlin", "Asia/Kolkata", "Pacific/Auckland")


def small_integer(scope: Scope) -> Node:
    return fixed("cast({} % 40 as integer)", scope.stored_value(Kind.INTEGER))


def interval(scope: Scope, lengths: tuple[str, ...]) -> Node:
    text = f"interval '{scope.pick(*lengths)}'"
    return fixed(text + " * {}", small_integer(scope)) if scope.chance(0.2) else fixed(text)


def local_time(scope: Scope) -> Node:
    return node(Kind.TIMESTAMP, f"({{}} at time zone '{scope.pick(*ZONES)}')", scope.stored_value(Kind.TIMESTAMP))


def date_plus_interval(scope: Scope) -> Node:
    template = f"({{}} {scope.pick('+', '-')} {{}})"
    operands = [scope.expression(Kind.DATE), interval(scope, WHOLE_DAYS)]
    return node(Kind.DATE, template, *operands, duckdb=f"cast({template} as date)")


def date_plus_days(scope: Scope) -> Node:
    days = small_integer(scope) if scope.chance(0.4) else fixed(scope.pick("1", "7", "365"))
    return node(Kind.DATE, f"({{}} {scope.pick('+', '-')} {{}})", scope.expression(Kind.DATE), days)


def date_cast(scope: Scope) -> Node:
    if scope.chance(0.25):
        return node(Kind.DATE, "try_cast({} as date)", scope.stored_value(Kind.TEXT))
    return node(
        Kind.DATE, "cast({} as date)", local_time(scope) if scope.chance(0.4) else scope.expression(Kind.TIMESTAMP)
    )


def timestamp_plus_interval(scope: Scope) -> Node:
    template = f"({{}} {scope.pick('+', '-')} {{}})"
    if scope.chance(0.2):
        return node(Kind.TIMESTAMP, template, scope.expression(Kind.DATE), interval(scope, PARTS_OF_DAYS))
    return node(Kind.TIMESTAMP, template, scope.expression(Kind.TIMESTAMP), interval(scope, WHOLE_DAYS + PARTS_OF_DAYS))


def truncation(scope: Scope) -> Node:
    source = scope.pick(Kind.DATE, Kind.TIMESTAMP)
    unit = scope.pick(*DATE_UNITS) if source is Kind.DATE else scope.pick(*DATE_UNITS, "hour", "minute", "second")
    return node(Kind.TIMESTAMP, f"date_trunc('{unit}', {{}})", scope.expression(source))


def timestamp_cast(scope: Scope) -> Node:
    target = scope.pick("timestamp", "timestamptz")
    if scope.chance(0.25):
        return node(Kind.TIMESTAMP, f"try_cast({{}} as {target})", scope.stored_value(Kind.TEXT))
    return node(Kind.TIMESTAMP, f"cast({{}} as {target})", scope.expression(scope.pick(Kind.DATE, Kind.TIMESTAMP)))


def field(scope: Scope) -> Node:
    if scope.chance(0.1):
        return node(Kind.INTEGER, "extract(second from date_trunc('second', {}))", scope.expression(Kind.TIMESTAMP))
    source = scope.pick(Kind.DATE, Kind.TIMESTAMP)
    names = (*DATE_UNITS, "dow", "isodow", "doy", *(("hour", "minute") if source is Kind.TIMESTAMP else ()))
    return node(Kind.INTEGER, f"extract({scope.pick(*names)} from {{}})", scope.expression(source))


def days_between(scope: Scope) -> Node:
    return node(Kind.INTEGER, "({} - {})", scope.expression(Kind.DATE), scope.expression(Kind.DATE))


def epoch(scope: Scope) -> Node:
    return node(Kind.INEXACT, "extract(epoch from {})", scope.expression(scope.pick(Kind.DATE, Kind.TIMESTAMP)))


RULES: dict[Kind, list[Rule]] = {
    Kind.DATE: [date_plus_interval, date_plus_interval, date_plus_days, date_cast, date_cast],
    Kind.TIMESTAMP: [*[timestamp_plus_interval] * 2, *[truncation] * 2, timestamp_cast, local_time],
    Kind.INTEGER: [field, field, days_between],
    Kind.INEXACT: [epoch],
}
