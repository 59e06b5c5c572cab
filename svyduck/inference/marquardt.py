"""Nonlinear least squares by Levenberg-Marquardt, with linear parameters solved exactly."""

from collections.abc import Generator
from dataclasses import dataclass

import numpy as np

from svyduck.inference.arrays import Array, Mask, is_positive_definite
from svyduck.inference.roots import CONDITION_LIMIT, NoSolution

MAX_STEPS = 200


@dataclass(frozen=True)
class Squares:
    """Weighted means of r², F·r, F·F' and G·r, for residuals r with gradient F and Hessian G."""

    deviance: float
    score: Array
    expected: Array
    curvature: Array

    @property
    def observed(self) -> Array:
        return self.expected - self.curvature

    @property
    def is_finite(self) -> bool:
        parts = (self.deviance, self.score, self.expected, self.curvature)
        return all(np.isfinite(part).all() for part in parts)


@dataclass(frozen=True)
class Problem:
    """A sum of squares to minimize."""

    linear: Mask
    """Parameters in which, with the others fixed, the model is linear."""
    rounding: float
    """The error in a residual from rounding alone."""
    slack: float = 0.0
    """For a model with kinks: the share of the deviance that a best fit may seem to have left."""


Search = Generator[Array, Squares, tuple[Array, Squares]]
"""It asks for the sums at one point after another."""


def least_squares(problem: Problem, start: Array, free: Mask, tolerance: float = 1e-8) -> Search:
    """The minimum over the free parameters, and the sums within `tolerance` of it."""
    first = yield start
    if not first.is_finite:
        undefined = ~np.isfinite([np.diag(first.expected), np.diag(first.curvature)]).all(axis=0)
        raise NoSolution("start", start, np.asarray(undefined, dtype=float))
    # Bold steps are quickest, but from a poor start they can land on a plateau. Solving for the
    # linear parameters at once can also lead where smaller steps would not.
    linear = free & problem.linear
    attempts = [(linear, False), (linear, True), *[(np.zeros_like(free), True)] * int(linear.any())]
    failures = []
    for solved, cautious in attempts:
        try:
            best = yield from _search(problem, start, first, free, solved, cautious, tolerance)
            if free.all():  # under a null, a parameter may rightly stop mattering
                _require_identified(*best)
            return best
        except NoSolution as failure:
            failures.append(failure)
    raise failures[0]


def _require_identified(theta: Array, squares: Squares) -> None:
    for matrix in (squares.expected, squares.observed):
        if not is_positive_definite(matrix, CONDITION_LIMIT):
            scale = np.sqrt(np.where(np.diag(squares.expected) > 0, np.diag(squares.expected), 1))
            flattest = np.linalg.eigh(matrix / scale / scale[:, None])[1][:, 0]
            raise NoSolution("singular", theta, np.abs(flattest))


def _search(
    problem: Problem,
    theta: Array,
    here: Squares,
    free: Mask,
    linear: Mask,
    cautious: bool,
    tolerance: float,
) -> Search:
    theta, here = yield from _polish(problem, theta, here, linear)
    damping, growth, scales = 10.0 * cautious, 2.0, np.zeros(len(theta))
    previous = np.inf
    for _ in range(MAX_STEPS):
        gain, settled = _gain(here, free), _gain(here, linear)
        # Gauss-Newton follows a curved valley better. Newton ends sooner, and does not crawl
        # when the residuals are large.
        crawling = previous / 10 < gain < 0.01 * here.deviance and settled < gain / 100
        near = crawling or gain < 1e-9 * here.deviance
        near = near and is_positive_definite(here.observed[np.ix_(free, free)], CONDITION_LIMIT)
        previous = gain
        matrix = here.observed if near else here.expected
        if gain <= tolerance**2 * here.deviance + problem.rounding**2:
            return theta + _solve(matrix, here.score, free), here

        damped = free & ~linear
        explained = np.diag(here.expected @ _solve(here.expected, here.expected, linear))
        unexplained = np.maximum(np.diag(here.expected) - explained, 1e-12 * np.diag(here.expected))
        scales = np.maximum(scales / 4, np.diag(here.expected) if cautious else unexplained)
        while True:
            step = _solve(matrix + damping * np.diag(scales * damped), here.score, free)
            there = yield theta + step
            trial, there = yield from _polish(problem, theta + step, there, linear)
            # The next step will settle the linear parameters, so they count as settled.
            hoped = float(step @ (2 * here.score - matrix @ step)) - settled
            fall = -np.inf
            if there.is_finite:
                fall = here.deviance - settled - there.deviance + _gain(there, linear)
            # A gain this small is lost in the rounding of the deviance.
            too_small = gain - settled < 1e-11 * here.deviance and (near or settled > gain / 2)
            if fall > 0 or (too_small and there.is_finite):
                break
            damping, growth = max(damping * growth, 1e-3), growth * 2
            if damping > 1e30 or hoped <= 1e-15 * here.deviance:
                if gain <= max(problem.slack, 1e-13) * here.deviance + 1e4 * problem.rounding**2:
                    return theta, here
                raise NoSolution("slow", theta, _blame(here, free))
        success = np.clip(fall / hoped, 0, 1) if hoped > 0 else 1
        damping *= max(0.1, 1 - (2 * success - 1) ** 3)
        damping, growth = damping * (damping > 1e-4 or cautious), 2.0
        theta, here = trial, there
    raise NoSolution("slow", theta, _blame(here, free))


def _polish(problem: Problem, theta: Array, here: Squares, linear: Mask) -> Search:
    """Moves the linear parameters to their best values, if that is worth a pass."""
    for _ in range(12):
        if not here.is_finite:
            break
        step = _solve(here.expected, here.score, linear)
        if not here.score @ step > 1e-3 * here.deviance + problem.rounding**2:
            break
        there = yield theta + step
        if not (there.is_finite and there.deviance < here.deviance):
            break
        theta, here = theta + step, there
    return theta, here


def _gain(here: Squares, chosen: Mask) -> float:
    """The fall in deviance that Gauss-Newton expects from moving the chosen parameters."""
    return float(here.score @ _solve(here.expected, here.score, chosen))


def _solve(matrix: Array, target: Array, chosen: Mask) -> Array:
    """In the chosen parameters only. Directions that change nothing are left alone."""
    chosen = chosen & (np.diag(matrix) > 1e-290)
    scale = np.sqrt(np.diag(matrix)[chosen])
    scaled = matrix[np.ix_(chosen, chosen)] / scale / scale[:, None]
    solution = np.zeros_like(target)
    inverse = np.linalg.pinv(scaled, 1e-14, hermitian=True)
    solution[chosen] = ((inverse @ (target[chosen].T / scale).T).T / scale).T
    return solution


def _blame(here: Squares, free: Mask) -> Array:
    return np.abs(_solve(here.expected, here.score, free)) * np.sqrt(np.diag(here.expected))
