"""Weighted means of some quantities that depend on a model's coefficients, and their covariance."""

from dataclasses import dataclass, replace

import numpy as np

from svyduck.analysis.groups import Groups
from svyduck.designs.base import LinearizedSample, Variance
from svyduck.designs.batch import Scores
from svyduck.designs.equations import Linearization, Solution
from svyduck.designs.replicates.variance import ReplicateSample
from svyduck.engines.templates import Without, layered
from svyduck.inference.arrays import Array, Integers, Mask
from svyduck.models.base import Refit
from svyduck.models.margins.variants import Quantity, Variants
from svyduck.totals.products import moments
from svyduck.totals.vector import Block, Factors, RowVector, look_up, product


@dataclass(frozen=True)
class Averages:
    """By group and quantity. A group with no rows has zeros, and so has an undefined quantity."""

    refit: Refit
    variants: Variants
    theta: Array
    rows: str
    grouping: Factors
    values: Array
    gradients: Array
    weights: Array
    n: Integers
    are_defined: Mask
    are_determined: Mask
    """By variant."""

    @classmethod
    def of(
        cls, refit: Refit, theta: Array, variants: Variants, groups: Groups | None
    ) -> "Averages":
        quantities, n = variants.quantities, refit.sample.summary.n
        rows = layered(refit.rows, [groups.layer] if groups else [])
        terms = [("1", Block(())), ("w", Block(()))]
        terms += [("w", Block((), quantity.value)) for quantity in quantities]
        gradient = [(k, *term) for k, q in enumerate(quantities) for term in q.gradient]
        weighted = {sql: f"weighted{j}" for j, (_, sql, _, _) in enumerate(gradient)} | {"1": "w"}
        terms += [(weighted[sql], block) for _, sql, block, _ in gradient]
        layer = {name: f"w * ({sql})" for sql, name in weighted.items() if sql != "1"}
        tests = [quantity.is_defined for quantity in quantities]
        tests += [variant.undetermined() or "FALSE" for variant in variants.each]
        vector = RowVector([block for _, block in terms])
        summed = moments(
            refit.sample.session,
            layered(rows, [*variants.layers(theta, n), layer]),
            n,
            vector,
            scalars=[f"CAST(CAST({test} AS INTEGER) AS DOUBLE)" for test in tests],
            multipliers=[[multiplier for multiplier, _ in terms]],
            by=groups.factor if groups else None,
        )

        totals, count = summed.totals[0].reshape(-1, vector.size), len(quantities)
        counts, weights = totals[:, 0].round().astype(np.int64), totals[:, 1]
        means = totals / np.where(weights != 0, weights, 1)[:, None]
        gradients = np.zeros((len(totals), count, len(theta)))
        spans = [span for _, span in vector.spans()][2 + count :]
        with np.errstate(invalid="ignore"):
            for (k, _, _, to_theta), span in zip(gradient, spans, strict=True):
                gradients[:, k] += means[:, span] @ to_theta
        are_defined = np.array(summed.scalars[:count]) == n
        are_defined &= np.isfinite(gradients).all(axis=(0, 2))
        return cls(
            refit,
            variants,
            theta,
            rows,
            (groups.factor,) if groups else (),
            np.where(are_defined, means[:, 2 : 2 + count], 0),
            np.where(are_defined[:, None], gradients, 0),
            weights,
            counts,
            are_defined,
            np.array(summed.scalars[count:]) == 0,
        )

    def combined(self, combination: Array) -> Array:
        """Those combinations of the quantities, for one group after another."""
        return np.ravel(self.values @ combination.T)

    def with_covariates_fixed(self, combination: Array, of_theta: Array) -> Variance:
        slopes = self._slopes(combination)
        return Variance(slopes @ of_theta @ slopes.T)

    def with_covariates_sampled(self, combination: Array) -> Variance:
        sample, solution = self.refit.sample, self.refit.solution()
        if isinstance(sample, ReplicateSample):
            return self._replicated(sample, solution, combination)
        assert isinstance(sample, LinearizedSample)
        return self._linearized(sample, solution, combination)

    @property
    def _defined(self) -> dict[int, Quantity]:
        return {k: q for k, q in enumerate(self.variants.quantities) if self.are_defined[k]}

    def _slopes(self, combination: Array) -> Array:
        return np.reshape(combination @ self.gradients, (-1, len(self.theta)))

    def _linearized(
        self, sample: LinearizedSample, solution: Solution, combination: Array
    ) -> Variance:
        """A row moves an average through the coefficients, and by its own distance from it."""
        layers = self.variants.layers(self.theta, sample.summary.n)
        distances = {
            f"distance{k}": f"{quantity.value} - {look_up(self.values[:, k], self.grouping)}"
            for k, quantity in self._defined.items()
        }
        layers += [distances, Without(name for layer in layers for name in layer)]
        scores = solution.equations.scores(self.theta)
        blocks = [
            replace(b, value=product(scores.multiplier, b.value)) for b in scores.vector.blocks
        ]
        blocks += [Block(self.grouping, name) for name in distances]

        shares = np.diag(1 / np.where(self.weights != 0, self.weights, np.inf))
        direct = [np.kron(shares, combination[:, [k]]) for k in self._defined]
        influence = np.hstack([self._slopes(combination) @ solution.influence, *direct])
        stacked = Scores(layers + scores.layers, RowVector(blocks))
        return sample.sandwich(Linearization(self.rows, stacked, influence))

    def _replicated(
        self, sample: ReplicateSample, solution: Solution, combination: Array
    ) -> Variance:
        refits = sample.refits(solution)
        are_fitted = np.isfinite(refits.sum(axis=1))
        thetas = np.linalg.solve(solution.to_coefficients, np.nan_to_num(refits).T).T.astype(float)
        values = ["1", *(quantity.value for quantity in self._defined.values())]
        vector = RowVector([Block(self.grouping, value) for value in values])
        totals, n = np.full((len(refits), vector.size), np.nan), sample.summary.n
        for batch in sample.batches(vector.size):
            if len(chosen := batch[are_fitted[batch]]):
                scores = Scores(self.variants.layers(thetas[chosen], n), vector)
                totals[chosen] = sample.batch(self.rows, n, chosen, shared=False).totals(scores)
        by_group = totals.reshape(len(refits), len(values), -1).transpose(0, 2, 1)
        with np.errstate(invalid="ignore", divide="ignore"):
            means = by_group[..., 1:] / by_group[..., :1]
            replicates = (means @ combination[:, self.are_defined].T).reshape(len(refits), -1)
        deviations = sample.scaling.deviations(self.combined(combination), replicates)
        failed = (~np.isfinite(replicates)).sum(axis=0).tolist()
        return Variance(deviations.T @ deviations, list(map(sample.scaling.note, failed)))
