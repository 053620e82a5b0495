"""The command line. It exits with 1 if any query gives a difference."""

import argparse
import os
import sys
from pathlib import Path

from .generate.queries import QUERIES_PER_TABLE_SET, generate_cases
from .outcomes import Oracle, Outcome, Verdict
from .report import describe, summary
from .results import Answer
from .shrink import shrink


def main() -> int:
    parser = argparse.ArgumentParser("python -m tests.oracle", description="Compares $KINDLING with DuckDB.")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--queries", type=int, default=200, help="how many to generate (default: 200)")
    parser.add_argument("--only", type=int, nargs="+", metavar="NUMBER", help="run only the queries of these numbers")
    parser.add_argument("--no-shrink", action="store_true", help="print differences as they were generated")
    parser.add_argument("--max-shrinks", type=int, default=10, help="how many differences to shrink (default: 10)")
    parser.add_argument("--shrink-budget", type=int, default=100, help="candidates for each of them (default: 100)")
    options = parser.parse_args()

    numbers = options.only or range(options.queries)
    generated = generate_cases(options.seed, max(numbers, default=0) + 1)
    cases = [generated[number] for number in numbers]
    program = Path(os.environ.get("KINDLING", ""))
    if not program.is_file():
        parser.error("set KINDLING to the path of a program that is just `kindling::main!()`")

    oracle = Oracle(program)
    verdicts: list[Verdict] = []
    for first in range(0, len(cases), QUERIES_PER_TABLE_SET):
        verdicts += oracle.run(cases[first : first + QUERIES_PER_TABLE_SET])
        print(f"{len(verdicts)} of {len(cases)} queries", file=sys.stderr)
    numbered = zip(numbers, verdicts, strict=True)
    differences = {number: verdict for number, verdict in numbered if verdict.outcome is Outcome.DIFFERENT}
    print_differences(oracle, differences, 0 if options.no_shrink else options.max_shrinks, options.shrink_budget)
    print(summary(verdicts))
    return 1 if differences else 0


def print_differences(oracle: Oracle, differences: dict[int, Verdict], shrinks: int, budget: int) -> None:
    """Prints the smallest difference, names those that look like it, and goes on with the rest."""
    pending = sorted(differences, key=lambda number: len(differences[number].case.query.sql()))
    while pending:
        number = pending.pop(0)
        verdict = differences[number]
        if shrinks > 0:
            shrinks -= 1
            verdict = shrink(verdict, oracle.run, oracle.is_valid, budget)
        alike = [other for other in pending if looks_like(differences[other], verdict)]
        pending = [other for other in pending if other not in alike]
        print(f"\n== query {number}: {verdict.reason}\n{describe(verdict)}", flush=True)
        if alike:
            print("alike:", *sorted(alike))


def looks_like(verdict: Verdict, example: Verdict) -> bool:
    """Whether it crashed in the same way, or is a wrong answer to a query with every construct of the example."""
    if not isinstance(verdict.actual, Answer) or not isinstance(example.actual, Answer):
        return verdict.reason == example.reason
    constructs = example.case.query.constructs()
    return bool(constructs) and constructs <= verdict.case.query.constructs()


if __name__ == "__main__":
    sys.exit(main())
