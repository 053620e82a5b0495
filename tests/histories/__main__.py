"""Plays generated histories on the program `$KINDLING`, and prints each that differs from a run from scratch."""

import argparse
import os
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from pprint import pprint

from .generate import Generator
from .play import Outcome, play
from .shrink import shrink


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m tests.histories", description=__doc__)
    parser.add_argument("--seed", type=int, default=1, help="the first seed")
    parser.add_argument("--count", type=int, default=100, help="how many histories")
    parser.add_argument("--shrink", action="store_true", help="cut each failing history down, and print it")
    options = parser.parse_args()
    program = Path(os.environ["KINDLING"]).resolve()
    seeds = range(options.seed, options.seed + options.count)
    histories = [Generator(seed).history() for seed in seeds]
    strategies: Counter[str] = Counter()
    failures = comparisons = 0
    # delta-rs does not survive a fork.
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        outcome: Outcome
        for seed, history, outcome in zip(
            seeds, histories, pool.map(play, [program] * len(seeds), histories), strict=True
        ):
            strategies += outcome.strategies
            comparisons += outcome.comparisons
            if outcome.problem:
                failures += 1
                print(f"seed {seed}: {outcome.problem}", flush=True)
                if options.shrink:
                    pprint(shrink(history, lambda smaller: play(program, smaller).problem is not None), width=160)
    shares = ", ".join(f"{name} {runs / strategies.total():.0%}" for name, runs in strategies.most_common())
    print(f"{failures} of {len(seeds)} histories differ, in {comparisons} comparisons. After first runs: {shares}")
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
