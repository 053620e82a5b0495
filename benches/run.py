"""Make the medallion data, run Kindling and its peers in turn, check that they agree, and print the ratios.

usage: run.py DIR [--runs N] [--shuffled | --tenfold]      (needs: pip install -r benches/requirements.txt)
"""

import argparse
import shutil
import subprocess
import sys
from collections import defaultdict
from pathlib import Path

from measure import CHECKOUT, Cost, build, median, megabytes, python, spread, timed

PEERS = ["polars", "duckdb", "duckdb-native"]
# Kindling without deletion vectors, and with them.
OWN = ["kindling", "vectors"]
RULES = ["--settings", str(CHECKOUT / "benches/rules.yaml")]


def prepared(folder: Path, scale: int, shuffled: bool = False) -> Path:
    data = folder / f"scale-{scale}{'-shuffled' if shuffled else ''}"
    if not (data / "next/part-next.csv").exists():
        shutil.rmtree(data, ignore_errors=True)
        subprocess.run(python("make_data.py", data, str(scale), *["shuffled"] * shuffled), check=True)
    return data


def run(tool: str, step: str, data: Path, program: Path, *flags: str) -> Cost:
    warehouse = data / "warehouse"
    if step == "load":
        shutil.rmtree(warehouse, ignore_errors=True)
    if tool in PEERS:
        return timed(python("peers.py", tool, step, data, warehouse), data)
    source = ["--source", "raw.lines=next/*.csv"] if step == "next" else []
    return timed(
        [program, *source, *(RULES if tool in OWN else []), *["--profile", "vectors"] * (tool == "vectors"), *flags],
        data,
    )


def figures(data: Path) -> str:
    # In a process of its own, since a child starts with the memory of its parent.
    command = python("figures.py", data / "warehouse")
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout.strip()


def compare(data: Path, program: Path, runs: int) -> None:
    costs: dict[tuple[str, str], list[Cost]] = defaultdict(list)
    written: dict[str, float] = {}
    answers: dict[str, dict[str, str]] = defaultdict(dict)
    for turn in range(runs):
        costs["no rules", "load"].append(run("no rules", "load", data, program))
        for tool in [*OWN, *PEERS]:
            for step in ["load", "next"]:
                costs[tool, step].append(run(tool, step, data, program))
                if turn == 0:
                    written.setdefault(tool, megabytes(data / "warehouse"))
                    answers[step][tool] = figures(data)
    for step, answer in answers.items():
        if len(set(answer.values())) > 1:
            sys.exit(f"the tables differ after {step}: {answer}")
        print(f"after {step}, all agree: {answer['kindling']}")

    cost = {key: median(values) for key, values in costs.items()}
    for tool in [*OWN, *PEERS]:
        print(
            f"{tool:13} load {cost[tool, 'load']} {spread(costs[tool, 'load'])}   next {cost[tool, 'next']} {spread(costs[tool, 'next'])}   {written[tool]:.0f} MB written"
        )
    for step in ["load", "next"]:
        fastest = min(cost[peer, step].seconds for peer in PEERS)
        for tool in OWN:
            print(f"{step}, {tool}: {fastest / cost[tool, step].seconds:.2f}x as fast as the fastest peer")
    load = cost["kindling", "load"]
    print(f"rules and quarantine: {load.seconds / cost['no rules', 'load'].seconds - 1:+.1%} time")
    print(f"memory: {load.megabytes / cost['polars', 'load'].megabytes:.2f} of Polars's")
    print(f"bytes: {written['kindling'] / written['duckdb']:.2f} of DuckDB's")


def tenfold(folder: Path, program: Path, runs: int) -> None:
    sizes = [prepared(folder, 1), prepared(folder, 10)]
    turns = [[run("kindling", "load", data, program, "--memory-limit", "2GiB") for data in sizes] for _ in range(runs)]
    small, large = (median(costs) for costs in zip(*turns, strict=True))
    print(f"scale 1 {small}   scale 10 {large}   {large.seconds / small.seconds:.1f}x the time")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="where the data is made, and kept for the next time")
    parser.add_argument("--runs", type=int, default=5)
    parser.add_argument("--shuffled", action="store_true", help="the same rows in random order")
    parser.add_argument("--tenfold", action="store_true", help="Kindling alone, on ten times the data in 2 GiB")
    args = parser.parse_args()
    folder, program = args.folder.resolve(), build("bench", "medallion")
    if args.tenfold:
        tenfold(folder, program, args.runs)
    else:
        compare(prepared(folder, 1, args.shuffled), program, args.runs)


if __name__ == "__main__":
    main()
