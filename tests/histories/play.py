"""Plays a history, and after each run compares the tables with those of an empty warehouse."""

import json
import shutil
import tempfile
import time
from collections import Counter
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from .lake import Lake
from .model import History, Step

# The reason for a `full` that hides a fault in a cheaper strategy, since no generated query can fail.
FELL_BACK = "computing only the changes failed"


class Difference(Exception):
    pass


@dataclass
class Outcome:
    problem: str | None = None
    comparisons: int = 0
    strategies: Counter[str] = field(default_factory=Counter)


def play(program: Path, history: History) -> Outcome:
    with tempfile.TemporaryDirectory() as root:
        player = Player(Lake(program, Path(root), history.has_csv_facts), history)
        for at, step in enumerate(history.steps):
            try:
                player.take(step)
                if step.runs_after or at == len(history.steps) - 1:
                    player.run_and_compare()
            except Difference as difference:
                player.outcome.problem = f"after step {at}: {difference}"
                break
        return player.outcome


class Player:
    def __init__(self, lake: Lake, history: History) -> None:
        self.lake = lake
        self.history = history
        self.outcome = Outcome()
        self.seconds_a_run = 0.0
        # The pipes whose only edit is a rule that was loosened before a replay, which must then equal a refresh.
        self.replayed: set[str] = set()
        self.is_settled = False
        self.write_settings()

    def write_settings(self) -> None:
        for name, is_reference in (("settings.yaml", False), ("reference.yaml", True)):
            (self.lake.root / name).write_text(json.dumps(self.history.settings(is_reference)))

    def edit(self, at: int, **changes: Any) -> None:
        self.history = self.history.with_pipe(at, **changes)
        self.write_settings()

    def take(self, step: Step) -> None:
        was_settled, self.is_settled = self.is_settled, False
        if step.action in ("insert", "update", "delete"):
            self.lake.change(step)
        elif step.action == "vacuum":
            self.lake.vacuum(str(step.target))
        elif step.action == "maintain":
            self.must("maintain", "--retain", "0s")
        elif step.action == "kill":
            self.lake.kill_run(self.seconds_a_run * (0.3 + step.value / 8))
        else:
            self.act_on_pipe(step, min(int(step.target), len(self.history.pipes) - 1), was_settled)

    def act_on_pipe(self, step: Step, at: int, was_settled: bool) -> None:
        pipe = self.history.pipes[at]
        if step.action == "restate":
            if pipe.mode != "view" and pipe.write != "history":
                # It may be refused, as when the input was vacuumed, but it must not change what the next run gives.
                self.lake.call("run", f"p{at}", "--restate", f"shop >= {step.value}")
        elif step.action == "edit_query":
            self.edit(at, n=step.value)
            self.replayed.clear()
        elif step.action == "edit_rule":
            self.edit(at, rules=tuple(replace(rule, least=step.value) for rule in pipe.rules))
            self.replayed.clear()
        else:
            loosened = (replace(rule, least=rule.least - 3 * (rule.on_fail == "quarantine")) for rule in pipe.rules)
            self.edit(at, rules=tuple(loosened))
            if pipe.mode == "one" and was_settled:
                self.must("quarantine", "replay", f"p{at}")
                self.replayed.add(f"p{at}")

    def must(self, *args: str) -> dict[str, Any]:
        report = self.lake.call(*args)
        if not report["ok"]:
            raise Difference(f"`{' '.join(args)}` failed: {report['said']}")
        return report

    def run(self) -> None:
        """Runs the pipeline, and does what it advises where a pipe is not promised to go on by itself."""
        advised: set[str] = set()
        while True:
            began = time.monotonic()
            report = self.lake.call("run")
            self.seconds_a_run = time.monotonic() - began
            for pipe in report.get("pipes", []):
                if pipe["strategy_reason"] == FELL_BACK:
                    raise Difference(f"{pipe['id']}: {FELL_BACK}: {report['said']}")
                if pipe["strategy"] and pipe["version"]:
                    self.outcome.strategies[pipe["strategy"]] += 1
            advice = [
                args for pipe in report.get("pipes", []) if (args := self.advice(pipe)) and args[0] not in advised
            ]
            if not advice:
                if not report["ok"]:
                    raise Difference(f"the run failed: {report['said']}")
                return
            for args in advice:
                advised.add(args[0])
                self.must("run", *args)

    def advice(self, report: dict[str, Any]) -> list[str] | None:
        mode = self.history.pipes[int(report["id"][1:])].mode
        said = [report["message"] or "", *report["warnings"]]
        if report["id"] in self.replayed:
            said = [text for text in said if "applies to new rows only" not in text]
        if mode == "one" and any("refresh" in text for text in said):
            return [report["id"], "--full-refresh", "--force"]
        if mode == "snapshot" and "has no rows" in said[0]:
            return [report["id"], "--force"]
        return None

    def run_and_compare(self) -> None:
        self.run()
        shutil.rmtree(self.lake.root / "fresh", ignore_errors=True)
        self.must("run", "--settings", "reference.yaml", "--warehouse", "fresh")
        for at, pipe in enumerate(self.history.pipes):
            readers = {"view": [], "all": [self.lake.rows, self.lake.open_rows]}.get(pipe.mode, [self.lake.rows])
            for read in readers:
                found, wanted = Counter(read("warehouse", f"t{at}")), Counter(read("fresh", f"t{at}"))
                if found != wanted:
                    extra, lacking = list(found - wanted), list(wanted - found)
                    raise Difference(f"{read.__name__} of t{at} has too many of {extra}, and lacks {lacking}")
        self.outcome.comparisons += 1
        self.is_settled = True
