"""The variances of functions of totals by group, under multistage or two-phase sampling.

A unit's totals are multiplied by the Jacobian before anything is squared. What is squared is
then a residual, so a mean far from zero loses no digits. For many shares, see shares.py.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from svyduck.designs.base import Statistics, Variance
from svyduck.designs.covariance import LEAST_SHARE_KEPT, number_rows
from svyduck.designs.shares import from_totals
from svyduck.designs.split import Corrections, SplitVariance, Squares
from svyduck.engines.session import Session
from svyduck.engines.templates import render, select, union_all
from svyduck.inference.arrays import Array, Integers, Mask, zero_variance
from svyduck.inference.jacobian import Jacobian
from svyduck.totals.entries import dense_entries
from svyduck.totals.products import products_by_group
from svyduck.totals.vector import RowValues


def linearize(session: Session, entries: str, keys: list[str], jacobian: Jacobian) -> str:
    """A query for (keys, entry, total), where the entries are now the Jacobian's statistics."""
    columns = {"group_id": jacobian.groups, "entry": jacobian.entries, "statistic": jacobian.rows}
    slopes = session.attach("slopes", pl.DataFrame({**columns, "slope": jacobian.slopes}))
    return render("linearize", entries=entries, slopes=slopes, keys=keys)


def combine_totals(session: Session, totals: str, keys: list[str], weights: Array) -> str:
    """The same for weights·totals. Combining before squaring costs time, and keeps digits."""
    grouped = select(totals, {"group_id": "0"}, keep=True)
    return f"({linearize(session, grouped, keys, Jacobian.linear(weights))})"


@dataclass(frozen=True)
class Linearized:
    """A design's variances for statistics of totals by group."""

    session: Session
    variance: SplitVariance
    entries: str
    """(the variance's keys, group_id, entry, total)."""
    rows: RowValues
    """The weighted rows with their group_id. They are read only for their squares."""
    rows_per_unit: float = math.inf
    """On average. It is given only if the variance is a sum of squares in the units' totals."""

    def variances(self, statistics: Statistics, values: Array) -> Variance:
        jacobian = statistics.jacobian(values)
        variances, doubtful = self.estimate(jacobian, full=False)
        if doubtful.any():
            variances[doubtful] = self._row_by_row(jacobian.take(np.flatnonzero(doubtful)), False)
        return Variance(variances)

    def covariance(self, statistics: Statistics, values: Array, chosen: Integers) -> Variance:
        jacobian = statistics.jacobian(values).take(chosen)
        if self.rows_per_unit < jacobian.height:
            covariance = from_totals(jacobian, self.variance.cell_count, self._of_totals)
            if covariance is not None:
                return Variance(covariance)
        covariance, doubtful = self.estimate(jacobian, full=True)
        return Variance(self._row_by_row(jacobian, True) if doubtful.any() else covariance)

    def _of_totals(self, totals: Jacobian) -> tuple[Array, Array]:
        """Those that vary little are centred before they are squared, so their errors are small."""
        covariance, _ = self.estimate(totals, full=True)
        return covariance, np.sqrt(np.abs(np.diag(covariance)))

    def estimate(
        self, jacobian: Jacobian, *, full: bool, corrections: Corrections | None = None
    ) -> tuple[Array, Mask]:
        """The result, and which of its rows lost too many digits."""
        session, variance = self.session, self.variance
        trusted = np.zeros(jacobian.height, dtype=bool)
        if not len(jacobian.slopes):
            return zero_variance(jacobian.height, full=full), trusted
        query = linearize(session, self.entries, variance.keys, jacobian)
        if corrections:
            added = corrections.totals(jacobian, variance.keys, variance.cell_count)
            totals = session.store("totals", union_all([query, *added]))
            result = variance.of_cells(totals, jacobian.height, full=full)
            session.drop(totals)
        else:
            result = variance.of_cells(f"({query})", jacobian.height, full=full)
        if (squared := variance.with_squares(self.rows)) is None:
            return result, trusted

        squares = self._squares(squared, jacobian, full)
        if corrections:
            squares += corrections.squares(jacobian, full=full)
        result += squares.values
        return result, (np.diag(result) if full else result) < LEAST_SHARE_KEPT * squares.sizes**2

    def _squares(self, squared: RowValues, jacobian: Jacobian, full: bool) -> Squares:
        """They follow from cross-products of the values by group."""
        from scipy import sparse

        i, j, sums = products_by_group(self.session, squared, self._pairs(jacobian, full))
        products = sparse.csr_array((sums, (i, j)), shape=(jacobian.width,) * 2)
        slopes = jacobian.matrix(self.rows.vector.size)
        if full:
            values = (slopes @ products @ slopes.T).toarray()
        else:
            values = (slopes @ products).multiply(slopes).sum(axis=1)
        return Squares(values, abs(slopes) @ np.sqrt(products.diagonal()))

    def _pairs(self, jacobian: Jacobian, full: bool) -> list[tuple[int, int]]:
        """The pairs of blocks whose product is needed."""
        sizes = [block.size for block in self.rows.vector.blocks]
        blocks = np.repeat(np.arange(len(sizes)), sizes)[jacobian.entries]
        used = pl.DataFrame(
            {"row": np.zeros_like(jacobian.rows) if full else jacobian.rows, "block": blocks}
        )
        sets = used.group_by("row").agg(pl.col("block").unique().sort())["block"].unique()
        return sorted(
            {(a, b) for together in sets.to_list() for a in together for b in together if a <= b}
        )

    def _row_by_row(self, jacobian: Jacobian, full: bool) -> Array:
        groups = self.session.attach(
            "wanted", pl.DataFrame({"group_id": np.unique(jacobian.groups)})
        )
        wanted = f"(SELECT * FROM {self.rows.rows} SEMI JOIN {groups} USING (group_id))"
        values = replace(self.rows, rows=number_rows(self.session, wanted))
        keys = self.variance.row_keys
        entries = dense_entries(values, [*keys, "group_id"])
        totals = f"({linearize(self.session, entries, keys, jacobian)})"
        return self.variance.of_rows(totals, jacobian.height, full=full)
