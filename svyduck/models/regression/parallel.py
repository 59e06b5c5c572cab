"""The score test that an ordinal model's slopes are the same at every cut.

It needs no fit of the model in which they differ, whose probabilities could be negative.
"""

from dataclasses import replace

import numpy as np

from svyduck.designs.base import Tabulation
from svyduck.inference.arrays import Array, block_diagonal, ordered_root
from svyduck.inference.hypotheses import Untestable
from svyduck.inference.jacobian import LinearInTotals
from svyduck.models.base import Departures
from svyduck.models.coding import MAX_COEFFICIENTS
from svyduck.models.likelihood import Likelihood, LinearPredictor, MeanDeviance
from svyduck.models.matrix import ModelMatrix
from svyduck.models.model_rows import ModelRows
from svyduck.totals.vector import Block, RowVector


def unequal_slopes(
    data: ModelRows, matrix: ModelMatrix, likelihood: Likelihood, theta: Array
) -> Departures:
    """By one Newton step, how each later cut's slopes differ from the first's."""
    assert data.outcome is not None
    basis, count = matrix.basis, data.outcome[0].size
    slopes = basis.to_vector[:, 1:]
    if count < 3 or not slopes.shape[1]:
        raise Untestable("There is nothing to test without a slope and three or more categories.")
    if (extra := slopes.shape[1] * (count - 2)) > MAX_COEFFICIENTS:
        raise Untestable(
            f"The test would have {extra:,} degrees of freedom, but the limit is "
            f"{MAX_COEFFICIENTS:,}. Group some categories."
        )
    eta, *cuts = likelihood.predictors
    # Category k lies under cut k and over cut k - 1, and the first cut has no slopes of its own.
    freed = [_freed(cut, matrix, np.eye(count, count - 2, -1 - k)) for k, cut in enumerate(cuts)]
    padded = replace(eta, to_vector=np.pad(eta.to_vector, ((0, 0), (0, extra))))
    wider, at = replace(likelihood, predictors=[padded, *freed]), np.pad(theta, (0, extra))
    there = MeanDeviance.of(wider, data).evaluate(at, "observed")
    assert there.information is not None

    # An empty cell of a factor by the outcome may leave nothing to estimate.
    used = np.diag(ordered_root(there.information, 1e-9)) > 0
    is_tested = np.flatnonzero(used) >= len(theta)
    inverse = np.linalg.inv(there.information[np.ix_(used, used)])[is_tested]
    influence = inverse @ wider.to_vector[:, used].T / data.total_weight
    scores = wider.scores(at)
    tabulation = Tabulation([], scores.vector, ["TRUE"])
    totals = data.sample.tabulate(scores.over(data.rows).rows, tabulation)
    variance = totals.covariance(LinearInTotals(influence[None]), np.arange(len(influence)))
    reported = block_diagonal([basis.to_coefficients[1:, 1:]] * (count - 2))
    chosen = used[len(theta) :]
    return Departures(
        inverse @ there.score[used],
        variance,
        inverse[:, is_tested] / data.n,
        reported[np.ix_(chosen, chosen)],
    )


def _freed(cut: LinearPredictor, matrix: ModelMatrix, by_category: Array) -> LinearPredictor:
    """With slopes of its own in each category, as `by_category` chooses among the new ones."""
    outcome, slopes = cut.vector.blocks[0].factors, matrix.basis.to_vector[:, 1:]
    blocks, parts = list(cut.vector.blocks), []
    for block, span in matrix.expansion.vector.spans():
        blocks.append(Block((*block.factors, *outcome), block.value))
        parts.append(-np.kron(by_category, slopes[span]))
    to_vector = block_diagonal([cut.to_vector, np.vstack(parts)])
    fixed = np.pad(np.asarray(cut.fixed), (0, len(to_vector) - len(cut.to_vector)))
    largest = [1.0, *matrix.expansion.largest]
    return replace(cut, vector=RowVector(blocks), to_vector=to_vector, fixed=fixed, largest=largest)
