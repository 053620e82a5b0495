"""Prints differences and the summary of a run."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence

from .generate.data import quoted
from .outcomes import Outcome, Verdict
from .results import Answer, Failure, Result
from .tables import SCHEMA

MOST_ROWS = 20
MOST_REASONS = 15


def describe(verdict: Verdict) -> str:
    """The tables, the query and both answers."""
    lines = []
    for table in verdict.case.tables:
        if f"{SCHEMA}.{table.name} " in verdict.case.query.sql():
            columns = ", ".join(f'{name}: "{declared}"' for name, declared in table.declared().items())
            lines += [f"{SCHEMA}.{table.name}: {{{columns}}}", *(f"    {row_text(row)}" for row in table.rows)]
    query = verdict.case.query
    lines.append(f"query: {query.sql()}")
    if query.sql(for_duckdb=True) != query.sql():
        lines.append(f"on DuckDB: {query.sql(for_duckdb=True)}")
    lines.append(f"Kindling: {result_text(verdict.actual, verdict.expected)}")
    lines.append(f"DuckDB: {result_text(verdict.expected, verdict.actual)}")
    return "\n".join(lines)


def row_text(row: Iterable[object]) -> str:
    cells = ("null" if cell is None else quoted(cell) if isinstance(cell, str) else str(cell) for cell in row)
    return f"({', '.join(cells)})"


def result_text(result: Result, other: Result | None = None) -> str:
    """The rows that `other` lacks come first, since a long answer is cut short."""
    if isinstance(result, Failure):
        return " ".join(result.message.split())[:400]
    shared = set(other.rows) if isinstance(other, Answer) else set()
    rows = [row_text(row) for row in sorted(result.rows, key=lambda row: (row in shared, row_text(row)))]
    shown = rows[:MOST_ROWS] + ["..."] * (len(rows) > MOST_ROWS)
    return f"{len(rows)} rows of ({', '.join(result.names)})" + "".join(f"\n    {row}" for row in shown)


def summary(verdicts: Sequence[Verdict]) -> str:
    lines = []
    for outcome in (Outcome.REFUSED, Outcome.UNCHECKED):
        lines += commonest(outcome, verdicts)
    counts = Counter(verdict.outcome for verdict in verdicts)
    lines += [f"\n{len(verdicts)} queries", *(f"{counts[outcome]:6} {outcome.value}" for outcome in Outcome)]
    return "\n".join(lines)


def commonest(outcome: Outcome, verdicts: Sequence[Verdict]) -> list[str]:
    """The commonest reasons for an outcome, each with its shortest query."""
    groups: dict[str, list[int]] = defaultdict(list)
    for number, verdict in enumerate(verdicts):
        if verdict.outcome is outcome:
            groups[verdict.reason].append(number)
    lines = [f"\n{outcome.value}, by kind of error ({len(groups)} kinds):"] if groups else []
    for numbers in sorted(groups.values(), key=len, reverse=True)[:MOST_REASONS]:
        example = min((verdicts[number] for number in numbers), key=lambda verdict: len(verdict.case.query.sql()))
        error = example.actual if outcome is Outcome.REFUSED else example.expected
        lines += [f"{len(numbers):6} {result_text(error)[:240]}", f"       {example.case.query.sql()}"]
    return lines
