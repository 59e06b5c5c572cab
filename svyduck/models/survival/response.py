"""Cox's model as a kind of regression. Its baseline hazards take the place of an intercept."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, Self, get_args

import numpy as np

from svyduck.errors import ExpressionError, check_choice
from svyduck.inference.arrays import Array, Mask, ordered_root
from svyduck.inference.newton import Descent, NoOptimum, Optimum, descend, descend_from_any
from svyduck.models.coding import ModelColumn
from svyduck.models.likelihood import Likelihood, LinearPredictor, RowTerms
from svyduck.models.matrix import ModelMatrix
from svyduck.models.model_rows import ModelRows
from svyduck.models.response import Concluded, Means, Observed, Parameterization, ResponseModel
from svyduck.models.survival.partial_likelihood import RISK, PartialLikelihood
from svyduck.models.survival.risk_sets import Ties
from svyduck.models.survival.variables import SurvivalRows

TieRule = Literal["efron", "breslow"]
# Every risk set has a mean for each, and the Hessian multiplies them in pairs.
MAX_COEFFICIENTS = 300
NO_CONTRAST = "constant within each risk set, or collinear there with earlier terms"


@dataclass(frozen=True)
class ProportionalHazards(ResponseModel):
    """The hazard is λ₀(t)·exp(x'b), with a λ₀ for each stratum."""

    rule: TieRule
    ties: Ties | None = None
    mean_weight: float = 1.0
    event_share: float = 1.0

    def __post_init__(self) -> None:
        check_choice("ties", self.rule, get_args(TieRule))

    @property
    def name(self) -> str:
        return f"Cox, {self.rule.capitalize()} ties"

    @property
    def kind(self) -> str:
        return "a Cox model"

    @property
    def ratio_name(self) -> str:
        return "Hazard ratios"

    @property
    def when_unbounded(self) -> str:
        return "those who fail always have the highest value among those at risk, or the lowest"

    @property
    def out_of_range(self) -> str:
        return "the risks overflow, as when an estimate is infinite. Remove the term, or cap it."

    def given(self, data: ModelRows, text: str) -> Self:
        assert isinstance(data, SurvivalRows)
        if (count := len(data.columns()) - 1) > MAX_COEFFICIENTS:
            raise ExpressionError(
                f"A Cox model may have {MAX_COEFFICIENTS} coefficients, and this has {count:,}. "
                "Put a variable with many categories in strata(...)."
            )
        ties = Ties(self.rule == "efron", data.clock.has_start, data.slots, not data.keys)
        mean_weight = data.total_weight / data.n
        return replace(self, ties=ties, mean_weight=mean_weight, event_share=data.response.mean)

    def check(self, observed: Observed) -> None:
        if not observed.values.high:
            raise ExpressionError("There are no events in the rows used.")

    def row_terms(self) -> RowTerms:
        return RISK

    def likelihood(
        self, matrix: ModelMatrix, parameters: Parameterization, row: RowTerms, row_count: int
    ) -> Likelihood:
        assert self.ties is not None
        layers, predictors = matrix.expansion.layers, parameters.predictors
        return PartialLikelihood(layers, predictors, row, row_count, self.ties, self.mean_weight)

    def columns(self, of_terms: list[ModelColumn]) -> list[ModelColumn]:
        return of_terms[1:]

    def parameterize(
        self, matrix: ModelMatrix, observed: Observed, constant: Array, guesses: Sequence[Array]
    ) -> Parameterization:
        """The basis begins with the constant, so its other columns are centred."""
        basis = matrix.basis
        if not basis.kept[1:].any():
            raise _nothing_varies()
        eta = LinearPredictor.of_terms("eta", matrix, basis.to_vector[:, 1:])
        start = np.zeros(len(constant) - 1)
        return Parameterization(
            [eta], basis.kept[1:], basis.to_coefficients[1:, 1:], basis.spreads[1:], [start]
        )

    def search(self, likelihood: Likelihood, starts: Sequence[Array]) -> Descent:
        """Only in the directions that tell those at risk apart, which strata may make fewer."""
        at_null = yield starts[-1], "observed"
        assert at_null.information is not None
        free = self._informed(at_null.information)
        if not free.any():
            raise NoOptimum("flat", np.ones(len(free)))
        directions = None if free.all() else np.eye(len(free))[:, free]
        if starts[1:]:
            return (yield from descend_from_any(likelihood, starts, directions))
        return (yield from descend(likelihood, starts[0], directions, first=at_null))

    def concluded(self, parameters: Parameterization, optimum: Optimum) -> Concluded:
        free = self._informed(optimum.information)
        if free.all():
            return Concluded(self, parameters, optimum)
        # The same fit, moved along the flat directions until the dropped coefficients are zero.
        within = np.linalg.svd(parameters.to_coefficients[~free])[2][(~free).sum() :].T
        information = within.T @ optimum.information @ within
        theta = np.linalg.solve(information, within.T @ optimum.information @ optimum.theta)
        dropped, kept = np.flatnonzero(parameters.kept)[~free], parameters.kept.copy()
        kept[dropped] = False
        [eta] = parameters.predictors
        fewer = Parameterization(
            [replace(eta, to_vector=eta.to_vector @ within)],
            kept,
            parameters.to_coefficients[free] @ within,
            parameters.spreads[free],
            [np.zeros(len(theta))],
            dict.fromkeys(dropped.tolist(), NO_CONTRAST),
        )
        return Concluded(self, fewer, Optimum(theta.astype(float), optimum.deviance, information))

    def means(self, parameters: Parameterization) -> Means:
        raise NotImplementedError("A Cox model predicts no mean.")

    def _informed(self, information: Array) -> Mask:
        """A column of variance 1 has about the share of events as its information."""
        if not np.isfinite(information).all():
            return np.ones(len(information), dtype=bool)
        least = 1e-10 * abs(self.event_share)
        has_any = np.diag(information) > least
        pivots = np.diag(ordered_root(information * np.outer(has_any, has_any), 1e-9))
        return np.asarray(pivots**2 > least)


def _nothing_varies() -> ExpressionError:
    return ExpressionError("No term varies in the rows used: nothing can be estimated.")
