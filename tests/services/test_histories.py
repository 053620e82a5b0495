"""Incremental pipes equal a run from scratch over generated histories, and the tester that says so can be trusted."""

import os
from collections import Counter
from dataclasses import replace
from pathlib import Path

from tests.histories.generate import Generator
from tests.histories.model import Pipe, Rule, Step
from tests.histories.play import play
from tests.histories.queries import FILTERS
from tests.histories.shrink import shrink

PROGRAM = Path(os.environ["KINDLING"])


def test_generated_histories_equal_a_run_from_scratch():
    strategies = Counter()
    for seed in range(1, 25):
        outcome = play(PROGRAM, Generator(seed).history())
        assert outcome.problem is None, f"seed {seed}: {outcome.problem}"
        strategies += outcome.strategies
    assert set(strategies) == {"append", "keys", "deltas", "full"}


def test_a_difference_is_found_and_cut_down():
    """`delete_missing` keeps a key whose row a rule has removed, and so differs from a run from scratch by design."""
    pipe = Pipe(FILTERS[1].sql, 0, "snapshot", "merge", is_keyed=True, rules=(Rule("range", "input", "drop"),))
    good = [(1, 1, "a", 5, 1), (2, 1, "a", 5, 1)]
    turns_bad = Step("update", "facts", ((1, 1, "a", -5, 2),))
    steps = (
        Step("insert", "facts", tuple(good), runs_after=False),
        Step("insert", "shops", ((1, "Oslo", 1),), runs_after=False),
        Step("insert", "others", (good[0],)),
        Step("maintain"),
        turns_bad,
    )
    history = replace(Generator(1).history(), has_csv_facts=False, pipes=(pipe,), steps=steps)
    assert "too many" in play(PROGRAM, history).problem
    small = shrink(history, lambda smaller: play(PROGRAM, smaller).problem is not None)
    assert small.steps[3:] == (turns_bad,)
    assert small.steps[0].rows == (good[0],)
    assert small.pipes == (pipe,)
