"""The sampling errors of every group's estimate, which are correlated through shared PSUs."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from svyduck.designs.base import Statistics, Totals, Variance
from svyduck.inference.arrays import Array, Integers
from svyduck.inference.jacobian import Jacobian


class Errors(ABC):
    """`maps` has a matrix for each fitted group, all with as many rows, to apply to its θ."""

    needs_rows = True
    notes: Sequence[list[str | None]] | None = None
    """For each of those groups, the design's remarks on its coefficients."""

    @abstractmethod
    def variances(self, maps: Sequence[Array]) -> Array:
        """For one group after another."""

    @abstractmethod
    def covariance(self, maps: Sequence[Array]) -> Callable[[Integers], Variance]:
        """Of any places in that order."""


@dataclass(frozen=True)
class ReplicatedErrors(Errors):
    """Each group has a matrix D, by replicate and parameter, such that its covariance is D'D."""

    deviations: Sequence[Array]
    notes: Sequence[list[str | None]]
    needs_rows = False

    def variances(self, maps: Sequence[Array]) -> Array:
        return np.asarray((self._mapped(maps) ** 2).sum(axis=0))

    def covariance(self, maps: Sequence[Array]) -> Callable[[Integers], Variance]:
        mapped = self._mapped(maps)
        return lambda chosen: Variance(mapped[:, chosen].T @ mapped[:, chosen])

    def _mapped(self, maps: Sequence[Array]) -> Array:
        return np.hstack([own @ each.T for own, each in zip(self.deviations, maps, strict=True)])


@dataclass(frozen=True)
class LinearInTotals:
    """Statistics that are each group's `weights` times its totals, over the total at `divisor`."""

    weights: Array
    """By group, statistic and entry."""
    divisor: int | None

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


@dataclass(frozen=True)
class ErrorsOfTotals(Errors):
    """Each θ's error is its influence times that of its group's totals, or of their shares."""

    totals: Totals
    places: Integers
    """Of the fitted groups among those of the totals."""
    influences: Sequence[Array]
    divisor: int | None = None

    def variances(self, maps: Sequence[Array]) -> Array:
        variances = self.totals.variances(self._statistics(maps)).values
        return variances.reshape(-1, len(maps[0]))[self.places].ravel()

    def covariance(self, maps: Sequence[Array]) -> Callable[[Integers], Variance]:
        size, statistics = len(maps[0]), self._statistics(maps)
        every = np.ravel(self.places[:, None] * size + np.arange(size))
        return lambda chosen: self.totals.covariance(statistics, every[chosen])

    def _statistics(self, maps: Sequence[Array]) -> Statistics:
        groups, entries = self.totals.values.shape
        weights = np.zeros((groups, len(maps[0]), entries))
        weights[self.places] = [each @ own for each, own in zip(maps, self.influences, strict=True)]
        return LinearInTotals(weights, self.divisor)
