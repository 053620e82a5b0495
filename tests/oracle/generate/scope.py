"""What an expression can refer to, and the source of its random choices."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from random import Random
from typing import TypeVar

from ..tree import Kind, Node, fixed
from .data import SQL_TYPES, literal, quoted, value_of_kind

T = TypeVar("T")
Rule = Callable[["Scope"], Node]

# The weights favour the kinds that most SQL is about.
VALUE_KINDS = (*SQL_TYPES, Kind.INTEGER, Kind.INTEGER, Kind.DECIMAL, Kind.TEXT)


@dataclass(frozen=True)
class Scope:
    """`leaves` are columns, or the keys and aggregates of a group. `stored` are those that come straight from a table.

    `depth` is how many more levels an expression may have, and `numbers` gives each alias of a query its own name.
    """

    random: Random
    rules: Mapping[Kind, Sequence[Rule]]
    numbers: Iterator[int]
    leaves: tuple[Node, ...] = ()
    stored: tuple[Node, ...] = ()
    depth: int = 2

    def pick(self, *choices: T) -> T:
        return self.random.choice(choices)

    def chance(self, share: float) -> bool:
        return self.random.random() < share

    def alias(self, prefix: str) -> str:
        return f"{prefix}{next(self.numbers)}"

    def kind(self) -> Kind:
        return self.pick(*VALUE_KINDS)

    def over(self, leaves: Sequence[Node], stored: Sequence[Node] = ()) -> "Scope":
        return replace(self, leaves=tuple(leaves), stored=tuple(stored))

    def shallow(self) -> "Scope":
        return replace(self, depth=min(self.depth, 1))

    def expression(self, kind: Kind) -> Node:
        if self.depth == 0 or self.chance(0.35):
            return self.leaf(kind)
        return self.compound(kind)

    def compound(self, kind: Kind) -> Node:
        return self.pick(*self.rules[kind])(replace(self, depth=max(self.depth - 1, 0)))

    def leaf(self, kind: Kind) -> Node:
        return literal(self.random, kind) if self.chance(0.2) else self.column(kind)

    def column(self, kind: Kind) -> Node:
        return self._among(self.leaves, kind)

    def stored_value(self, kind: Kind) -> Node:
        """A value from the lists of data.py, for a construct on which the engines agree only for those."""
        return self._among(self.stored, kind)

    def companion(self, kind: Kind) -> Node:
        """A value that is coerced to `kind` when it stands beside one."""
        if kind in (Kind.DATE, Kind.TIMESTAMP) and self.chance(0.3):
            return fixed(quoted(value_of_kind(self.random, kind)))
        if kind is Kind.DECIMAL and self.chance(0.3):
            return self.expression(Kind.INTEGER)
        if kind is Kind.TIMESTAMP and self.chance(0.2):
            return self.expression(Kind.DATE)
        if kind is Kind.FLOAT and self.chance(0.3):
            return fixed(self.pick("0", "2", "1.5", "0.25"))
        return self.expression(kind)

    def direction(self) -> str:
        return f"{self.pick('asc', 'desc')} nulls {self.pick('first', 'last')}"

    def _among(self, nodes: Sequence[Node], kind: Kind) -> Node:
        matching = [candidate for candidate in nodes if candidate.kind is kind]
        return self.pick(*matching) if matching else literal(self.random, kind)
