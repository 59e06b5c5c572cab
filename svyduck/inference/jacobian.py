"""The derivatives of statistics in the totals of their own group."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from svyduck.inference.arrays import Array, Integers, Mask


@dataclass(frozen=True)
class Jacobian:
    """Statistic `rows[k]` has the slope `slopes[k]` in the total `entries[k]` of `groups[k]`."""

    rows: Integers
    groups: Integers
    entries: Integers
    slopes: Array
    height: int
    width: int
    """Groups times entries."""
    undefined: Mask
    """The statistics that have no finite derivative, and so no slopes here."""

    @classmethod
    def of(
        cls, slopes: Array, statistics: Integers, entries: Integers, values: Array, totals: Array
    ) -> "Jacobian":
        """`slopes[group, k]` is that of `statistics[k]` in `entries[k]`."""
        undefined = ~np.isfinite(values)
        group, k = np.nonzero(~np.isfinite(slopes) | ~np.isfinite(totals[:, entries]))
        undefined[group, statistics[k]] = True
        group, k = np.nonzero((slopes != 0) & ~undefined[:, statistics])
        rows = group * values.shape[1] + statistics[k]
        return cls(
            rows, group, entries[k], slopes[group, k], values.size, totals.size, undefined.ravel()
        )

    @classmethod
    def identity(cls, used: Mask) -> "Jacobian":
        """Each of one group's totals as a statistic, or zero where it is not used."""
        places, zeros = np.arange(len(used)), np.zeros((1, len(used)))
        return cls.of(zeros + used, places, places, zeros, zeros)

    @classmethod
    def linear(cls, weights: Array) -> "Jacobian":
        """Of the combinations weights·totals of one group's totals."""
        statistics, entries = np.nonzero(weights)
        values, totals = np.zeros((1, len(weights))), np.zeros((1, weights.shape[1]))
        return cls.of(weights[None, statistics, entries], statistics, entries, values, totals)

    def matrix(self, size: int) -> Any:
        """As a sparse array, for `size` totals in each group."""
        from scipy import sparse

        places = (self.rows, self.groups * size + self.entries)
        return sparse.csr_array((self.slopes, places), shape=(self.height, self.width))

    def factored(self) -> tuple[Any, "Jacobian"]:
        """A sparse matrix of the slopes in the totals that have any, and those as statistics."""
        from scipy import sparse

        pairs = np.stack([self.groups, self.entries])
        (groups, entries), places = np.unique(pairs, axis=1, return_inverse=True)
        count = len(groups)
        slopes = sparse.csr_array((self.slopes, (self.rows, places)), shape=(self.height, count))
        ones, defined = np.ones(count), np.zeros(count, dtype=bool)
        return slopes, Jacobian(np.arange(count), groups, entries, ones, count, self.width, defined)

    def take(self, chosen: Integers) -> "Jacobian":
        places = np.full(self.height, -1)
        places[chosen] = np.arange(len(chosen))
        kept = places[self.rows] >= 0
        parts = places[self.rows[kept]], self.groups[kept], self.entries[kept], self.slopes[kept]
        return Jacobian(*parts, len(chosen), self.width, self.undefined[chosen])

    def only(self, kept: Mask) -> "Jacobian":
        """With some of the slopes."""
        parts = self.rows[kept], self.groups[kept], self.entries[kept], self.slopes[kept]
        return Jacobian(*parts, self.height, self.width, self.undefined)

    def magnitudes(self, totals: Array) -> Array:
        """Σ|slope·total| for each statistic: the size that its rounding errors scale with."""
        sizes = np.abs(self.slopes * totals[self.groups, self.entries])
        return np.asarray(np.bincount(self.rows, sizes, self.height), dtype=float)


@dataclass(frozen=True)
class LinearInTotals:
    """Statistics that are each group's `weights` times its totals, over the total at `divisor`."""

    weights: Array
    """By group, statistic and entry."""
    divisor: int | None = None

    def evaluate(self, totals: Array) -> Array:
        return np.asarray(np.einsum("gse,ge->gs", self.weights, totals) / self._sizes(totals))

    def jacobian(self, totals: Array) -> Jacobian:
        values, slopes = self.evaluate(totals), self.weights.copy()
        if self.divisor is not None:
            slopes[:, :, self.divisor] -= values
        statistics, entries = np.nonzero(slopes.any(axis=0))
        slopes = slopes[:, statistics, entries] / self._sizes(totals)
        return Jacobian.of(slopes, statistics, entries, values, totals)

    def _sizes(self, totals: Array) -> Array:
        if self.divisor is None:
            return np.ones((len(totals), 1))
        return np.where(totals[:, [self.divisor]] != 0, totals[:, [self.divisor]], np.nan)
