"""The variances of functions of totals by group, under multistage sampling.

A unit's totals are multiplied by the Jacobian before anything is squared. What is squared is
then a residual, so a mean far from zero loses no digits.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from svyduck.designs.base import Statistics, Variance
from svyduck.designs.covariance import LEAST_SHARE_KEPT, number_rows, sum_stages, with_squares
from svyduck.designs.strata import Strata
from svyduck.engines.session import Session
from svyduck.engines.templates import render, select
from svyduck.inference.arrays import Array, Integers, zero_variance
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
    """A multistage design's variances for statistics of totals by group."""

    session: Session
    strata: list[Strata]
    lonely: str
    entries: str
    """(unit keys, group_id, entry, total), where a last stage of single rows has no unit key."""
    rows: RowValues
    """The weighted rows with their group_id. They are read only for a stage of single rows."""

    def variances(self, statistics: Statistics, values: Array) -> Variance:
        jacobian = statistics.jacobian(values)
        variances, doubtful = self._estimate(jacobian, full=False)
        if doubtful.any():
            variances[doubtful] = self._row_by_row(jacobian.take(np.flatnonzero(doubtful)), False)
        return Variance(variances)

    def covariance(self, statistics: Statistics, values: Array, chosen: Integers) -> Variance:
        jacobian = statistics.jacobian(values).take(chosen)
        covariance, doubtful = self._estimate(jacobian, full=True)
        return Variance(self._row_by_row(jacobian, True) if doubtful.any() else covariance)

    @property
    def _stages(self) -> list[Strata]:
        return [stage for stage in self.strata if stage.adds_variance]

    def _estimate(self, jacobian: Jacobian, *, full: bool) -> tuple[Array, Any]:
        """The result, and which of its rows lost too many digits."""
        stages, trusted = self._stages, np.zeros(jacobian.height, dtype=bool)
        if not stages or not len(jacobian.slopes):
            return zero_variance(jacobian.height, full=full), trusted
        result = self._sum(self.entries, stages[-1].columns.unit_keys, jacobian, full)
        if stages[-1].columns.own_units:
            return result, trusted

        # Each row is a unit, so Σtt' follows from cross-products of the values by group.
        from scipy import sparse

        i, j, sums = products_by_group(
            self.session, with_squares(stages[-1], self.rows), self._pairs(jacobian, full)
        )
        squares = sparse.csr_array((sums, (i, j)), shape=(jacobian.width,) * 2)
        slopes = jacobian.matrix(self.rows.vector.size)
        if full:
            result += (slopes @ squares @ slopes.T).toarray()
        else:
            result += (slopes @ squares).multiply(slopes).sum(axis=1)
        bound = (abs(slopes) @ np.sqrt(squares.diagonal())) ** 2
        return result, (np.diag(result) if full else result) < LEAST_SHARE_KEPT * bound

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
        keys = [*self._stages[-1].columns.stratum_keys, "row_id"]
        return self._sum(dense_entries(values, [*keys, "group_id"]), keys, jacobian, full)

    def _sum(self, entries: str, keys: list[str], jacobian: Jacobian, full: bool) -> Array:
        totals = f"({linearize(self.session, entries, keys, jacobian)})"
        return sum_stages(
            self.session, self._stages, totals, keys, jacobian.height, self.lonely, full=full
        )
