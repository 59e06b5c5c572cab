"""The aggregates of a nested statistic, each a function of a row and of earlier ones.

A leaf is named after a column of the rows: some data, or a quantity. With a question mark after
the name, it is 1 where that column has a value and 0 elsewhere.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

from svyduck.expressions.calculus import Node, above, choose, constant, leaf, nodes_of

QuantityKind = Literal["sum", "avg", "quantile", "rank", "rows"]
"""A "rank" is the weight below the row's value, with ties as half. "rows" is a plain count."""


@dataclass(frozen=True, eq=False)
class Quantity:
    """An aggregate of `value` over the rows where `mask` is 1."""

    name: str
    kind: QuantityKind
    value: Node
    mask: Node
    is_whole: bool
    """Whether it is of the whole domain, and not of each group."""
    depth: int
    """It needs only those of less depth."""
    level: float = 0.5
    """Of a quantile."""

    @property
    def scope(self) -> str:
        """The column that numbers the sets of rows of which it is taken."""
        return "own_whole" if self.is_whole else "own_group"

    @property
    def is_root(self) -> bool:
        """Whether it is where the total of its `term` is zero, and not that total itself."""
        return self.kind in ("avg", "quantile")

    @cached_property
    def term(self) -> Node:
        """What a row adds to its equation, before weighting."""
        term = self.value
        if self.kind == "avg":
            term = self.value - leaf(self.name)
        elif self.kind == "quantile":
            term = above(self.value - leaf(self.name)) + (self.level - 1)
        return masked(self.mask, term)


@dataclass
class Program:
    """Some statistics as formulas in quantities, which are listed after all that they need."""

    quantities: dict[str, Quantity] = field(default_factory=dict)
    statistics: list[Node] = field(default_factory=list)
    conditions: set[str] = field(default_factory=set)
    """The columns of data that are 0 or 1."""
    refusals: dict[str, str] = field(default_factory=dict)
    """For quantities that count bad rows, a message in which {count} stands for their number."""

    def used_by(self, node: Node) -> list[Quantity]:
        names = {key.removesuffix("?") for key in node.leaves}
        return [quantity for name, quantity in self.quantities.items() if name in names]


def masked(mask: Node, value: Node) -> Node:
    return value if mask.equals(1) else choose(mask, value, constant(0))


def known(node: Node) -> Node:
    """1 in the rows that have everything that it uses. A branch that is not taken uses nothing."""
    plain: set[str] = set()
    flag, waiting = constant(1), [node]
    while waiting:
        part = waiting.pop()
        if part.name == "_choose":
            test, then, otherwise = part.arguments
            flag = flag * choose(test, known(then), known(otherwise))
            waiting.append(test)
        elif part.name == "leaf":
            plain.add(part.value)
        else:
            waiting += part.arguments
    for name in sorted(plain):
        flag = flag * leaf(f"{name}?")
    return flag


def steps_of(node: Node) -> list[Node]:
    return [part for part in nodes_of([node]) if part.name == "_above"]


def leaf_sql(key: str) -> str:
    return f"CAST({key[:-1]} IS NOT NULL AS DOUBLE)" if key.endswith("?") else f"coalesce({key}, 0)"
