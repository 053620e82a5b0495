"""Cuts a failing history down to one that fails with less."""

from collections.abc import Callable, Iterator
from dataclasses import replace

from .model import History

# The first steps make the sources.
FIRST_STEPS = 3


def shrink(history: History, fails: Callable[[History], bool], budget: int = 80) -> History:
    """Takes one thing away at a time while `fails` holds, and tries at most `budget` histories."""
    skipped = 0
    for _ in range(budget):
        candidates = list(smaller(history))
        if skipped >= len(candidates):
            break
        if fails(candidates[skipped]):
            history = candidates[skipped]
        else:
            skipped += 1
    return history


def smaller(history: History) -> Iterator[History]:
    steps = history.steps
    if len(history.pipes) > 1 and history.pipes[-2].mode != "view":
        yield replace(history, pipes=history.pipes[:-1])
    for at in reversed(range(FIRST_STEPS, len(steps))):
        yield replace(history, steps=steps[:at] + steps[at + 1 :])
    for at, pipe in enumerate(history.pipes):
        for rule in pipe.rules:
            yield history.with_pipe(at, rules=tuple(other for other in pipe.rules if other != rule))
        for flag in ("has_lineage", "has_delete_when", "has_sequence"):
            if getattr(pipe, flag):
                yield history.with_pipe(at, **{flag: False})
    for at, step in enumerate(steps):
        for row in step.rows if len(step.rows) > 1 else ():
            fewer = replace(step, rows=tuple(other for other in step.rows if other != row))
            yield replace(history, steps=(*steps[:at], fewer, *steps[at + 1 :]))
