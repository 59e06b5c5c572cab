"""Cumulative links: P(y ≤ k) = F(cutₖ - x'b).

A row has three predictors: x'b, and the cut points on either side of its own category.
"""

import itertools
import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import special

from svyduck.analysis.categories import Categories
from svyduck.designs.equations import Equations
from svyduck.errors import ExpressionError, check_choice
from svyduck.expressions.quoting import double, string
from svyduck.expressions.scope import Kind
from svyduck.inference.arrays import Array
from svyduck.models.coding import ModelColumn
from svyduck.models.likelihood import Likelihood, LinearPredictor, RowTerms
from svyduck.models.matrix import ModelMatrix
from svyduck.models.model_rows import ModelRows
from svyduck.models.outcomes.categorical import FAR, CategoricalResponse
from svyduck.models.outcomes.cumulative_links import DISTRIBUTIONS, at_each, log_between
from svyduck.models.outcomes.tied_cuts import TiedCuts
from svyduck.models.response import Means, Observed, Parameterization, Prediction
from svyduck.totals.vector import Block, RowVector

_QUANTILES: dict[str, Callable[[Array], Array]] = {
    "logit": special.logit,
    "probit": special.ndtri,
    "cloglog": lambda share: np.log(-np.log1p(-share)),
}


@dataclass(frozen=True)
class Ordinal(CategoricalResponse):
    """Its parameters are those of a model with an intercept, and the gaps between the cuts."""

    link: str
    most_categories = 100

    def __post_init__(self) -> None:
        check_choice("link", self.link, DISTRIBUTIONS)

    @property
    def name(self) -> str:
        return f"ordinal, {self.link} link"

    @property
    def kind(self) -> str:
        return f"an ordinal model with the {self.link} link"

    @property
    def ratio_name(self) -> str | None:
        return "Odds ratios" if self.link == "logit" else None

    def row_terms(self) -> RowTerms:
        """For ℓ = ln(F(high) - F(low)). `up` and `down` are its derivatives in those."""
        valid = "upper_cut > lower_cut"
        terms = {
            "deviance": f"CASE WHEN {valid} THEN -2 * log_p ELSE {double(math.inf)} END",
            "score": "-(up + down)",
            "eta_eta": "(up + down) * (up + down) - up * high_bend - down * low_bend",
            "eta_up": "-up * (up + down - high_bend)",
            "eta_down": "-down * (up + down - low_bend)",
            "up_up": "up * (up - high_bend)",
            "up_down": "up * down",
            "down_down": "down * (down - low_bend)",
        }
        layers = [
            {"high": "upper_cut - eta", "low": "lower_cut - eta"},
            *at_each(self.link, ["high", "low"]),
            {"log_p": log_between("low", "high")},
            {"up": "exp(high_density - log_p)", "down": "-exp(low_density - log_p)"},
            terms,
        ]
        bends = [
            ["eta_eta", "eta_up", "eta_down"],
            ["eta_up", "up_up", "up_down"],
            ["eta_down", "up_down", "down_down"],
        ]
        return RowTerms.observed(layers, ["score", "up", "down"], bends, valid)

    def columns(self, of_terms: list[ModelColumn]) -> list[ModelColumn]:
        cuts = [ModelColumn(f"cut[{a}|{b}]", (), {}) for a, b in itertools.pairwise(self.names)]
        return [*of_terms[1:], *cuts]

    def parameterize(
        self, matrix: ModelMatrix, observed: Observed, constant: Array, guesses: Sequence[Array]
    ) -> Parameterization:
        """A category that a group lacks has no width there, so its cut is the one before."""
        basis, present, size = matrix.basis, self.present(observed), len(constant)
        gaps, places = len(present) - 2, np.arange(-1, len(self.names))
        # These have a row for each cut, and for the two ends.
        steps = np.hstack([np.zeros((len(places), size)), places[:, None] >= present[1:-1]])
        fixed = FAR * np.select([places < present[0], places >= present[-1]], [-1.0, 1.0])
        steps[fixed != 0] = 0
        by_category = RowVector([Block((self.factor,))])
        predictors = [
            LinearPredictor.of_terms("eta", matrix, np.pad(basis.to_vector, ((0, 0), (0, gaps)))),
            LinearPredictor("upper_cut", by_category, steps[1:], fixed=fixed[1:]),
            LinearPredictor("lower_cut", by_category, steps[:-1], fixed=fixed[:-1]),
        ]
        intercept, *slopes = np.pad(basis.to_coefficients, ((0, 0), (0, gaps)))
        cuts = _QUANTILES[self.link](np.cumsum(observed.shares[present])[:-1])
        level = -cuts[0] - (observed.offset.mean if observed.offset else 0)
        return Parameterization(
            predictors,
            np.append(basis.kept[1:], np.isin(places[1:-1], present[:-1])),
            np.vstack([*slopes, steps[1:][present[:-1]] - intercept]),
            np.append(basis.spreads[1:], np.ones(gaps + 1)),
            [np.append(level * constant, np.diff(cuts))],
        )

    def equations(self, likelihood: Likelihood, weight: float) -> Equations:
        return TiedCuts(likelihood, weight)

    def means(self, parameters: Parameterization) -> Means:
        (eta, upper, _), count = parameters.predictors, len(self.names)
        constant, edges = RowVector([Block(())]), [f"edge{k}" for k in range(count + 1)]
        cuts = [
            LinearPredictor(f"cut{k}", constant, upper.to_vector[[k - 1]]) for k in range(1, count)
        ]
        points = {edges[k]: f"cut{k} - eta" for k in range(1, count)}
        layers = [
            points | {edges[0]: double(-FAR), edges[-1]: double(FAR)},
            *at_each(self.link, edges),
        ]
        layers.append(
            {f"p{k}": f"exp({log_between(edges[k], edges[k + 1])})" for k in range(count)}
            | {f"height{k}": f"exp({edge}_density)" for k, edge in enumerate(edges)}
        )
        predictions = []
        for k in range(count):
            sides = {side: sign for side, sign in ((k, "-"), (k + 1, "+")) if 0 < side < count}
            slopes = {f"cut{j}": f"{sign}height{j}" for j, sign in sides.items()}
            bends = {
                f"cut{j}": f"-({sign}height{j}) * edge{j}_bend * eta_rate"
                for j, sign in sides.items()
            }
            predictions.append(Prediction(f"p{k}", _with_eta(slopes), _with_eta(bends)))
        return Means([eta, *cuts], layers, predictions, self.outcomes, valid="isfinite(eta)")

    def link_means(self, parameters: Parameterization) -> Means:
        """x'b, without the intercept that stands for the first cut."""
        eta, upper, _ = parameters.predictors
        intercept = upper.to_vector[[0]] - parameters.to_coefficients[[1 - len(self.names)]]
        origin = LinearPredictor("origin", RowVector([Block(())]), intercept)
        return Means([eta, origin], [], [Prediction("eta - origin", {"eta": "1", "origin": "-1"})])

    def _checked(self, data: ModelRows, text: str, categories: Categories) -> Self:
        if not data.terms.intercept:
            raise ExpressionError(
                "An ordinal model has cut points for an intercept. Remove 0 or - 1."
            )
        is_plain_text = categories.type.kind is Kind.TEXT and not categories.type.labels
        if is_plain_text and not _are_numbered(self.names):
            listed = ", ".join(map(string, self.names))
            raise ExpressionError(
                f"The response {text!r} is text, which has no order. List its categories from "
                f'lowest to highest, as in assign(ranked="CAST({text} AS ENUM({listed}))").'
            )
        return self


def _with_eta(in_cuts: dict[str, str]) -> dict[str, str]:
    """Raising x'b does what lowering every cut would."""
    return {"eta": f"-({' + '.join(f'({sql})' for sql in in_cuts.values())})", **in_cuts}


def _are_numbered(names: Sequence[str]) -> bool:
    """Whether they differ only by a rising number, as Q1 to Q5 do, or codes kept as 01 to 12."""
    parts = [re.fullmatch(r"([^\d-]*)(\d{1,9})(\D*)", name) for name in names]
    numbers = [int(part[2]) for part in parts if part]
    are_alike = all(parts) and len({(part[1], part[3]) for part in parts if part}) == 1
    return are_alike and all(a < b for a, b in itertools.pairwise(numbers))
