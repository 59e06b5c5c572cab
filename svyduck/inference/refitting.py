"""Solves one model under many sets of weights, all of them advancing in each pass."""

from collections.abc import Generator
from dataclasses import dataclass
from typing import Literal

import numpy as np

from svyduck.inference.arrays import Array, Integers

_MAX_PASSES = 60
# For the most that any replicate is off, as a share of a typical one's distance from the estimate.
# It is compared with three times the error foreseen.
TOLERANCE, LARGE_TOLERANCE = 1e-6, 3e-5
# A replicate that keeps less than this share of the information in some direction has none.
_VANISHED = 1e-8
# Relative, for a sum of a billion terms.
_ERROR_OF_SUMS = 1e-11

Wanted = tuple[Literal["equations", "slopes"], Integers, Array]
"""What to evaluate, for which replicates, and at which θ for each."""


@dataclass(frozen=True)
class Start:
    """The full sample's estimate, and each replicate's equations and slopes there."""

    theta: Array
    equations: Array
    slopes: Array
    slope_error: float = np.inf
    """How far off the slopes may be at any θ. It is finite only for linear equations."""

    @classmethod
    def of(
        cls, theta: Array, influence: Array, totals: Array, jacobians: Array, are_linear: bool
    ) -> "Start":
        error = _rounding_error(influence, jacobians) if are_linear else np.inf
        return cls(theta, totals @ influence.T, influence @ jacobians, error)


def _rounding_error(influence: Array, jacobians: Array) -> float:
    """The most that rounding leaves in influence·jacobians.

    Nearly collinear terms cancel in that product, and had cancelled as much within the Jacobians.
    """
    return _ERROR_OF_SUMS * float((np.abs(influence) @ np.abs(jacobians)).max()) ** 2


def refit_all(
    start: Start, to_coefficients: Array, chosen: Integers, tolerance: float
) -> Generator[Wanted, Array, Array]:
    """Each replicate's coefficients. Those it cannot determine are NaN.

    What it asks for is premultiplied by the full sample's inverse Jacobian, so that the slopes are
    near the identity. A replicate keeps its own Jacobian for as long as its steps shrink fast.
    """
    theta, left = start.theta, start.equations
    count, size = len(chosen), len(theta)
    thetas, inverses = np.tile(theta, (count, 1)), np.zeros((count, size, size))
    # About a replicate's distance from the full fit, but above the rounding error.
    scale = np.maximum(np.abs(left).mean(axis=0), 1e-6 * np.abs(theta) + 1e-9 * np.abs(theta).max())
    scale = np.where(scale > 0, scale, 1)
    lost = np.zeros((count, len(to_coefficients)), dtype=bool)
    last_step, last_size = np.zeros((count, size)), np.full(count, np.inf)
    first_rate = np.ones(count)
    stale, moving = np.ones(count, dtype=bool), np.arange(count)
    for passes in range(_MAX_PASSES):
        # Outside the model's range there is no Jacobian to be had, and the step is taken back.
        if len(renewed := moving[stale[moving] & np.isfinite(left).all(axis=1)]):
            jacobians = start.slopes[renewed]
            if passes:
                jacobians = yield "slopes", chosen[renewed], thetas[renewed]
            for r, matrix in zip(renewed, jacobians, strict=True):
                inverse, flat = _invert(matrix * scale / scale[:, None])
                inverses[r] = inverse * scale[:, None] / scale
                if not passes and np.isfinite(start.slope_error):
                    first_rate[r] = min(start.slope_error * np.linalg.norm(inverses[r]), 1)
                reach = to_coefficients * scale
                lost[r] = np.linalg.norm(reach @ flat, axis=1) > 1e-5 * np.linalg.norm(
                    reach, axis=1
                )
        steps = np.einsum("rij,rj->ri", inverses[moving], left)
        sizes, fresh = np.abs(steps / scale).max(axis=1), stale[moving]
        # A step that made things worse by the same Jacobian is halved instead.
        overshot = ~np.isfinite(sizes) | (
            ~fresh & (sizes > np.maximum(1.5 * last_size[moving], 1e-3))
        )
        at_rounding_error = fresh & (last_size[moving] / 2 < sizes) & (sizes < 1e-3)
        back, on = moving[overshot], moving[~overshot]
        last_step[back] /= 2
        thetas[back] -= last_step[back]
        thetas[on] += steps[~overshot]
        # With steps shrinking at a steady rate, the next one can be foreseen.
        is_first = np.isinf(last_size[moving])
        foreseen = sizes * np.where(is_first, first_rate[moving], sizes / last_size[moving])
        stale[back] = ~np.isfinite(sizes[overshot])
        stale[on] = sizes[~overshot] > 0.2 * last_size[on]
        last_step[on], last_size[on] = steps[~overshot], sizes[~overshot]
        moving = moving[~((np.minimum(sizes, 3 * foreseen) < tolerance) | at_rounding_error)]
        if not len(moving):
            break
        left = yield "equations", chosen[moving], thetas[moving]
    lost[moving] = True
    return np.where(lost, np.nan, thetas @ to_coefficients.T)


def _invert(matrix: Array) -> tuple[Array, Array]:
    """The inverse where there is information, and the directions in which there is none.

    Those arise when a replicate lacks a category or is separated. The rest still converges.
    """
    if not np.isfinite(matrix).all():
        return np.zeros_like(matrix), np.eye(len(matrix))
    rank = int((np.abs(np.linalg.eigvals(matrix)) > _VANISHED).sum())
    left, values, right = np.linalg.svd(matrix)
    return right[:rank].T @ (left[:, :rank] / values[:rank]).T, np.asarray(right[rank:].T)
