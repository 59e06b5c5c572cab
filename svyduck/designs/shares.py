"""The covariance of many shares as J·Cov(totals)·J'.

A small unit has few of a table's totals, but their common divisor puts it in every share. So the
totals' covariance is much the quicker to sum, though it may keep fewer digits.
"""

from collections.abc import Callable

import numpy as np

from svyduck.designs.covariance import LEAST_SHARE_KEPT, MANY_PAIRS
from svyduck.inference.arrays import Array, symmetric
from svyduck.inference.jacobian import Jacobian

_TOTALS_PER_STATISTIC = 1.5

OfTotals = Callable[[Jacobian], tuple[Array, Array]]
"""Some totals' covariance, and for each a size that its rounding errors scale with."""


def from_totals(jacobian: Jacobian, unit_count: int, of_totals: OfTotals) -> Array | None:
    """None if that would be no quicker, or would keep too few digits."""
    if unit_count * jacobian.height**2 < MANY_PAIRS:
        return None
    slopes, totals = jacobian.factored()
    if not 0 < totals.height <= _TOTALS_PER_STATISTIC * jacobian.height:
        return None
    inner, sizes = of_totals(totals)
    covariance = symmetric(slopes @ (slopes @ inner).T)
    is_trusted = np.diag(covariance) >= LEAST_SHARE_KEPT * (abs(slopes) @ sizes) ** 2
    return covariance if is_trusted.all() else None
