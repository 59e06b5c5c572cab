"""What the models of a categorical response share."""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
import polars as pl

from svyduck.analysis.categories import Categories
from svyduck.designs.request import Passes
from svyduck.errors import ExpressionError, listing
from svyduck.inference.arrays import Integers
from svyduck.models.model_rows import ModelRows
from svyduck.models.response import Observed, ResponseModel
from svyduck.totals.vector import Factor

# A predictor this far out gives a probability of exactly 0 or 1, by any link.
FAR = 1e4


@dataclass(frozen=True, kw_only=True)
class CategoricalResponse(ResponseModel):
    """The fields are filled in by `given`."""

    most_categories: ClassVar[int]
    is_category = True
    passes: ClassVar[Passes] = "few"

    outcomes: pl.Series | None = None
    factor: Factor = Factor("y", 0)  # noqa: RUF009
    names: tuple[str, ...] = ()

    def given(self, data: ModelRows, text: str) -> Self:
        assert data.outcome is not None
        factor, categories = data.outcome
        if categories.count > self.most_categories:
            raise ExpressionError(
                f"The response {text!r} has {categories.count:,} categories, but the limit for "
                f"{self.kind} is {self.most_categories}. Group its values, or use glm()."
            )
        outcomes = categories.values(data.session).alias("outcome")
        known = replace(self, outcomes=outcomes, factor=factor, names=tuple(categories.labels))
        known._require_two(text, np.arange(categories.count))
        return known._checked(data, text, categories)

    def check(self, observed: Observed) -> None:
        self._require_two(observed.text, self.present(observed))
        if (observed.shares < 0).any():
            raise ExpressionError(
                f"A category of {observed.text!r} has a negative total weight. Merge it."
            )

    def present(self, observed: Observed) -> Integers:
        return np.flatnonzero(observed.shares)

    def _checked(self, data: ModelRows, text: str, categories: Categories) -> Self:
        return self

    def _require_two(self, text: str, places: Integers) -> None:
        if len(places) < 2:
            raise ExpressionError(
                f"The response {text!r} has only the category "
                f"{listing(self.names[place] for place in places)} in the rows used, so there is "
                "nothing to model. Widen the domain."
            )
