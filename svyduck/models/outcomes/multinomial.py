"""Baseline-category logits: ln(pₖ/p₀) = x'bₖ for each category k but the reference."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from svyduck.analysis.categories import Categories
from svyduck.errors import ExpressionError, listing
from svyduck.expressions.quoting import balanced_sum
from svyduck.inference.arrays import Array
from svyduck.models.coding import MAX_COEFFICIENTS, ModelColumn
from svyduck.models.likelihood import LinearPredictor, RowTerms
from svyduck.models.matrix import ModelMatrix
from svyduck.models.model_rows import ModelRows
from svyduck.models.outcomes.categorical import FAR, CategoricalResponse
from svyduck.models.response import Means, Observed, Parameterization, Prediction


@dataclass(frozen=True)
class Multinomial(CategoricalResponse):
    """`reference` is as the user gave it, and `base` its place."""

    reference: str | float | bool | None
    base: int = 0
    most_categories = 30

    @property
    def name(self) -> str:
        return f"multinomial, against {self.names[self.base]}"

    @property
    def kind(self) -> str:
        return "a multinomial model"

    @property
    def ratio_name(self) -> str:
        return "Relative risk ratios"

    @property
    def _others(self) -> list[int]:
        return [k for k in range(len(self.names)) if k != self.base]

    def row_terms(self) -> RowTerms:
        others, terms = self._others, {}
        chosen = {k: f"CAST({self.factor.column} = {k + 1} AS DOUBLE)" for k in others}
        own = balanced_sum([f"{chosen[k]} * eta{k}" for k in others])
        terms["deviance"] = f"2 * (top + ln(odds) - ({own}))"
        terms |= {f"score{k}": f"{chosen[k]} - p{k}" for k in others}
        terms |= {f"bend{k}_{m}": _slope(k, m) for k in others for m in others if k <= m}
        bends = [[f"bend{min(k, m)}_{max(k, m)}" for m in others] for k in others]
        scores = [f"score{k}" for k in others]
        return RowTerms.observed([*self._probabilities(), terms], scores, bends)

    def columns(self, of_terms: list[ModelColumn]) -> list[ModelColumn]:
        if (count := len(of_terms) * len(self._others)) > MAX_COEFFICIENTS:
            raise ExpressionError(
                f"Over all its outcomes the model has {count:,} coefficients, but the limit is "
                f"{MAX_COEFFICIENTS:,}. Group some categories, or drop a term."
            )
        return [replace(column, outcome=k) for k in self._others for column in of_terms]

    def check(self, observed: Observed) -> None:
        super().check(observed)
        if not observed.shares[self.base]:
            raise ExpressionError(
                f"No row has the reference {self.names[self.base]!r}. Choose another reference."
            )

    def parameterize(
        self, matrix: ModelMatrix, observed: Observed, constant: Array, guesses: Sequence[Array]
    ) -> Parameterization:
        """An outcome that a group lacks has no parameters there, and no probability."""
        basis, shares = matrix.basis, observed.shares[self._others]
        chosen = np.eye(len(shares))[:, shares > 0]
        predictors = []
        for k, row in zip(self._others, chosen, strict=True):
            eta = LinearPredictor.of_terms(f"eta{k}", matrix, np.kron(row, basis.to_vector))
            predictors.append(eta if row.any() else replace(eta, fixed=-FAR * matrix.one))
        logits = np.log(shares[shares > 0] / observed.shares[self.base])
        return Parameterization(
            predictors,
            np.outer(shares > 0, basis.kept).ravel(),
            np.kron(np.eye(len(logits)), basis.to_coefficients).astype(float),
            np.tile(basis.spreads, len(logits)),
            [np.outer(logits, constant).ravel()],
        )

    def means(self, parameters: Parameterization) -> Means:
        others, predictors, predictions = self._others, parameters.predictors, []
        mean_rate = balanced_sum([f"p{k} * eta{k}_rate" for k in others])
        rates = {k: f"(eta{k}_rate - mean_rate)" for k in others} | {self.base: "(-mean_rate)"}
        for k in range(len(self.names)):
            slopes = {f"eta{m}": _slope(k, m) for m in others}
            bends = {
                f"eta{m}": f"{_slope(k, m)} * {rates[k]} - p{k} * p{m} * {rates[m]}" for m in others
            }
            predictions.append(Prediction(f"p{k}", slopes, bends))
        valid = f"isfinite({balanced_sum([predictor.name for predictor in predictors])})"
        rate_layers = [{"mean_rate": mean_rate}]
        return Means(
            predictors, self._probabilities(), predictions, self.outcomes, rate_layers, valid
        )

    def link_means(self, parameters: Parameterization) -> Means:
        assert self.outcomes is not None
        logits = [Prediction(eta.name, {eta.name: "1"}) for eta in parameters.predictors]
        return Means(parameters.predictors, [], logits, self.outcomes[self._others])

    def _probabilities(self) -> list[dict[str, str]]:
        """The largest logit is taken out first, so that nothing overflows."""
        logits = {k: f"eta{k}" for k in self._others} | {self.base: "0e0"}
        return [
            {"top": f"greatest({', '.join(logits.values())})"},
            {f"odds{k}": f"exp({logit} - top)" for k, logit in logits.items()},
            {"odds": balanced_sum([f"odds{k}" for k in logits])},
            {f"p{k}": f"odds{k} / odds" for k in logits},
        ]

    def _checked(self, data: ModelRows, text: str, categories: Categories) -> Self:
        if data.terms.offsets:
            raise ExpressionError("A multinomial model takes no offset. Make it a term instead.")
        base = 0 if self.reference is None else categories.find(self.reference)
        if base is None:
            raise ExpressionError(
                f"reference={self.reference!r} is not a category of {text!r} in the rows used. "
                f"Choose from {listing(self.names)}."
            )
        return replace(self, base=base)


def _slope(k: int, m: int) -> str:
    """Of one probability, in a logit."""
    return f"p{k} * (1 - p{k})" if k == m else f"(-p{k} * p{m})"
