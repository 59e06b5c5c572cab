"""The sampling errors of every group's estimate, which are correlated through shared PSUs."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from svyduck.designs.base import Statistics, Totals, Variance
from svyduck.inference.arrays import Array, Integers
from svyduck.inference.jacobian import LinearInTotals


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
