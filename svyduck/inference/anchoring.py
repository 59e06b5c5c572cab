"""Minimizes a deviance in few passes over its rows, with a subsample doing the work between them.

A pass gives the deviance's value, slope and curvature at one point. The subsample supplies only
what those leave out, which is how the curvature changes. So its error is a small share of a term
that is itself small.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from svyduck.inference.arrays import Array
from svyduck.inference.newton import (
    Evaluation,
    Information,
    NoOptimum,
    Objective,
    Optimum,
    minimize,
    newton_step,
)
from svyduck.inference.warm_start import Evaluated, WarmStart

_MOST_PASSES = 5
# Each point adds its own layers to the statement, and the engine limits their depth.
_MOST_SHARING = 12
# The relative errors that are aimed at. That of standard errors is a quarter of what the manual
# states, since its estimate can fall short by about that much.
_IN_ERRORS, _IN_RISE = 2.5e-6, 1e-5
# A step that moves no row's prediction further changes the Hessian too little to need carrying.
_NEGLIGIBLE_MOVEMENT = 5e-6
# The last step may move no row's prediction further, which bounds its own error by the square.
_LAST_MOVEMENT = 3e-3
# An evaluation of the subsample stands for one at a point that moves no row's prediction further.
_LARGEST_SHIFT = 0.02


class Anchored:
    """The subsample's deviance, plus the quadratic that makes it agree with `whole` at `anchor`."""

    is_quadratic = False

    def __init__(self, subsample: Objective, anchor: Array, whole: Evaluation, near: Evaluated):
        """`near` is the subsample's, at or near the anchor. Both have their information.

        Only the subsample's changes are used, and from a point nearby they are nearly the same.
        """
        part = near.evaluation
        assert whole.information is not None and part.information is not None
        self._subsample, self._anchor, self._whole = subsample, anchor, whole
        self._level, self._slope = whole.deviance - part.deviance, whole.score - part.score
        self._curvature = whole.information - part.information
        self._shift = near.theta - anchor
        self.last = near
        """The subsample's last evaluation with the observed information."""

    def evaluate(self, theta: Array, information: Information | None) -> Evaluation:
        away = theta - self._anchor
        if not away.any():
            return self._whole
        part = self._subsample.evaluate(theta + self._shift, information)
        if information == "observed":
            self.last = Evaluated(theta + self._shift, part)
        bend = self._curvature @ away
        return Evaluation(
            part.deviance + self._level - float((2 * self._slope - bend) @ away),
            part.score + self._slope - bend,
            None if part.information is None else part.information + self._curvature,
        )

    def movement(self, step: Array) -> float:
        return self._subsample.movement(step)


@dataclass(frozen=True)
class Approach:
    """Where the passes have led. Without an `optimum`, plain Newton steps must go on from there."""

    theta: Array
    optimum: Optimum | None = None


@dataclass(frozen=True)
class _Carry:
    """A Hessian as a pass found it, and as the subsample carried it over a step of some size."""

    found: Array
    carried: Array
    size: float
    sampled: Array
    """The subsample's own Hessian before the step."""

    def error_after(self, earlier: "_Carry") -> float:
        """Roughly, the relative error that it leaves in the standard error of any contrast.

        This pass showed how far off the earlier carry was. The error shrinks with the step, or with
        the change that is carried, so the slower of the two is assumed. That carry may have been
        lucky, so the change is also taken to be at least as far off as the subsample's Hessian is.
        """
        missed = _largest_share(earlier.carried - self.found, self.found)
        before = _largest_share(earlier.carried - earlier.found, self.found)
        now = _largest_share(self.carried - self.found, self.found)
        shrinkage = max(self.size / earlier.size, now / before if before else 1)
        return max(missed * shrinkage, now * _largest_share(self.sampled - self.found, self.found))


def approach(
    whole: Objective, slopes: Objective, subsample: Objective, start: WarmStart, own_error: float
) -> Approach:
    """The first pass is of `slopes`, which is `whole` but need not sum the deviance itself.

    If a pass itself leaves standard errors with a relative `own_error`, no less is aimed at.
    """
    theta, near, best = start.theta, start.near, Approach(start.theta)
    allowed, least_gain, earlier = max(_IN_ERRORS, own_error), np.inf, None
    for _ in range(_MOST_PASSES):
        here = (whole if earlier else slopes).evaluate(theta, "observed")
        assert here.information is not None
        step = newton_step(here.information, here.score) if np.isfinite(here.deviance) else None
        # What a step would gain falls as the minimum nears, and soars after an overshoot.
        if step is None or not (gain := float(here.score @ step)) < least_gain:
            break
        best, least_gain, size = Approach(theta), gain, whole.movement(step)
        if size < _NEGLIGIBLE_MOVEMENT:
            optimum = Optimum(theta + step, here.deviance - gain, here.information)
            return Approach(theta, optimum if earlier else None)  # the first has no deviance
        if near is None or whole.movement(near.theta - theta) > _LARGEST_SHIFT:
            near = Evaluated(theta, subsample.evaluate(theta, "observed"))
        level = here if earlier else replace(here, deviance=near.evaluation.deviance)
        anchored = Anchored(subsample, theta, level, near)
        try:
            ahead = minimize(anchored, theta, tolerance=min(size / 10, 0.1), most_steps=6)
        except NoOptimum:
            break
        carry = _Carry(
            here.information, ahead.information, size, np.asarray(near.evaluation.information)
        )
        if earlier and size < _LAST_MOVEMENT and carry.error_after(earlier) < allowed:
            return Approach(theta, ahead)
        theta, near, earlier = ahead.theta, anchored.last, carry
    return best


def restricted_approaches(
    evaluate_each: Callable[[Sequence[Array]], list[Evaluation]],
    anchored: Anchored,
    best: Optimum,
    searches: Sequence[tuple[Array, Array]],
) -> list[Approach]:
    """The same within each start + span(directions), in passes that they share.

    `anchored` is at the unrestricted `best`. Only the rise in deviance has to be right, and the
    Newton decrement corrects it.
    """
    reached, near = [Approach(start) for start, _ in searches], {}
    for k, (start, directions) in enumerate(searches):
        with suppress(NoOptimum):
            near[k] = minimize(anchored, start, directions=directions, tolerance=0.3, most_steps=12)
    waiting = [(k, optimum.theta, 0) for k, optimum in near.items()]
    while waiting:
        batch, waiting = waiting[:_MOST_SHARING], waiting[_MOST_SHARING:]
        evaluations = evaluate_each([theta for _, theta, _ in batch])
        for (k, theta, passes), here in zip(batch, evaluations, strict=True):
            step = newton_step(near[k].information, here.score, searches[k][1])
            if step is None or not np.isfinite([here.deviance, *step]).all():
                continue
            gain, rise = float(here.score @ step), here.deviance - best.deviance
            # The decrement is as good as the carried Hessian, and a tenth of that may be wrong.
            if gain / 10 <= _IN_RISE * rise + 1e-15 * abs(here.deviance):
                optimum = Optimum(theta + step, here.deviance - gain, near[k].information)
                reached[k] = Approach(theta, optimum)
            elif passes < _MOST_PASSES:
                waiting.append((k, theta + step, passes + 1))
    return reached


def _largest_share(change: Array, information: Array) -> float:
    """The most that it changes the information in any direction, relatively."""
    lower = np.linalg.cholesky(information)
    whitened = np.linalg.solve(lower, np.linalg.solve(lower, change).T)
    return float(np.abs(np.linalg.eigvalsh(whitened)).max())
