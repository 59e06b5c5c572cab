"""Damped Newton's method for a system of equations whose Jacobian need not be symmetric."""

from collections.abc import Callable, Generator
from dataclasses import dataclass
from typing import Literal

import numpy as np

from svyduck.inference.arrays import Array
from svyduck.inference.lockstep import run_alone

MAX_STEPS = 200
# Beyond this, the inverse Jacobian would have too few correct digits for a standard error.
CONDITION_LIMIT = 1e11


@dataclass(frozen=True)
class System:
    """Equations at one point: their values, the size of their terms, and minus their derivative."""

    values: Array
    sizes: Array
    jacobian: Array

    @property
    def is_finite(self) -> bool:
        return all(np.isfinite(part).all() for part in (self.values, self.sizes, self.jacobian))


class NoSolution(Exception):
    """Why a search ended, where, and how much each parameter is to blame."""

    def __init__(
        self, reason: Literal["start", "singular", "slow"], theta: Array, blame: Array
    ) -> None:
        """`blame` is greatest for the parameters that are most at fault."""
        self.reason, self.theta, self.blame = reason, theta, blame


def find_root(
    evaluate: Callable[[Array], System], start: Array, tolerance: float = 1e-8
) -> tuple[Array, System]:
    """The root, and the system within `tolerance` of it."""
    return run_alone(seek_root(start, tolerance), evaluate)


def seek_root(
    start: Array, tolerance: float = 1e-8
) -> Generator[Array, System, tuple[Array, System]]:
    """The same as a search that asks for each pass."""
    theta, previous = start, np.inf
    here = yield start
    if not here.is_finite:
        raise NoSolution("start", theta, (~np.isfinite(here.jacobian)).sum(axis=0, dtype=float))
    for _ in range(MAX_STEPS):
        newton = _Newton(here, theta)
        step = newton.step(here.values)
        relative = np.abs(step) / (np.abs(theta) + newton.units)
        size = relative.max(initial=0)
        if size <= tolerance or previous / 2 < size < 1e-6:  # the second is rounding error
            if newton.null_direction is not None:
                raise NoSolution("singular", theta, newton.null_direction)
            return theta + step, here
        previous, length = size, np.linalg.norm(step / newton.units)
        for halving in range(40):
            fraction = 0.5**halving
            there = yield theta + fraction * step
            # Progress is a shorter Newton step by the same Jacobian, which no scaling can distort.
            if there.is_finite:
                left = np.linalg.norm(newton.step(there.values) / newton.units)
                if left <= (1 - fraction / 4) * length or size < 1e-6:
                    break
        else:
            break
        theta, here = theta + fraction * step, there
    if newton.null_direction is not None:
        raise NoSolution("singular", theta, newton.null_direction)
    raise NoSolution("slow", theta, relative)


class _Newton:
    """The Jacobian, balanced by row and column. Where it is singular, steps are the shortest."""

    def __init__(self, system: System, theta: Array) -> None:
        jacobian = system.jacobian
        rows = np.maximum(system.sizes, 1e-6 * np.abs(jacobian) @ np.abs(theta))
        rows[rows == 0] = 1
        columns = np.linalg.norm(jacobian / rows[:, None], axis=0)
        self.units = 1 / np.where(columns > 0, columns, 1)
        """How far each parameter must move to shift the equations by the size of their terms."""
        self._rows, self._columns = rows, self.units
        for _ in range(8):
            scaled = jacobian / self._rows[:, None] * self._columns
            self._rows = self._rows * np.sqrt(_lengths(scaled, 1))
            self._columns = self._columns / np.sqrt(_lengths(scaled, 0))
        left, values, right = np.linalg.svd(jacobian / self._rows[:, None] * self._columns)
        rank = int((values * CONDITION_LIMIT > values.max(initial=0)).sum())
        self._inverse = right[:rank].T @ (left[:, :rank] / values[:rank]).T
        self.null_direction = np.linalg.norm(right[rank:], axis=0) if rank < len(theta) else None

    def step(self, values: Array) -> Array:
        return np.asarray(self._columns * (self._inverse @ (values / self._rows)))


def _lengths(matrix: Array, axis: int) -> Array:
    lengths = np.abs(matrix).max(axis=axis, initial=0)
    return np.where(lengths > 0, lengths, 1)
