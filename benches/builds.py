"""Time the build that follows an edit, and a pipeline of 200 pipes.

usage: builds.py DIR [RUNS]

Each program is a crate of its own. It is built as an example of this checkout, to share the compiled dependencies.
"""

import sys
from collections.abc import Callable, Sequence
from pathlib import Path

from incremental import deliver, fresh
from measure import CHECKOUT, EVERYTHING, build, median, timed

NAME = "being_edited"
PROGRAM = CHECKOUT / "examples" / f"{NAME}.rs"
START = """//! Made by `benches/builds.py`.
use kindling::prelude::*;
kindling::main!();
#[entity(id = "step.t0", csv = "landing")]
struct StepT0 { id: i64, amount: Decimal<12, 2> }
"""


def pipeline(pipes: int, edit: int) -> str:
    """A binary tree of pipes, each with two rules. `edit` changes the body of the first."""
    return START + "".join(
        f"""
#[entity(id = "step.t{n}")]
struct StepT{n} {{ id: i64, amount: Decimal<12, 2> }}
#[pipe(output = StepT{n})]
#[validate(not_null = id, range(amount, min = 0), on_fail = drop)]
fn make_t{n}(step_t{n // 2}: DataFrame) -> Result<DataFrame> {{
    Ok(step_t{n // 2}.filter(col("id").gt(lit({-edit if n == 1 else -1})))?)
}}
"""
        for n in range(1, pipes + 1)
    )


def chain(pipes: int, edit: int) -> str:
    """Each pipe reads the one before, whose columns are inferred. The last comes first, which is hardest on rustc."""
    return START + "".join(
        f"""
#[entity(id = "step.t{n}")]
struct StepT{n};
#[pipe(output = StepT{n})]
#[validate(not_null = id, range(amount, min = 0), on_fail = drop)]
fn make_t{n}(step_t{n - 1}: DataFrame) -> Result<DataFrame> {{
    query!("select * from {{step_t{n - 1}}} where id > {-edit if n == 1 else -1} and amount < 1000")
}}
"""
        for n in range(pipes, 0, -1)
    )


def after_edit(source: Callable[[int, int], str], pipes: int, cargo: Sequence[str], folder: Path, runs: int) -> float:
    command: list[str | Path] = ["cargo", *cargo, "--manifest-path", CHECKOUT / "Cargo.toml", *EVERYTHING]
    costs = []
    for edit in range(runs + 1):
        PROGRAM.write_text(source(pipes, edit))
        costs.append(timed([*command, "--example", NAME], folder))
    return median(costs[1:]).seconds


def main(folder: Path, runs: int) -> None:
    print(f"200 queries in a chain, cargo check {after_edit(chain, 200, ['check'], folder, runs):.1f} s")
    for pipes, cargo in [(5, ["build"]), (5, ["build", "--release"]), (200, ["check"])]:
        print(f"{pipes:3} pipes, cargo {' '.join(cargo):15} {after_edit(pipeline, pipes, cargo, folder, runs):.1f} s")
    program = build("example", NAME)
    deliver(folder, "rows", range(100))
    print(f"200 pipes, first run   {timed([program], folder)}")
    print(f"200 pipes, nothing new {median(timed([program], folder) for _ in range(runs))}")


if __name__ == "__main__":
    try:
        main(fresh(Path(sys.argv[1]).resolve() / "builds"), int(sys.argv[2]) if len(sys.argv) > 2 else 3)
    finally:
        PROGRAM.unlink(missing_ok=True)
