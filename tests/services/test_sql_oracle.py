"""Generated SQL gives DuckDB's answer on the program `$KINDLING`, and the oracle that says so can be trusted."""

import os
from dataclasses import replace
from decimal import Decimal
from pathlib import Path

import pytest

from tests.oracle.compare import mismatch
from tests.oracle.generate.data import COLUMNS
from tests.oracle.generate.queries import QUERIES_PER_TABLE_SET, generate_cases
from tests.oracle.outcomes import Oracle, Outcome, judge
from tests.oracle.program import failure
from tests.oracle.reference import DuckDb
from tests.oracle.report import describe, summary
from tests.oracle.results import Answer, Failure, Instant
from tests.oracle.shrink import shrink
from tests.oracle.tables import Case, Table
from tests.oracle.tree import Kind, clause, fixed, listed, node


@pytest.fixture
def oracle():
    return Oracle(Path(os.environ["KINDLING"]))


def column(*cells):
    return Answer(("c",), tuple((cell,) for cell in cells))


@pytest.mark.parametrize("seed", [1, 2, 3, 4])
def test_generated_queries_give_duckdbs_answer(oracle, seed):
    verdicts = oracle.run(generate_cases(seed, QUERIES_PER_TABLE_SET))
    differences = [describe(verdict) for verdict in verdicts if verdict.outcome is Outcome.DIFFERENT]
    assert not differences, "\n\n".join(differences)
    # A program that refused everything would have no differences either.
    assert sum(verdict.outcome is Outcome.SAME for verdict in verdicts) >= 0.7 * len(verdicts), summary(verdicts)


def test_a_mistake_in_one_query_leaves_the_others_their_results(oracle):
    tables = generate_cases(1, 1)[0].tables
    queries = ["select * from raw.a", "select ) from", "select nope from raw.a", "select * from raw.c"]
    outcomes = [verdict.outcome for verdict in oracle.run([Case(tables, fixed(query)) for query in queries])]
    assert outcomes == [Outcome.SAME, Outcome.BOTH_FAIL, Outcome.BOTH_FAIL, Outcome.SAME]


def test_a_seed_gives_the_same_queries_and_duckdb_answers_nearly_all():
    cases = generate_cases(1, 100)
    assert generate_cases(1, 60) == cases[:60] != generate_cases(2, 60)
    duckdb = DuckDb()
    assert sum(isinstance(duckdb.run(case), Answer) for case in cases) >= 95


@pytest.mark.parametrize(
    ("actual", "expected", "reason"),
    [
        (column(1, None, 2), column(2, 1, None), None),
        (column(Decimal("1.50")), column(Decimal("1.5")), None),
        (column(Decimal("0.333333333333333333"), None), column(None, 1 / 3), None),
        (column(Decimal("0.333333")), column(1 / 3), "other values"),
        (column(0.1 + 0.2), column(Decimal("0.3")), "other values"),
        (column(2**53), column(2**53 + 1), "other values"),
        (column(1, 1, 2), column(1, 2, 2), "other values"),
        (column(1), column(True), "other values"),
        (column(""), column(None), "other values"),
        (column(None), column(0.0), "other values"),
        (column(Instant(1000)), column(Instant(0)), "other values"),
        (column(1), column(1, 1), "another number of rows"),
        (Answer(("d",), ()), column(), "other columns"),
    ],
)
def test_the_comparison_notices_a_changed_value(actual, expected, reason):
    assert mismatch(actual, expected) == reason


@pytest.mark.parametrize(
    ("actual", "expected", "outcome"),
    [
        (failure("Divide by zero"), column(1), Outcome.REFUSED),
        (failure("Divide by zero"), Failure("Division by zero"), Outcome.BOTH_FAIL),
        (failure("Internal error: no such field"), column(1), Outcome.DIFFERENT),
        (failure("task 7 panicked"), Failure("Overflow"), Outcome.DIFFERENT),
        (column(1), Failure("Overflow"), Outcome.UNCHECKED),
    ],
)
def test_a_panic_is_a_difference_and_an_error_is_not(actual, expected, outcome):
    assert judge(Case((), fixed("select 1")), actual, expected).outcome is outcome


def test_the_shrinker_finds_the_expression_and_the_row_at_fault():
    """The engine at fault is DuckDB itself, with `ceil` in place of `floor`."""
    prices = [Decimal(text) for text in ("1.00", "2.00", "2.50", "4.00", "5.00")]
    columns = tuple(column for column in COLUMNS if column.name in ("id", "price", "label"))
    table = Table("a", columns, tuple((at, price, "x") for at, price in enumerate(prices)))
    floor = node(Kind.DECIMAL, "floor({})", node(Kind.DECIMAL, "price"))
    total = node(Kind.DECIMAL, "({} + {})", node(Kind.DECIMAL, "abs({})", floor), node(Kind.DECIMAL, "0.5"))
    items = listed([fixed("label"), fixed("{} as c", total)])
    query = node(Kind.QUERY, "select {} from raw.a t{}", items, clause(" where id > 0"))
    duckdb = DuckDb()

    def run(cases):
        broken = [replace(case, query=fixed(case.query.sql().replace("floor", "ceil"))) for case in cases]
        return [judge(case, duckdb.run(other), duckdb.run(case)) for case, other in zip(cases, broken, strict=True)]

    [verdict] = run([Case((table, replace(table, name="b")), query)])
    small = shrink(verdict, run, lambda case: isinstance(duckdb.run(case), Answer), budget=100).case
    assert small.query.sql() == "select floor(price) as c from raw.a t"
    assert [table.rows for table in small.tables] == [((2, Decimal("2.50")),)]
