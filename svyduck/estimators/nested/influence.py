"""Sparse derivatives of every group's statistics in some totals, and the variances that follow."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from svyduck.designs.base import Statistics, Totals, Variance
from svyduck.errors import ExpressionError
from svyduck.inference.arrays import Array, Integers, Mask
from svyduck.inference.jacobian import Jacobian

_MOST_SLOPES = 20_000_000
TIED = "heavy ties at a threshold make its density meaningless: use replicate('bootstrap')"


@dataclass(frozen=True)
class Influence:
    """By group: a sparse row of slopes in the totals, and what is wrong with it."""

    slopes: Any
    faults: Array
    """Two columns, above zero where a density is doubtful and where a slope is not finite."""

    def __add__(self, other: "Influence") -> "Influence":
        return Influence(self.slopes + other.slopes, self.faults + other.faults)

    def times(self, factors: Array, *, summed: bool = False) -> "Influence":
        """If `summed`, the groups' are added up. A single row stands for all the groups."""
        from scipy import sparse

        places, is_finite = np.arange(len(factors)), np.isfinite(factors)
        ends = places * (not summed), places * (len(self.faults) > 1)
        shape = 1 if summed else len(factors), len(self.faults)
        if len(self.faults) == 1 and shape[0] * self.slopes.nnz > _MOST_SLOPES:
            raise ExpressionError(
                f"Each of {len(factors):,} groups depends on all the others here, which is too "
                "many. Use fewer groups, or a replicate design."
            )
        usable = np.where(is_finite, factors, 0)
        faults = sparse.csr_array(((factors != 0) * 1.0, ends), shape=shape) @ self.faults
        faults[:, 1] += np.bincount(ends[0], ~is_finite, shape[0])
        return Influence(sparse.csr_array((usable, ends), shape=shape) @ self.slopes, faults)


def no_influence(groups: int, entries: int) -> Influence:
    from scipy import sparse

    return Influence(sparse.csr_array((groups, entries)), np.zeros((groups, 2)))


@dataclass(frozen=True)
class NestedRule:
    """The variances of statistics whose Jacobian in some totals is known."""

    totals: Totals
    slopes: Jacobian
    are_tied: Mask

    @classmethod
    def of(
        cls, totals: Totals, each: list[Influence], have_values: Mask, present: Integers, size: int
    ) -> "NestedRule":
        from scipy import sparse

        order = np.ravel(present[:, None] + len(have_values) * np.arange(size))
        matrix = sparse.vstack([influence.slopes for influence in each], format="csr")[
            order
        ].tocoo()
        tied, undefined = np.vstack([influence.faults for influence in each])[order].T > 0
        have_values = np.ravel(have_values[present])
        undefined |= ~have_values
        undefined[matrix.row[~np.isfinite(totals.values[0, matrix.col])]] = True
        kept = ~undefined[matrix.row] & (matrix.data != 0)
        rows, entries = matrix.row[kept].astype(np.int64), matrix.col[kept].astype(np.int64)
        parts = rows, np.zeros_like(rows), entries, matrix.data[kept]
        return cls(
            totals, Jacobian(*parts, len(order), totals.values.size, undefined), tied & have_values
        )

    def evaluate(self, totals: Array) -> Array:
        return np.asarray(self.slopes.matrix(totals.shape[1]) @ totals[0])[None]

    def jacobian(self, totals: Array) -> Jacobian:
        return self.slopes

    def variances(self, statistics: Statistics, values: Array) -> Variance:
        variances = np.where(self.slopes.undefined, np.nan, self.totals.variances(self).values)
        return Variance(variances, [TIED if tied else None for tied in self.are_tied])

    def covariance(self, statistics: Statistics, values: Array, chosen: Integers) -> Variance:
        covariance = self.totals.covariance(self, chosen).values
        undefined = self.slopes.undefined[chosen]
        covariance = np.where(undefined | undefined[:, None], np.nan, covariance)
        return Variance(covariance, [TIED if tied else None for tied in self.are_tied[chosen]])
