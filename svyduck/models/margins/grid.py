"""Where a curve is drawn, and what it is measured from, if the user does not say."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from svyduck.analysis.base import Analysis, Origin
from svyduck.analysis.needs import Needs
from svyduck.analysis.reading import Reading
from svyduck.estimators.quantile_search import search_in
from svyduck.inference.arrays import Array
from svyduck.models.base import Model
from svyduck.models.margins.lineage import Lineage
from svyduck.models.margins.questions import number_of
from svyduck.models.margins.variables import ModelInputs

_POINTS = 50
_LEVELS = np.array([0.01, 0.5, 0.99])


@dataclass(frozen=True)
class Grid:
    """Some weighted quantiles of a number, in a fit's rows."""

    low: float
    median: float
    high: float

    def points(self, reference: float) -> list[float]:
        """The reference is among them, so that the band closes there."""
        inside = [reference] if self.low < reference < self.high else []
        return sorted({*np.linspace(self.low, self.high, _POINTS).tolist(), *map(float, inside)})


@dataclass(frozen=True)
class FindGrid(Analysis[Array, Grid]):
    """For the variable `x`."""

    model: Model
    x: str

    def __post_init__(self) -> None:
        self.model.formula("curve", "link")

    def ask(self, needs: Needs) -> Callable[[Reading], Array]:
        matrix = self.model.formula("curve", "link").matrix
        self.model.ask_again(needs, "curve")
        number = number_of(ModelInputs(matrix, Lineage(needs.dataset)), self.x)
        names = {"own_group": "0", "y0": needs.column(number.variable.as_number("predictor"))}
        series = np.zeros(len(_LEVELS), dtype=np.int64)
        return lambda reading: search_in(reading.sample, names, 1, "step").quantiles(
            series, _LEVELS
        )

    def result(self, numbers: Array, origin: Origin) -> Grid:
        return Grid(*numbers.tolist())
