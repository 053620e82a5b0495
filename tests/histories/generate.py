"""Makes a pipeline and a history from a seed."""

from dataclasses import replace
from itertools import count, takewhile
from random import Random

from .model import History, Pipe, Row, Rule, Step
from .queries import FAMILIES, ONE_INPUT, Ids

SHOPS = range(1, 8)
ACTIONS = {
    "insert": 12,
    "update": 6,
    "delete": 5,
    "edit_query": 1,
    "edit_rule": 1,
    "loosen_and_replay": 1,
    "restate": 1,
    "maintain": 1,
    "vacuum": 1,
    "kill": 2,
}


class Generator:
    def __init__(self, seed: int) -> None:
        self.chance = Random(seed)
        # In no order, so that late rows fall among those that are stored.
        self.unused_ids = self.chance.sample(range(1, 120), 119)
        self.unused_shops = self.chance.sample(SHOPS, len(SHOPS))
        self.ids: list[int] = []
        self.versions = count(1)

    def history(self) -> History:
        pipes = self.pipes()
        first = [self.insert("facts", 12), self.insert("shops", 4), self.insert("others", 4)]
        steps = [replace(step, runs_after=step is first[-1]) for step in first]
        steps += [self.step(len(pipes)) for _ in range(self.chance.randint(4, 8))]
        return History(self.chance.random() < 0.25, pipes, tuple(steps))

    def pipes(self) -> tuple[Pipe, ...]:
        pipes: list[Pipe] = []
        has_unique_ids = True
        depth = self.chance.choice([1, 2, 2, 3])
        for at in range(depth):
            reads_view = bool(pipes) and pipes[-1].mode == "view"
            modes = ["all"] * 7 + ["view"] * (at < depth - 1) + ["one", "one"] * (has_unique_ids and not reads_view)
            mode = self.chance.choice([*modes, "snapshot"])
            query = self.chance.choice(ONE_INPUT if mode == "one" else self.chance.choice(FAMILIES))
            has_unique_ids = query.ids is Ids.UNIQUE or (has_unique_ids and query.ids is Ids.AS_INPUT)
            # The rules of a view are its reader's, and `delete_missing` keeps the key of a row that those remove.
            views = takewhile(lambda pipe: pipe.mode == "view", reversed(pipes))
            if mode == "snapshot" and (not has_unique_ids or any(view.rules for view in views)):
                mode = "all"
            pipe = Pipe(query.sql, self.chance.randrange(4), mode, rules=self.rules(mode))
            pipes.append(pipe if mode == "view" else self.stored(pipe, has_unique_ids, is_last=at == depth - 1))
        return tuple(pipes)

    def stored(self, pipe: Pipe, has_unique_ids: bool, is_last: bool) -> Pipe:
        """`pipe` with a key and a write mode that suit its result."""
        chance = self.chance
        pipe = replace(pipe, has_lineage=chance.random() < 0.15)
        if pipe.mode == "all" and (not has_unique_ids or chance.random() < 0.3):
            return replace(pipe, write=chance.choice([None, None, "append", "replace", "replace_partitions"]))
        writes: list[str | None] = ["merge", "merge"] + ["history"] * is_last
        writes += [None, "insert", "replace"] if pipe.mode == "all" else []
        write = chance.choice(writes)
        # A history keeps a version that its input has changed in place, and closes none that has no value.
        has_sequence = write != "history" and pipe.mode != "snapshot" and "sum(s.size)" not in pipe.sql
        return replace(
            pipe,
            write=write,
            is_keyed=True,
            has_sequence=has_sequence and chance.random() < 0.3,
            has_delete_when=chance.random() < 0.2,
            has_vectors=chance.random() < 0.4,
        )

    def rules(self, mode: str) -> tuple[Rule, ...]:
        chance = self.chance
        # `delete_missing` keeps the key of a row that a rule removes, and with one input `unique` judges a batch.
        kinds = {"snapshot": [], "one": ["range"]}.get(mode, ["range", "range", "range", "unique", "references"])
        chosen = {(chance.choice(kinds), chance.choice(["input", "output"])) for _ in kinds if chance.random() < 0.3}
        actions = ["drop", "quarantine", "quarantine"]
        return tuple(Rule(kind, on, chance.choice(actions), chance.randrange(5)) for kind, on in sorted(chosen))

    def step(self, pipes: int) -> Step:
        chance = self.chance
        [action] = chance.choices(list(ACTIONS), list(ACTIONS.values()))
        source = chance.choice(["facts"] * 4 + ["shops"] * 2 + ["others"])
        rows = chance.randint(1, 3)
        if action == "insert":
            step = self.insert(source, rows)
        elif action in ("update", "delete"):
            keys = chance.sample(SHOPS if source == "shops" else self.ids, 1 if source == "shops" else rows)
            step = Step(action, source, tuple(self.row(source, key) for key in keys))
        elif action == "vacuum":
            step = Step(action, source)
        else:
            return Step(action, chance.randrange(pipes), value=chance.randrange(6))
        return replace(step, runs_after=chance.random() < 0.7)

    def insert(self, source: str, rows: int) -> Step:
        if source == "others":
            keys = self.chance.sample(self.ids, rows)
        else:
            unused = self.unused_shops if source == "shops" else self.unused_ids
            keys = [unused.pop() for _ in range(min(rows, len(unused)))]
            self.ids += keys if source == "facts" else []
        return Step("insert", source, tuple(self.row(source, key) for key in keys))

    def row(self, source: str, key: int) -> Row:
        # The same id gives the same row in `others` now and then, so that set operations find something to match.
        chance = Random(key) if self.chance.random() < 0.4 else self.chance
        if source == "shops":
            return (key, self.chance.choice(["Oslo", "Lima", "Rome", None]), self.chance.randint(1, 4))
        amount = chance.choice([None, *range(-2, 16)])
        version = 0 if chance is not self.chance else next(self.versions)
        return (key, chance.choice([None, *SHOPS]), chance.choice(["a", "a", "b", None]), amount, version)
