"""Shrinks a difference to a small case. It tries many candidates at once, since each start of Kindling is slow."""

from collections.abc import Callable, Sequence
from itertools import accumulate

from .edits import Edit, edits
from .outcomes import Outcome, Verdict
from .results import Failure
from .tables import Case

CANDIDATES_PER_RUN = 12


def size(case: Case) -> int:
    """Every edit that is worth trying lowers this."""
    cells = sum(len(table.columns) * (len(table.rows) + 1) for table in case.tables)
    return 10 * sum(1 for part in case.query.walk() if part.template) + cells


def shrink(
    verdict: Verdict, run: Callable[[Sequence[Case]], list[Verdict]], is_valid: Callable[[Case], bool], budget: int
) -> Verdict:
    """The smallest case that still differs, among about `budget` that `run` is given."""
    is_crash = crashed(verdict)

    def still_differs(found: Verdict) -> bool:
        return found.outcome is Outcome.DIFFERENT and crashed(found) == is_crash

    tried: set[Edit] = set()
    while budget > 0:
        candidates = next_candidates(verdict.case, tried, is_valid, min(budget, CANDIDATES_PER_RUN))
        if not candidates:
            break
        budget -= len(candidates)
        kept = sorted(filter(still_differs, run(list(candidates))), key=lambda found: size(found.case))
        if not kept:
            continue
        # Edits that keep the difference one by one often keep it together, which saves a round for each.
        good = [candidates[found.case] for found in kept]
        combined = dict.fromkeys(accumulate(good[1:], lambda case, edit: edit.apply(case), initial=kept[0].case))
        further = [case for case in combined if case not in candidates and is_valid(case)]
        budget -= len(further)
        verdict = min([kept[0], *filter(still_differs, run(further))], key=lambda found: size(found.case))
        tried -= set(good)
    return verdict


def crashed(verdict: Verdict) -> bool:
    return isinstance(verdict.actual, Failure)


def next_candidates(case: Case, tried: set[Edit], is_valid: Callable[[Case], bool], most: int) -> dict[Case, Edit]:
    """Smaller valid cases, each with the edit that made it. Adds the edits that it looked at to `tried`."""
    candidates: dict[Case, Edit] = {}
    for edit in edits(case):
        if len(candidates) == most:
            break
        if edit in tried:
            continue
        tried.add(edit)
        smaller = edit.apply(case)
        if size(smaller) < size(case) and is_valid(smaller):
            candidates[smaller] = edit
    return candidates
