"""Finds a model's coefficients: a basis, a starting value, a warm start, and Newton's method."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from svyduck.expressions.quoting import double
from svyduck.inference.anchoring import approach
from svyduck.inference.arrays import Array
from svyduck.inference.newton import NoOptimum, Optimum, minimize
from svyduck.models.glm.families import Distribution
from svyduck.models.likelihood import Likelihood, LinearPredictor, MeanDeviance, Shrunken
from svyduck.models.matrix import ModelMatrix, learn_matrix
from svyduck.models.model_rows import ModelRows


@dataclass(frozen=True)
class Problem:
    """A deviance to minimize, and where to begin."""

    matrix: ModelMatrix
    deviance: MeanDeviance
    starts: list[Array]
    """Best first. The later ones are more likely to give valid means."""
    pilot: MeanDeviance | None
    orthonormal: bool
    """Whether a linear model's Hessian is the identity."""


def set_up(data: ModelRows, distribution: Distribution) -> Problem:
    learned = learn_matrix(data, ["1", _working_response(data, distribution)])
    matrix, (constant, response) = learned.matrix, learned.fitted
    level, offset = distribution.link.forward(data.response.mean), data.offset
    shifts = [offset.mean, offset.low, offset.high] if offset else [0.0]
    starts = [response + level * constant, *((level - shift) * constant for shift in shifts)]

    eta = LinearPredictor("eta", matrix, matrix.basis.to_vector, _unit(data, distribution))
    likelihood = Likelihood([eta], distribution.row_terms(), data.n)
    deviance = MeanDeviance.of(likelihood, data)
    pilot = MeanDeviance.of_pilot(likelihood, data, learned.pilot_weight)
    return Problem(matrix, deviance, starts, pilot, learned.is_orthonormal)


def solve(problem: Problem) -> Optimum:
    deviance, starts = problem.deviance, problem.starts
    if deviance.is_quadratic:
        known = np.eye(len(starts[0])) if problem.orthonormal else None
        return minimize(deviance, starts[0], information=known)
    if problem.pilot and (warm := _warm_start(problem.pilot, starts)) is not None:
        reached = approach(deviance, problem.pilot, warm, problem.matrix.basis.to_coefficients)
        if reached.optimum:
            return reached.optimum
        starts = [reached.theta, *starts]
    return minimize_from_any(deviance, starts)


def minimize_from_any(
    deviance: MeanDeviance, starts: Sequence[Array], directions: Array | None = None
) -> Optimum:
    """From the first start that gives valid means."""
    for start in starts[:-1]:
        try:
            return minimize(deviance, start, directions=directions)
        except NoOptimum as failure:
            if failure.reason != "start":
                raise
    return minimize(deviance, starts[-1], directions=directions)


def _warm_start(pilot: MeanDeviance, starts: list[Array]) -> Array | None:
    """A subsample may be separated when the data are not, so its failure means nothing."""
    for start in starts:
        first = pilot.evaluate(start, "expected")
        if math.isfinite(first.deviance) and first.information is not None:
            strength = 0.003 * float(np.median(np.diag(first.information)))
            try:
                shrunken = Shrunken(pilot, start, strength)
                return minimize(shrunken, start, information=first.information, tolerance=0.5).theta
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
