"""Newton's method with step-halving, sparing of passes over the data."""

import math
from collections.abc import Generator, Sequence
from dataclasses import dataclass
from typing import Literal, Protocol

import numpy as np

from svyduck.inference.arrays import Array, is_positive_definite
from svyduck.inference.lockstep import run_alone

Information = Literal["observed", "expected"]

TOLERANCE = 1e-7
MAX_STEPS = 100
_MAX_HALVINGS = 30
_CONDITION_LIMIT = 1e15
# Below this a step cannot overshoot, and its gain may be lost in rounding.
_SAFE_MOVEMENT = 1e-4


@dataclass(frozen=True)
class Evaluation:
    """A deviance, with minus half its gradient and, if asked for, half its Hessian."""

    deviance: float
    score: Array
    information: Array | None


class Shape(Protocol):
    """What is known of a deviance without a pass."""

    @property
    def is_quadratic(self) -> bool: ...

    def movement(self, step: Array) -> float:
        """The most that the step changes any row's prediction, free of units."""


class Objective(Shape, Protocol):
    """A deviance as a function of θ."""

    def evaluate(self, theta: Array, information: Information | None) -> Evaluation:
        """One pass. The deviance is not finite where the model is not defined."""


@dataclass(frozen=True)
class Optimum:
    """A deviance at its minimum, with half its Hessian."""

    theta: Array
    deviance: float
    information: Array


class NoOptimum(Exception):
    """Why the search ended, and the last direction that it took."""

    def __init__(
        self, reason: Literal["start", "unbounded", "boundary", "slow", "flat"], direction: Array
    ) -> None:
        self.reason, self.direction = reason, direction


Trial = tuple[Array, Information | None]
Descent = Generator[Trial, Evaluation, Optimum]


def minimize(
    objective: Objective,
    start: Array,
    *,
    directions: Array | None = None,
    information: Array | None = None,
    tolerance: float = TOLERANCE,
    most_steps: int = MAX_STEPS,
) -> Optimum:
    """Minimize over start + span(directions), or over all values.

    `information` is an approximation that serves for the first step. The one returned was
    evaluated within `tolerance` of the optimum.
    """
    search = descend(objective, start, directions, information, tolerance, most_steps)
    return run_alone(search, lambda trial: objective.evaluate(*trial))


def descend(
    objective: Shape,
    start: Array,
    directions: Array | None = None,
    information: Array | None = None,
    tolerance: float = TOLERANCE,
    most_steps: int = MAX_STEPS,
    first: Evaluation | None = None,
) -> Descent:
    """The same as a search that asks for each pass, but for the `first` if that has been made."""
    theta, step = start, np.zeros_like(start)
    here = first or (yield theta, "observed" if information is None else None)
    if not _is_finite(here):
        raise NoOptimum("start", step)
    scale, reach = abs(here.deviance), 8.0
    previous, idle, blocked = math.inf, 0, 0
    for _ in range(most_steps):
        fresh = here.information is not None or objective.is_quadratic
        if here.information is not None:
            information = here.information
        assert information is not None
        newton = newton_step(information, here.score, directions)
        if newton is None:
            expected = (yield theta, "expected").information
            assert expected is not None
            newton = newton_step(expected, here.score, directions)
        if newton is None:
            raise NoOptimum("boundary" if blocked else "unbounded", step)
        step, size = newton, objective.movement(newton)
        gain = float(here.score @ step)
        at_rounding_error = previous / 2 < size < _SAFE_MOVEMENT / 10
        # On a quadratic a step is exact, and only a long one needs its rounding error removed.
        lands = objective.is_quadratic and size < 10 and gain < here.deviance / 10
        if fresh and (size <= tolerance or at_rounding_error or lands):
            return Optimum(theta + step, here.deviance - gain, information)
        # Steps that stay long while gaining nothing are heading for infinity.
        idle = idle + 1 if gain < 1e-11 * scale and size > max(previous / 2, 1e-3) else 0
        if idle == 3:
            raise NoOptimum("unbounded", step)
        previous = size if fresh else math.inf

        # A near-enough Hessian is used once more, unless the next pass should be the last.
        reuse = objective.is_quadratic or (fresh and math.sqrt(tolerance) * 3 < size < 0.05)
        # A rare category can overshoot far without spoiling the total deviance.
        fraction = 1.0 if objective.is_quadratic or size <= reach else reach / size
        reach *= 1 if fraction == 1 else 4
        left_range = False
        for _ in range(_MAX_HALVINGS):
            there = yield theta + fraction * step, None if reuse else "observed"
            left_range = left_range or not _is_finite(there)
            no_worse = there.deviance <= here.deviance + 1e-11 * scale
            if _is_finite(there) and (no_worse or size < _SAFE_MOVEMENT):
                break
            fraction /= 2
        else:
            raise NoOptimum("boundary" if left_range else "slow", step)
        blocked = blocked + 1 if left_range else 0
        if left_range and (blocked > 15 or fraction * size < tolerance / 100):
            raise NoOptimum("boundary", step)
        theta, here = theta + fraction * step, there
    raise NoOptimum("boundary" if blocked else "slow", step)


def descend_from_any(
    objective: Shape, starts: Sequence[Array], directions: Array | None = None
) -> Descent:
    """From the first start at which the model is defined."""
    for start in starts[:-1]:
        try:
            return (yield from descend(objective, start, directions))
        except NoOptimum as failure:
            if failure.reason != "start":
                raise
    return (yield from descend(objective, starts[-1], directions))


def minimize_from_any(
    objective: Objective, starts: Sequence[Array], directions: Array | None = None
) -> Optimum:
    search = descend_from_any(objective, starts, directions)
    return run_alone(search, lambda trial: objective.evaluate(*trial))


def _is_finite(evaluation: Evaluation) -> bool:
    return math.isfinite(evaluation.deviance) and bool(np.isfinite(evaluation.score).all())


def newton_step(information: Array, score: Array, directions: Array | None = None) -> Array | None:
    """None unless the information is positive definite."""
    if directions is not None:
        step = newton_step(directions.T @ information @ directions, directions.T @ score, None)
        return None if step is None else directions @ step
    if not is_positive_definite(information, _CONDITION_LIMIT):
        return None
    return np.asarray(np.linalg.solve(information, score), dtype=float)
