"""Second moments about a group's own mean, so that squares do not cancel.

A first pass takes them about zero. If that has cost digits, it has at least given the weighted
mean of the rows that count, and a second pass takes them about that.
"""

from collections.abc import Callable

import numpy as np
import polars as pl

from svyduck.analysis.estimate import Answer, Estimate
from svyduck.analysis.formulas import Formulas
from svyduck.analysis.needs import Needs, NumberedGroups
from svyduck.analysis.reading import Reading
from svyduck.analysis.tally import Tally
from svyduck.designs.base import Totals
from svyduck.expressions.calculus import Node
from svyduck.inference.arrays import Array

# Where the variance is a smaller share of the mean square, the rows are summed again.
_LEAST_SHARE = 1e-3


class Centring:
    """Gives variables less their centres, and remembers how to find better ones."""

    def __init__(self, tally: Tally, centres: list[str] | None = None) -> None:
        self.tally, self._centres = tally, centres
        self._means: list[Node] = []
        self._squares: list[Node] = []

    def centred(self, column: str, known: str) -> str:
        """SQL for a column less its centre in the rows that meet `known`."""
        tally = self.tally
        if self._centres is not None:
            column = f"({column} - {self._centres[len(self._means)]})"
        size = tally.total("1", known)
        self._means.append(tally.total(column, known) / size)
        self._squares.append(tally.total(f"{column} * {column}", known) / size)
        return column

    def better_centres(self, totals: Totals) -> Array | None:
        """By group and variable, unless zero was good enough."""
        means = Formulas(self._means).evaluate(totals.values)
        squares = Formulas(self._squares).evaluate(totals.values)
        with np.errstate(invalid="ignore", over="ignore"):
            cancelled = np.abs(squares - means**2) < _LEAST_SHARE * squares
        return np.where(np.isfinite(means), means, 0) if cancelled.any() else None


Finish = Callable[[Totals], Estimate]


def with_centring(needs: Needs, ask: Callable[[Centring], Finish]) -> Answer:
    """`ask` must centre the same variables, in the same order, each time."""
    first = Centring(needs)
    finish = ask(first)

    def answer(reading: Reading) -> Estimate:
        totals = reading.totals()
        if (centres := first.better_centres(totals)) is None:
            return finish(totals)
        names = [f"centre{j}" for j in range(centres.shape[1])]
        frame = pl.DataFrame(centres, names, orient="row").with_row_index("group_id")
        attached = reading.session.attach("centres", frame)
        table = f"(SELECT * FROM {totals.groups_table} JOIN {attached} USING (group_id))"
        groups = NumberedGroups(table, {key: key for key in needs.keys}, "centred_group")
        second = Centring(Tally(), [f"coalesce({name}, 0)" for name in names])
        finish_again, rows = ask(second), groups.joined_to(reading.sample.rows, names)
        return finish_again(second.tally.run(reading.sample, rows, list(needs.keys)))

    return answer


def without_rounding(variance: Array, mean_square: Array) -> Array:
    """A constant's variance may come out as rounding error instead of zero."""
    return np.where(np.abs(variance) <= 1e-12 * mean_square, 0, variance)
