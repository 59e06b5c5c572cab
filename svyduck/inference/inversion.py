"""Finds where a test begins to reject, going outwards from an estimate."""

from collections.abc import Callable

UNBOUNDED = "unbounded"
EDGE = "reaches the edge of where the model can be fitted"
_FARTHEST = 1e7


Statistic = Callable[[float], float | None]


def accepted_range(below: Statistic, above: Statistic) -> list[float | str]:
    """How far the accepted values reach on each side, or why there is no limit."""
    sides = [below, above]
    rejections = [_first_rejection(side) for side in sides]
    # As in Fieller's interval, values may be accepted again beyond a gap. A limit at the gap
    # would then claim a sign that the data do not show.
    for k, side in enumerate(sides):
        if rejections[1 - k] == UNBOUNDED and not isinstance(rejections[k], str):
            far = side(_FARTHEST)
            rejections[k] = UNBOUNDED if far is not None and far < 1 else rejections[k]
    return rejections


def _first_rejection(statistic: Statistic) -> float | str:
    """The distance d at which statistic(d) first reaches 1, or why there is none.

    Distances are in units of the Wald limit, so the statistic starts at 0 and is about d.
    It is None where the model cannot be fitted.
    """
    low, at_low, high, wall = 0.0, 0.0, 1.0, None
    while (at_high := statistic(high)) is None or at_high < 1:
        if at_high is None:
            wall = high
        else:
            low, at_low = high, at_high
        if wall is not None:
            if low > 4:  # so far out, it is rounding error that stops the fit
                return f"{UNBOUNDED}, as far as the model can be fitted"
            if wall - low < 1e-3 * max(wall, 1):
                return EDGE
            high = (low + wall) / 2
        elif high > _FARTHEST:
            return UNBOUNDED
        else:
            # Short strides at first, so that a narrow region of rejection is not stepped over.
            high *= 8 if high > 16 else min(1.5, 0.02 + 1 / max(at_low, 0.1))

    # The secant method, kept inside the bracket.
    (x0, f0), (x1, f1) = (low, at_low), (high, at_high)
    for _ in range(60):
        x = x1 + (1 - f1) * (x1 - x0) / (f1 - f0) if f1 != f0 else low
        x = x if low < x < high else (low + high) / 2
        if abs(f1 - 1) < 1e-8 or high - low < 1e-9 * high:
            break
        if (value := statistic(x)) is None:
            return EDGE
        low, high = (x, high) if value < 1 else (low, x)
        (x0, f0), (x1, f1) = (x1, f1), (x, value)
    return x1
