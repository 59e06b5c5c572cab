"""Linearization for any design whose variance is a quadratic form in its units' totals."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from svyduck.designs.base import LinearizedSample, Statistics, Tabulation, Totals, Variance
from svyduck.designs.equations import Linearization
from svyduck.designs.linearized import Linearized, combine_totals, linearize
from svyduck.designs.shares import from_totals
from svyduck.designs.split import Corrections, SplitVariance, split_sandwich
from svyduck.designs.tabulation import CellTotals, store_cells
from svyduck.engines.session import Session
from svyduck.engines.templates import aggregate, layered, union_all
from svyduck.inference.arrays import Array, Integers, Mask, loses_digits, symmetric, zero_variance
from svyduck.inference.jacobian import Jacobian
from svyduck.totals.entries import dense_entries, sparse_totals
from svyduck.totals.vector import RowValues

# With corrections every unit has a total of every statistic, so they are taken some at a time.
_MOST_UNIT_TOTALS, _MOST_STATISTICS = 4_000_000, 4_096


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
    split: SplitVariance | None = None
    """The same variance, if the units are rows. After weighting steps it is tried first."""
    is_bounded_by_squares = False
    """Whether no term of its variance can be much larger than Σt² over the units' totals t."""

    @abstractmethod
    def form(self, totals: str, size: int, *, full: bool) -> Array:
        """The covariance, or its diagonal, from a table of (keys, entry, total)."""

    def sandwich(self, linear: Linearization) -> Variance:
        scores, influence = linear.weighted_scores(), linear.influence
        added: list[str] = []
        if self.residuals:
            grouped = replace(scores, rows=layered(scores.rows, [{"group_id": "0"}]))
            corrections = self.residuals(grouped, 1)
            if self.split:
                rows = self.summary.rows
                covariance = split_sandwich(self.session, self.split, linear, rows, corrections)
                if covariance is not None:
                    return Variance(covariance)
            each = Jacobian.identity(np.asarray(influence.any(axis=0)))
            added = corrections.totals(each, self.keys, self.unit_count)
        totals = self.store_totals([sparse_totals(self.session, scores, self.keys), *added])
        meat = self.form(totals, scores.vector.size, full=True)
        if not loses_digits(influence, meat):
            return Variance(symmetric(influence @ meat @ influence.T))
        combined = combine_totals(self.session, totals, self.keys, influence)
        return Variance(symmetric(self.form(combined, len(influence), full=True)))

    def tabulate(self, rows: str, tabulation: Tabulation) -> Totals:
        if not (self.split and self.residuals):
            return self.unit_totals(rows, tabulation)
        totals = self._totals_by(self.split.keys, rows, tabulation)
        corrections = self.residuals(totals.rows, len(totals.groups))
        by_cell = Linearized(self.session, self.split, totals.entries, totals.rows)
        by_row = FormRule(self, dense_entries(totals.rows, [*self.keys, "group_id"]), corrections)
        totals.rule = _SplitRule(by_cell, by_row)
        return totals

    def unit_totals(self, rows: str, tabulation: Tabulation) -> CellTotals:
        totals = self._totals_by(self.keys, rows, tabulation)
        corrections = self.residuals(totals.rows, len(totals.groups)) if self.residuals else None
        totals.rule = FormRule(self, totals.entries, corrections)
        return totals

    def _totals_by(self, keys: list[str], rows: str, tabulation: Tabulation) -> CellTotals:
        cells = store_cells(self.session, rows, keys, tabulation, {})
        return CellTotals(self.session, cells, self.units, self.summary, self.fixed_df)

    def store_totals(self, queries: list[str]) -> str:
        return self.session.store("totals", union_all(queries))


def _in_batches(jacobian: Jacobian, unit_count: int) -> list[Jacobian]:
    at_once = min(max(_MOST_UNIT_TOTALS // unit_count, 8), _MOST_STATISTICS)
    parts = np.split(np.arange(jacobian.height), range(at_once, jacobian.height, at_once))
    return [jacobian.take(part) for part in parts]


def _squares(session: Session, totals: str, size: int) -> Array:
    summed = session.numbers(aggregate(totals, {"square": "sum(total * total)"}, ["entry"]))
    squares = np.zeros(size)
    squares[summed["entry"].astype(int)] = summed["square"]
    return squares


@dataclass(frozen=True)
class FormRule:
    """A FormSample's variances for statistics of totals by group."""

    sample: FormSample
    entries: str
    corrections: Corrections | None

    def variances(self, statistics: Statistics, values: Array) -> Variance:
        return Variance(self.diagonal(statistics.jacobian(values)))

    def covariance(self, statistics: Statistics, values: Array, chosen: Integers) -> Variance:
        jacobian = statistics.jacobian(values).take(chosen)
        if self.sample.is_bounded_by_squares and not self.corrections:
            covariance = from_totals(jacobian, self.sample.unit_count, self._of_totals)
            if covariance is not None:
                return Variance(covariance)
        return Variance(self.apply(jacobian, full=True))

    def _of_totals(self, totals: Jacobian) -> tuple[Array, Array]:
        session, table = self.sample.session, self.stored(totals)
        covariance = self.sample.form(table, totals.height, full=True)
        sizes = np.sqrt(_squares(session, table, totals.height))
        session.drop(table)
        return covariance, sizes

    def diagonal(self, jacobian: Jacobian) -> Array:
        parts = _in_batches(jacobian, self.sample.unit_count) if self.corrections else [jacobian]
        return np.hstack([self.apply(part, full=False) for part in parts])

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
            queries += self.corrections.totals(jacobian, self.sample.keys, self.sample.unit_count)
        return self.sample.store_totals(queries)


@dataclass(frozen=True)
class _SplitRule:
    """Variances after weighting from totals by cell, or by row where those lose digits."""

    by_cell: Linearized
    by_row: FormRule

    def variances(self, statistics: Statistics, values: Array) -> Variance:
        jacobian = statistics.jacobian(values)
        parts = _in_batches(jacobian, self.by_cell.variance.cell_count)
        estimates = [self._estimate(part, full=False) for part in parts]
        variances, doubtful = (np.hstack(side) for side in zip(*estimates, strict=True))
        if doubtful.any():
            variances[doubtful] = self.by_row.diagonal(jacobian.take(np.flatnonzero(doubtful)))
        return Variance(variances)

    def covariance(self, statistics: Statistics, values: Array, chosen: Integers) -> Variance:
        jacobian = statistics.jacobian(values).take(chosen)
        covariance, doubtful = self._estimate(jacobian, full=True)
        return Variance(self.by_row.apply(jacobian, full=True) if doubtful.any() else covariance)

    def _estimate(self, jacobian: Jacobian, *, full: bool) -> tuple[Array, Mask]:
        return self.by_cell.estimate(jacobian, full=full, corrections=self.by_row.corrections)
