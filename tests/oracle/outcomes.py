"""Runs cases on both engines, and decides what each pair of results means."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum
from pathlib import Path

from .compare import mismatch
from .program import Kindling
from .reference import DuckDb
from .results import Answer, Failure, Result
from .tables import Case


class Outcome(Enum):
    SAME = "same"
    BOTH_FAIL = "both fail"
    REFUSED = "Kindling refuses"
    UNCHECKED = "DuckDB fails and Kindling answers"
    DIFFERENT = "different"


@dataclass(frozen=True)
class Verdict:
    """`reason` is alike for alike verdicts: the kind of an error, or the way in which two answers differ."""

    case: Case
    actual: Result
    expected: Result
    outcome: Outcome
    reason: str = ""


def judge(case: Case, actual: Result, expected: Result) -> Verdict:
    if isinstance(actual, Failure):
        refusal = Outcome.BOTH_FAIL if isinstance(expected, Failure) else Outcome.REFUSED
        return Verdict(case, actual, expected, Outcome.DIFFERENT if actual.is_bug else refusal, error_kind(actual))
    if isinstance(expected, Failure):
        return Verdict(case, actual, expected, Outcome.UNCHECKED, error_kind(expected))
    reason = mismatch(actual, expected)
    return Verdict(case, actual, expected, Outcome.DIFFERENT if reason else Outcome.SAME, reason or "")


def error_kind(failure: Failure) -> str:
    """The start of a message, without its names and values."""
    text = re.sub(r"`[^`]*`|'[^']*'|\"[^\"]*\"|\b\w+\.\w+|-?\b[tcw]?\d+\b", "_", " ".join(failure.message.split()))
    return " ".join(re.sub(r"[({\[].*", "", text).split()[:14])


class Oracle:
    def __init__(self, program: Path) -> None:
        self._kindling = Kindling(program)
        self._duckdb = DuckDb()
        self._widest = DuckDb(widest=True)

    def run(self, cases: Sequence[Case]) -> list[Verdict]:
        results = zip(cases, self._kindling.run(cases), strict=True)
        return [judge(case, actual, self._expected(case, actual)) for case, actual in results]

    def is_valid(self, case: Case) -> bool:
        """Whether DuckDB answers, which is far cheaper to find out than what Kindling does."""
        return isinstance(self._duckdb.run(case), Answer) or isinstance(self._widest.run(case), Answer)

    def _expected(self, case: Case, actual: Result) -> Result:
        expected = self._duckdb.run(case)
        if isinstance(expected, Failure) and isinstance(actual, Answer):
            # Kindling may widen where DuckDB overflows, but it must not wrap.
            widened = self._widest.run(case)
            return widened if isinstance(widened, Answer) else expected
        return expected
