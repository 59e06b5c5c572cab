"""Linearization for any design whose variance is a quadratic form in its units' totals."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from svyduck.designs.base import LinearizedSample, Statistics, Tabulation, Totals, Variance
from svyduck.designs.equations import Linearization
from svyduck.designs.linearized import combine_totals, linearize
from svyduck.designs.tabulation import CellTotals, store_cells
from svyduck.engines.templates import layered, union_all
from svyduck.inference.arrays import Array, Integers, loses_digits, symmetric, zero_variance
from svyduck.inference.jacobian import Jacobian
from svyduck.totals.entries import sparse_totals
from svyduck.totals.vector import RowValues

Corrections = Callable[[Jacobian], list[str]]
"""Queries for what the weighting steps add to each unit's linearized totals."""

# With corrections every unit has a total of every statistic, so they are taken some at a time.
_MOST_UNIT_TOTALS = 4_000_000


def as_variance(entries: pl.DataFrame, size: int, *, full: bool) -> Array:
    """From rows of (i, j, covariance), where a diagonal has no j."""
    variance = zero_variance(size, full=full)
    places = (entries["i"], entries["j"]) if full else (entries["i"],)
    variance[tuple(place.to_numpy() for place in places)] = entries["covariance"].to_numpy()
    return variance


class FormSample(LinearizedSample):
    """A sample whose variance is a quadratic form in its units' totals."""

    keys: list[str]
    """The columns that name a unit."""
    unit_count: int
    residuals: Callable[[RowValues, int], Corrections] | None = None
    """From the weighted rows with their group_id, and the number of groups."""

    @abstractmethod
    def form(self, totals: str, size: int, *, full: bool) -> Array:
        """The covariance, or its diagonal, from a table of (keys, entry, total)."""

    def sandwich(self, linear: Linearization) -> Variance:
        scores = linear.weighted_scores()
        parts = [sparse_totals(self.session, scores, self.keys)]
        if self.residuals:
            grouped = replace(scores, rows=layered(scores.rows, [{"group_id": "0"}]))
            parts += self.residuals(grouped, 1)(
                Jacobian.identity(np.asarray(linear.influence.any(axis=0)))
            )
        totals, influence = self.store_totals(parts), linear.influence
        meat = self.form(totals, scores.vector.size, full=True)
        if not loses_digits(influence, meat):
            return Variance(symmetric(influence @ meat @ influence.T))
        combined = combine_totals(self.session, totals, self.keys, influence)
        return Variance(symmetric(self.form(combined, len(influence), full=True)))

    def tabulate(self, rows: str, tabulation: Tabulation) -> Totals:
        return self.cell_totals(rows, tabulation)

    def cell_totals(self, rows: str, tabulation: Tabulation) -> CellTotals:
        cells = store_cells(self.session, rows, self.keys, tabulation, {})
        totals = CellTotals(self.session, cells, self.units, self.summary, self.fixed_df)
        corrections = self.residuals(totals.rows, len(totals.groups)) if self.residuals else None
        totals.rule = FormRule(self, totals.entries, corrections)
        return totals

    def store_totals(self, queries: list[str]) -> str:
        return self.session.store("totals", union_all(queries))


@dataclass(frozen=True)
class FormRule:
    """A FormSample's variances for statistics of totals by group."""

    sample: FormSample
    entries: str
    corrections: Corrections | None

    def variances(self, statistics: Statistics, values: Array) -> Variance:
        jacobian = statistics.jacobian(values)
        if self.corrections is None:
            return Variance(self.apply(jacobian, full=False))
        at_once = max(_MOST_UNIT_TOTALS // self.sample.unit_count, 8)
        parts = np.split(np.arange(jacobian.height), range(at_once, jacobian.height, at_once))
        return Variance(np.hstack([self.apply(jacobian.take(part), full=False) for part in parts]))

    def covariance(self, statistics: Statistics, values: Array, chosen: Integers) -> Variance:
        return Variance(self.apply(statistics.jacobian(values).take(chosen), full=True))

    def apply(self, jacobian: Jacobian, *, full: bool) -> Array:
        if not len(jacobian.slopes):
            return zero_variance(jacobian.height, full=full)
        totals = self.stored(jacobian)
        result = self.sample.form(totals, jacobian.height, full=full)
        self.sample.session.drop(totals)
        return result

    def stored(self, jacobian: Jacobian) -> str:
        queries = [linearize(self.sample.session, self.entries, self.sample.keys, jacobian)]
        if self.corrections:
            queries += self.corrections(jacobian)
        return self.sample.store_totals(queries)
