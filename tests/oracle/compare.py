"""Compares two answers as multisets of rows."""

import math
from collections import defaultdict
from collections.abc import Hashable
from decimal import Decimal

from .results import Answer, Cell, Row

RELATIVE_TOLERANCE = 1e-11
# A quotient of decimals has 18 places, however small it is.
ABSOLUTE_TOLERANCE = 1e-18


def mismatch(actual: Answer, expected: Answer) -> str | None:
    """How `actual` differs, if it does. Only a column of floats in `expected` is compared with a tolerance."""
    if actual.names != expected.names:
        return "other columns"
    if len(actual.rows) != len(expected.rows):
        return "another number of rows"
    inexact = {at for row in expected.rows for at, cell in enumerate(row) if isinstance(cell, float)}

    def exact_part(row: Row) -> Hashable:
        return tuple(exact_form(cell) for at, cell in enumerate(row) if at not in inexact)

    unmatched: dict[Hashable, list[Row]] = defaultdict(list)
    for row in expected.rows:
        unmatched[exact_part(row)].append(row)
    for row in actual.rows:
        candidates = unmatched[exact_part(row)]
        partner = next((other for other in candidates if all(close(row[at], other[at]) for at in inexact)), None)
        if partner is None:
            return "other values"
        candidates.remove(partner)
    return None


def exact_form(cell: Cell) -> Hashable:
    """Numbers are equal whatever their type, but true is not 1."""
    if isinstance(cell, float):
        return Decimal(repr(cell))
    return (bool, cell) if isinstance(cell, bool) else cell


def close(actual: Cell, expected: Cell) -> bool:
    if isinstance(actual, bool) or not isinstance(actual, int | float | Decimal) or not isinstance(expected, float):
        return actual is None and expected is None
    if math.isnan(expected):
        return math.isnan(actual)
    return math.isclose(actual, expected, rel_tol=RELATIVE_TOLERANCE, abs_tol=ABSOLUTE_TOLERANCE)
