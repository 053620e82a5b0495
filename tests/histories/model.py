"""A pipeline and its history, as plain values that can be printed and cut down."""

from dataclasses import dataclass, replace
from typing import Any

Row = tuple[Any, ...]
FACT_COLUMNS = {"id": "i64", "shop": "i64", "kind": "String", "amount": "i64", "version": "i64"}
SHOP_COLUMNS = {"shop": "i64", "city": "String", "size": "i64"}


@dataclass(frozen=True)
class Rule:
    kind: str  # range, unique or references
    on: str  # input or output
    on_fail: str
    least: int = 0

    def settings(self, source: str) -> dict[str, Any]:
        arguments: dict[str, dict[str, Any]] = {
            "range": {"column": "amount", "min": self.least},
            "unique": {"columns": ["shop", "kind"]},
            "references": {"column": "shop", "entity": "raw.shops", "target": "shop"},
        }
        on = "output" if self.on == "output" else source
        return {"type": f"validate.{self.kind}", "on": on, "on_fail": self.on_fail, **arguments[self.kind]}


@dataclass(frozen=True)
class Pipe:
    sql: str
    n: int
    mode: str  # all, one, snapshot or view
    write: str | None = None
    is_keyed: bool = False
    has_sequence: bool = False
    has_delete_when: bool = False
    has_lineage: bool = False
    has_vectors: bool = False
    rules: tuple[Rule, ...] = ()


@dataclass(frozen=True)
class Step:
    """Something that happens. A run follows, and then the tables are compared."""

    action: str
    target: str | int = ""  # A source's name, or a pipe's position.
    rows: tuple[Row, ...] = ()
    value: int = 0
    runs_after: bool = True


@dataclass(frozen=True)
class History:
    has_csv_facts: bool
    pipes: tuple[Pipe, ...]
    steps: tuple[Step, ...]

    def with_pipe(self, at: int, **changes: Any) -> "History":
        return replace(self, pipes=(*self.pipes[:at], replace(self.pipes[at], **changes), *self.pipes[at + 1 :]))

    def settings(self, is_reference: bool) -> dict[str, Any]:
        """The pipeline. In the reference, each pipe reads all of its inputs and knows nothing of strategies."""
        optional = {name: ty if name == "id" else f"Option<{ty}>" for name, ty in FACT_COLUMNS.items()}
        facts = {"csv": "facts", "columns": optional} if self.has_csv_facts else {"delta": "facts"}
        entities: dict[str, Any] = {
            "raw.facts": facts | {"merge_columns": ["id"]},
            "raw.shops": {"delta": "shops"},
            "raw.others": {"delta": "others"},
        }
        pipes = {}
        source = "raw.facts"
        for at, pipe in enumerate(self.pipes):
            output = f"out.t{at}"
            entities[output] = entity_settings(pipe)
            pipes[f"p{at}"] = pipe_settings(pipe, source, is_reference) | {"output": output}
            source = output
        interceptors = {
            f"p{at}": {"post": [{"type": "add_lineage"}]} for at, pipe in enumerate(self.pipes) if pipe.has_lineage
        }
        return {"kindling": {"entities": entities, "pipes": pipes, "interceptors": interceptors}}


def entity_settings(pipe: Pipe) -> dict[str, Any]:
    settings: dict[str, Any] = {"view": True} if pipe.mode == "view" else {}
    if pipe.is_keyed:
        settings["merge_columns"] = ["id"]
    if pipe.has_vectors:
        settings["properties"] = {"delta.enableDeletionVectors": "true"}
    if pipe.has_sequence:
        settings["sequence_by"] = "version"
    if pipe.write == "replace_partitions":
        settings["partition_columns"] = ["shop"]
    return settings


def pipe_settings(pipe: Pipe, source: str, is_reference: bool) -> dict[str, Any]:
    sql = pipe.sql.format(a=source, n=pipe.n)
    settings: dict[str, Any] = {"sql": sql, "validate": [rule.settings(source) for rule in pipe.rules]}
    if pipe.has_delete_when:
        settings["delete_when"] = "amount % 5 = 0"
    if pipe.mode == "view":
        return settings
    if is_reference:
        keeps_write = pipe.write in ("append", "history")
        return settings | {"write": pipe.write if keeps_write else "merge" if pipe.is_keyed else "replace"}
    modes: dict[str, dict[str, Any]] = {
        "all": {"incremental": "all"},
        "one": {"incremental": source},
        "snapshot": {"delete_missing": True},
    }
    return settings | modes[pipe.mode] | ({"write": pipe.write} if pipe.write else {})
