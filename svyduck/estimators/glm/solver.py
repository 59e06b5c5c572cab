"""Finds a model's coefficients: a basis, a starting value, a warm start, and Newton's method."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from svyduck.errors import ExpressionError
from svyduck.estimators.coding import ModelColumn
from svyduck.estimators.glm.basis import Expansion, expand, orthonormalize
from svyduck.estimators.glm.families import Distribution
from svyduck.estimators.glm.likelihood import Likelihood, Shrunken, Specification
from svyduck.estimators.glm.local_scales import localize
from svyduck.estimators.glm.model_rows import PILOT_ROWS, ModelRows
from svyduck.expressions.quoting import double
from svyduck.inference.arrays import Array
from svyduck.inference.newton import NoOptimum, Optimum, minimize
from svyduck.totals.products import Moments, moments


@dataclass(frozen=True)
class Problem:
    likelihood: Likelihood
    starts: list[Array]
    """Best first. The later ones are more likely to give valid means."""
    pilot: Likelihood | None
    orthonormal: bool
    """Whether the basis came from all rows, so that a linear model's Hessian is the identity."""


def set_up(data: ModelRows, columns: list[ModelColumn], distribution: Distribution) -> Problem:
    pilot, weights = data.pilot, []
    # Columns that are independent in some rows are so in all. Only all rows can show the opposite.
    for rows, n in [*([(pilot, PILOT_ROWS)] if pilot else []), (data.rows, data.n)]:
        expansion = expand(data, columns, rows, n)
        found = _first_moments(data, distribution, expansion, rows, n)
        assert found.matrix is not None
        if local := localize(expansion, found.matrix / found.scalars[0]):
            expansion = local
            found = _first_moments(data, distribution, expansion, rows, n)
        assert found.matrix is not None
        weights += found.scalars
        basis = orthonormalize(expansion, found.matrix / weights[-1])
        if basis.kept.all():
            break
    if not basis.kept.any():
        raise ExpressionError("Every term is zero in the rows used: nothing can be estimated.")

    constant, response = (basis.to_vector.T @ total / weights[-1] for total in found.totals)
    level = distribution.link.forward(data.response.mean)
    offset = data.offset
    shifts = [offset.mean, offset.low, offset.high] if offset else [0.0]
    unit = _unit(data, distribution)
    model = Specification(distribution, expansion, basis, bool(offset), unit, data.n)
    likelihood = Likelihood(model, data.session, data.rows, data.n, data.total_weight)
    small = replace(model, row_count=PILOT_ROWS)
    return Problem(
        likelihood,
        [response + level * constant, *((level - shift) * constant for shift in shifts)],
        Likelihood(small, data.session, pilot, PILOT_ROWS, weights[0]) if pilot else None,
        rows == data.rows,
    )


def _first_moments(
    data: ModelRows, distribution: Distribution, expansion: Expansion, rows: str, n: int
) -> Moments:
    return moments(
        data.session,
        expansion.over(rows),
        n,
        expansion.vector,
        scalars=["w"],
        multipliers=["w", f"w * ({_working_response(data, distribution)})"],
        weight="w",
        compensated=True,
    )


def solve(problem: Problem) -> Optimum:
    likelihood, starts = problem.likelihood, problem.starts
    if likelihood.is_quadratic:
        known = np.eye(len(starts[0])) if problem.orthonormal else None
        return minimize(likelihood, starts[0], information=known)
    if problem.pilot and (warm := _warm_start(problem.pilot, starts)):
        try:
            return minimize(likelihood, warm.theta, information=warm.information)
        except NoOptimum as failure:
            if failure.reason != "start":
                raise
    return minimize_from_any(likelihood, starts)


def minimize_from_any(
    likelihood: Likelihood, starts: Sequence[Array], directions: Array | None = None
) -> Optimum:
    """From the first start that gives valid means."""
    for start in starts[:-1]:
        try:
            return minimize(likelihood, start, directions=directions)
        except NoOptimum as failure:
            if failure.reason != "start":
                raise
    return minimize(likelihood, starts[-1], directions=directions)


def _warm_start(pilot: Likelihood, starts: list[Array]) -> Optimum | None:
    """A subsample may be separated when the data are not, so its failure means nothing."""
    for start in starts:
        first = pilot.evaluate(start, "expected")
        if math.isfinite(first.deviance) and first.information is not None:
            strength = 0.003 * float(np.median(np.diag(first.information)))
            try:
                shrunken = Shrunken(pilot, start, strength)
                return minimize(shrunken, start, information=first.information, tolerance=0.5)
            except NoOptimum:
                return None
    return None


def _working_response(data: ModelRows, distribution: Distribution) -> str:
    """The link of the response, drawn towards its mean to be finite, less that of the mean."""
    mean, (low, high) = data.response.mean, distribution.mean_range
    guess = "y"
    if not distribution.is_linear:
        guess = f"((y + {double(mean)}) / 2)"
        if distribution.family_name == "gaussian":  # its response may lie outside the link's range
            least, most = double(max(mean - abs(mean) / 2, low)), double((mean + high) / 2)
            guess = f"least(greatest({guess}, {least}), {most})"
    working = distribution.link.approximate.format(guess)
    centre = distribution.link.approximate.format(double(mean))
    return f"{working} - {centre}" + (" - offsets" if data.offset else "")


def _unit(data: ModelRows, distribution: Distribution) -> float:
    response = data.response
    if distribution.link_name == "identity":
        spread = response.high - response.low + 1e-6 * response.largest
        return (spread if distribution.family_name == "gaussian" else response.mean) or 1.0
    return abs(distribution.link.forward(response.mean)) if distribution.link.has_units else 1.0
