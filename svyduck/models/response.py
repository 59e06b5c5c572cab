"""The seam for a kind of regression: how a row's response depends on its linear predictors."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

import polars as pl

from svyduck.designs.equations import Equations
from svyduck.designs.request import Passes
from svyduck.inference.arrays import Array, Mask
from svyduck.inference.newton import Descent, Optimum, descend_from_any
from svyduck.models.coding import ModelColumn
from svyduck.models.likelihood import Likelihood, LinearPredictor, RowTerms
from svyduck.models.matrix import ModelMatrix
from svyduck.models.model_rows import ModelRows
from svyduck.models.ranges import ValueRange


@dataclass(frozen=True)
class Observed:
    """What is known of the response before fitting, in all the rows or in one group."""

    text: str
    values: ValueRange
    offset: ValueRange | None
    shares: Array
    """Of its categories, if it has those."""


@dataclass(frozen=True)
class Parameterization:
    """What θ is: the way from it to the predictors, and to the coefficients that are reported."""

    predictors: list[LinearPredictor]
    kept: Mask
    """The reported coefficients that can be estimated."""
    to_coefficients: Array
    spreads: Array
    """For each of those, roughly how far a change of 1 moves a prediction."""
    starts: list[Array]
    """Best first. The later ones are more likely to give valid means."""
    notes: Mapping[int, str] = field(default_factory=dict)
    """By place, on any that are not kept for some other reason than collinearity."""


@dataclass(frozen=True)
class Concluded:
    """A fit in the parameters that its tests and replicates are to use."""

    response: "ResponseModel"
    parameters: Parameterization
    optimum: Optimum

    def likelihood(self, before: Likelihood) -> Likelihood:
        return replace(before, predictors=self.parameters.predictors, row=self.response.row_terms())


@dataclass(frozen=True)
class Prediction:
    """SQL for one prediction in a row, and for its derivatives in the predictors, by name."""

    value: str
    slopes: dict[str, str]
    rate_slopes: dict[str, str] = field(default_factory=dict)
    """The derivatives of its rate of change, with each predictor's own rate held fixed.

    That rate is the column {name}_rate, and it is 0 unless the predictor `uses_terms`.
    """


@dataclass(frozen=True)
class Means:
    """A model's predictions. The `layers` follow the predictors, and `rate_layers` their rates."""

    predictors: list[LinearPredictor]
    layers: list[dict[str, str]]
    predictions: list[Prediction]
    outcomes: pl.Series | None = None
    """What each is the prediction of, if there are several."""
    rate_layers: list[dict[str, str]] = field(default_factory=list)
    valid: str = "TRUE"


class ResponseModel(ABC):
    """A row's log-likelihood, and what its parameters mean."""

    is_category = False
    """Whether the response is read as codes."""
    outcomes: pl.Series | None = None
    """Its categories, once they are known."""
    passes: ClassVar[Passes] = "many"
    """How often a fit usually reads many rows."""

    @property
    @abstractmethod
    def name(self) -> str:
        """For a title."""

    @property
    @abstractmethod
    def kind(self) -> str:
        """For a refusal."""

    @property
    def ratio_name(self) -> str | None:
        return None

    @property
    def has_dispersion(self) -> bool:
        """Whether the deviance is to be divided by its own mean."""
        return False

    @property
    def is_linear(self) -> bool:
        """Whether it is least squares."""
        return False

    @property
    def is_linear_in_response(self) -> bool:
        """Whether its equations are."""
        return False

    @property
    def is_binary(self) -> bool:
        return False

    @property
    def nuisance(self) -> tuple[str, ...]:
        """As in Model."""
        return ()

    @property
    def out_of_range(self) -> str:
        """What goes wrong beyond the edge of where it is defined, and what to do."""
        return "the model is not defined. Merge rare categories, or use fewer terms."

    @property
    def when_unbounded(self) -> str:
        """What sends a coefficient to infinity."""
        return "the response is predicted perfectly in some rows"

    def given(self, data: ModelRows, text: str) -> Self:
        """With what it must know of the response's categories."""
        return self

    @abstractmethod
    def check(self, observed: Observed) -> None:
        """Raises if no such model can be fitted to this response."""

    @abstractmethod
    def row_terms(self) -> RowTerms: ...

    def likelihood(
        self, matrix: ModelMatrix, parameters: Parameterization, row: RowTerms, row_count: int
    ) -> Likelihood:
        return Likelihood(matrix.expansion.layers, parameters.predictors, row, row_count)

    def columns(self, of_terms: list[ModelColumn]) -> list[ModelColumn]:
        """One for each coefficient that is reported."""
        return of_terms

    def guesses(self, observed: Observed) -> list[str]:
        """SQL for values whose least-squares fits would make a good start."""
        return []

    @abstractmethod
    def parameterize(
        self, matrix: ModelMatrix, observed: Observed, constant: Array, guesses: Sequence[Array]
    ) -> Parameterization:
        """`constant` fits 1 in the matrix's basis. The fits of the `guesses` may be lacking."""

    def search(self, likelihood: Likelihood, starts: Sequence[Array]) -> Descent:
        return descend_from_any(likelihood, starts)

    def concluded(self, parameters: Parameterization, optimum: Optimum) -> Concluded:
        return Concluded(self, parameters, optimum)

    def equations(self, likelihood: Likelihood, weight: float) -> Equations:
        """Those that a replicate is to solve, where the rows have about this total weight."""
        return likelihood

    @abstractmethod
    def means(self, parameters: Parameterization) -> Means: ...

    def link_means(self, parameters: Parameterization) -> Means:
        """The same on the scale of the linear predictor."""
        eta = parameters.predictors[0]
        return Means([eta], [], [Prediction(eta.name, {eta.name: "1"})])

    def labels(self, columns: Sequence[ModelColumn]) -> pl.DataFrame:
        labels = pl.DataFrame({"term": [column.name for column in columns]})
        places = [column.outcome for column in columns if column.outcome is not None]
        if self.outcomes is None or not places:
            return labels
        return labels.insert_column(0, self.outcomes[places].alias("outcome"))
