"""Second moments about a group's own mean, so that squares do not cancel.

A first reading takes them about zero. If that has cost digits, it has at least given the weighted
mean of the rows that count, and a second reading takes them about that.
"""

from collections.abc import Callable

import numpy as np
import polars as pl

from svyduck.designs.base import Totals
from svyduck.estimators.descriptive.computation import Computation, Formulas
from svyduck.estimators.descriptive.tally import Tally
from svyduck.expressions.calculus import Node
from svyduck.inference.arrays import Array

# Where the variance is a smaller share of the mean square, the rows are read again.
_LEAST_SHARE = 1e-3


class Centring:
    """Gives variables less their centres, and remembers how to find better ones."""

    def __init__(self, tally: Tally, centres: list[str] | None = None) -> None:
        self.tally, self._centres = tally, centres
        self._means: list[Node] = []
        self._squares: list[Node] = []

    def centred(self, column: str, known: str) -> str:
        """SQL for one of the Tally's columns less its centre in the rows that meet `known`."""
        tally = self.tally
        if self._centres is not None:
            column = f"({column} - {tally.column(self._centres[len(self._means)])})"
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


def with_centring(tally: Tally, prepare: Callable[[Centring], Computation]) -> Computation:
    """`prepare` must ask for the same variables, in the same order, each time."""
    rows = tally.dataset.rows
    work = prepare(first := Centring(tally))
    if (centres := first.better_centres(work.totals)) is None:
        return work
    dataset, names = tally.dataset, [f"svyduck_centre{j}" for j in range(centres.shape[1])]
    dataset.rows = rows  # without what the first reading's weighting steps joined to them
    frame = pl.DataFrame(centres, names, orient="row").with_row_index("group_id")
    attached = dataset.session.attach("centres", frame)
    again = Tally(dataset, tally.sampling, tally.by)
    again.join(
        f"(SELECT * FROM {work.totals.groups_table} JOIN {attached} USING (group_id))", names
    )
    return prepare(Centring(again, [f"coalesce({name}, 0)" for name in names]))


def without_rounding(variance: Array, mean_square: Array) -> Array:
    """A constant's variance may come out as rounding error instead of zero."""
    return np.where(np.abs(variance) <= 1e-12 * mean_square, 0, variance)
