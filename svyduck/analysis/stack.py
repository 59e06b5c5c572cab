"""Several sets of equations on the same rows as one system, which has their joint covariance."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from svyduck.designs.batch import Batch, Scores
from svyduck.designs.equations import Equations, Solution
from svyduck.engines.templates import Without
from svyduck.inference.arrays import Array, block_diagonal
from svyduck.totals.vector import Block, Factor, RowVector, product


def stack(*solutions: Solution) -> Solution:
    ends = np.cumsum([len(solution.theta) for solution in solutions])
    return Solution(
        np.concatenate([solution.theta for solution in solutions]),
        solutions[0].rows,
        _Stacked([solution.equations for solution in solutions], ends[:-1].tolist()),
        block_diagonal([solution.influence for solution in solutions]),
        block_diagonal([solution.to_coefficients for solution in solutions]),
    )


@dataclass(frozen=True)
class _Stacked(Equations):
    """Each part has its own parameters, which lie between the `cuts`."""

    parts: Sequence[Equations]
    cuts: list[int]

    def scores(self, theta: Array) -> Scores:
        layers, blocks = [], []
        for k, (part, values) in enumerate(self._split(theta)):
            scores, kept = part.scores(values), {}
            added = [name for layer in scores.layers for name in layer]
            for j, block in enumerate(scores.vector.blocks):
                kept[f"stacked{k}_{j}"] = product(scores.multiplier, block.value)
                factors = []
                for factor in block.factors:
                    if factor.column in added:
                        kept[f"stacked{k}_{factor.column}"] = factor.column
                        factor = Factor(f"stacked{k}_{factor.column}", factor.size)
                    factors.append(factor)
                blocks.append(replace(block, factors=tuple(factors), value=f"stacked{k}_{j}"))
            # The next part may use the same names.
            layers += [*scores.layers, kept, Without(added) if added else {}]
        return Scores(layers, RowVector(blocks))

    def totals(self, batch: Batch, thetas: Array) -> Array:
        return np.hstack([part.totals(batch, values) for part, values in self._split(thetas)])

    def jacobians(self, batch: Batch, thetas: Array) -> Array:
        return block_diagonal([part.jacobians(batch, at) for part, at in self._split(thetas)])

    def _split(self, theta: Array) -> list[tuple[Equations, Array]]:
        return list(zip(self.parts, np.split(theta, self.cuts, axis=-1), strict=True))


@dataclass(frozen=True)
class Unweighted(Equations):
    """The same equations with equal weights. An unweighted sum is the weighted total of u/w."""

    weighted: Equations

    def scores(self, theta: Array) -> Scores:
        scores = self.weighted.scores(theta)
        blocks = [Block(b.factors, f"{b.value} / w", adjusted=False) for b in scores.vector.blocks]
        return replace(scores, vector=RowVector(blocks))

    def totals(self, batch: Batch, thetas: Array) -> Array:
        return self.weighted.totals(replace(batch, weight=f"{batch.weight} / w"), thetas)

    def jacobians(self, batch: Batch, thetas: Array) -> Array:
        return self.weighted.jacobians(replace(batch, weight=f"{batch.weight} / w"), thetas)
