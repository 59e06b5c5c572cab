"""An ordinal model's equations, for replicates that may lack one of its middle categories."""

from dataclasses import dataclass

import numpy as np

from svyduck.designs.batch import Batch, Scores
from svyduck.designs.equations import Equations
from svyduck.inference.arrays import Array
from svyduck.models.likelihood import Likelihood


@dataclass(frozen=True)
class TiedCuts(Equations):
    """Without that category its two cuts would cross and part for ever. The best fit in which they
    keep their order has them equal, so their equations become the sum of the two, and the gap."""

    likelihood: Likelihood
    weight: float
    """It gives a gap the units of the other equations."""

    def scores(self, theta: Array) -> Scores:
        return self.likelihood.scores(theta)

    def totals(self, batch: Batch, thetas: Array) -> Array:
        return self._tied(self.likelihood.totals(batch, thetas), -self._gaps(thetas))

    def jacobians(self, batch: Batch, thetas: Array) -> Array:
        return self._tied(self.likelihood.jacobians(batch, thetas), self._gap_slopes)

    def totals_and_jacobians(self, batch: Batch, theta: Array) -> tuple[Array, Array]:
        totals, jacobians = self.likelihood.totals_and_jacobians(batch, theta)
        return self._tied(totals, -self._gaps(theta)), self._tied(jacobians, self._gap_slopes)

    def _gaps(self, thetas: Array) -> Array:
        _, upper, lower = self.likelihood.predictors
        return np.atleast_2d(upper.coefficients(thetas) - lower.coefficients(thetas))

    @property
    def _gap_slopes(self) -> Array:
        _, upper, lower = self.likelihood.predictors
        return (upper.to_vector - lower.to_vector)[None]

    def _tied(self, sums: Array, gaps: Array) -> Array:
        """The second axis of `sums` is the vector's entries, and that of `gaps` the categories."""
        count, tied = gaps.shape[1], sums.copy()
        uppers, lowers = tied[:, -2 * count : -count], tied[:, -count:]
        gaps = np.broadcast_to(gaps, uppers.shape)
        for k in reversed(range(1, count - 1)):
            has_sums = (uppers[:, k] != 0) | (lowers[:, k] != 0)
            absent = ~has_sums.reshape(len(sums), -1).any(axis=1)
            uppers[absent, k] = self.weight * gaps[absent, k] - lowers[absent, k + 1]
            lowers[absent, k] = -uppers[absent, k]
        return tied
