"""A large table's covariance, which waits until some of it is asked for."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from svyduck.analysis.base import Analysis, Origin
from svyduck.errors import SvyduckError
from svyduck.inference.arrays import Array, Integers
from svyduck.results.estimates import MAX_COVARIANCE_ROWS, combine, held_covariance

# Tests on a table this small will want its covariance, which is then cheaper than a second reading.
MOST_ROWS_EAGER = 100
# A larger covariance is pickled only if the files could not be read for it later.
_MOST_ROWS_PICKLED = 1_000


def with_errors(covariance: Array, se: Array) -> Array:
    """The same correlations with the reported standard errors, which differ for a quantile."""
    unscaled = np.sqrt(np.maximum(np.diag(covariance), 0))
    ratio = np.divide(se, unscaled, out=np.zeros_like(unscaled), where=unscaled > 0)
    return covariance * ratio * ratio[:, None]


@dataclass
class CovarianceOnRequest:
    """It is computed for the rows that are asked about, and the last answer is kept."""

    analysis_for: Callable[[Integers], Analysis[Array, Array]]
    origin: Origin
    se: Array
    last: tuple[Integers, Array] | None = None

    def __call__(self, rows: Integers, weights: Array | None) -> Array:
        if len(rows) < 2:
            return combine(np.diag(self.se[rows] ** 2), weights)
        last = self.last
        if last is None or not np.isin(rows, last[0]).all():
            rising = np.unique(rows)
            matrix = self.origin.follow_up(self.analysis_for(rising))
            self.last = last = rising, with_errors(matrix, self.se[rising])
        return held_covariance(last[1])(np.searchsorted(last[0], rows), weights)

    def __getstate__(self) -> dict[str, object]:
        known = np.flatnonzero(~np.isnan(self.se))
        most = _MOST_ROWS_PICKLED if self.origin.survives_pickling() else MAX_COVARIANCE_ROWS
        if len(known) <= most:
            with suppress(SvyduckError):  # whoever asks for it later is told why there is none
                self(known, None)
        return vars(self)

    def __deepcopy__(self, memo: object) -> "CovarianceOnRequest":
        return self
