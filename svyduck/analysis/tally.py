"""Collects the totals and counts that are wanted, so that one scan can give them all."""

from collections.abc import Sequence

from svyduck.designs.base import Sample, Tabulation, Totals
from svyduck.expressions.calculus import Node, leaf
from svyduck.totals.vector import Block, Factors, RowVector, only_where


class Tally:
    """Values and conditions are SQL in the columns of the rows that will be totalled."""

    def __init__(self) -> None:
        self._starts: dict[Block, int] = {}
        self._size = 0
        self._counts: dict[str, int] = {}

    def total(self, value: str = "1", where: str = "TRUE") -> Node:
        """Σ w·value over the rows that meet `where`, as a quantity to build formulas of."""
        return leaf(self.totals(value, where)[0])

    def totals(self, value: str = "1", where: str = "TRUE", factors: Factors = ()) -> range:
        """The places of such a total, for each cell of `factors`."""
        value = value if value == "1" else f"({value})"
        return self.place(Block(factors, only_where(where, value)))

    def place(self, block: Block) -> range:
        if block not in self._starts:
            self._starts[block], self._size = self._size, self._size + block.size
        return range(self._starts[block], self._starts[block] + block.size)

    def count(self, condition: str = "TRUE") -> int:
        """The place, in Totals.n and Totals.df, of the rows that meet a condition."""
        return self._counts.setdefault(condition, len(self._counts))

    @property
    def conditions(self) -> list[str]:
        """Those that are counted, by place."""
        return list(self._counts)

    def block_at(self, entry: int) -> tuple[Block, int]:
        """The block that has a place, and its cell there from 0."""
        block, start = [pair for pair in self._starts.items() if pair[1] <= entry][-1]
        return block, entry - start

    def tabulation(self, keys: Sequence[str]) -> Tabulation:
        return Tabulation(keys, RowVector(list(self._starts)), list(self._counts) or ["TRUE"])

    def run(self, sample: Sample, rows: str, keys: Sequence[str] = ()) -> Totals:
        """`rows` are the sample's, with any columns added."""
        return sample.tabulate(rows, self.tabulation(keys))
