"""The multinomial likelihood of a table's shares."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from svyduck.errors import ConvergenceError, ExpressionError
from svyduck.estimators.cells import Table
from svyduck.expressions.formula import Atom
from svyduck.inference.arrays import Array, Mask
from svyduck.inference.hypotheses import (
    Outcome,
    Untestable,
    design_effects,
    rao_scott,
)
from svyduck.inference.multinomial import (
    Multinomial,
    MultinomialFit,
    covariance_under,
    estimable,
    fit_multinomial,
    independent_of_constant,
)
from svyduck.inference.newton import NoOptimum, minimize
from svyduck.inference.restrictions import Restriction
from svyduck.models.base import (
    Profile,
    Restricted,
    Scored,
)
from svyduck.models.coding import ModelColumn

MAX_MATRIX_VALUES = 20_000_000
UNBOUNDED = "not finite, because of empty cells"


def model_matrix(table: Table, atoms: list[Atom], columns: list[ModelColumn]) -> Array:
    if len(table.entries) * len(columns) > MAX_MATRIX_VALUES:
        raise ExpressionError(
            f"The model has {len(table.entries):,} cells and {len(columns):,} coefficients, but "
            f"their product is limited to {MAX_MATRIX_VALUES:,}. Group some categories."
        )
    codes = dict(zip(atoms, np.indices(table.shape).reshape(len(atoms), -1), strict=True))
    indicators = [np.all([codes[a] == k for a, k in c.places.items()], axis=0) for c in columns]
    return np.column_stack(indicators).astype(float)


def _fit(x: Array, observed: Array, offset: Array | None = None) -> MultinomialFit:
    try:
        return fit_multinomial(x, observed, offset)
    except NoOptimum:
        raise ConvergenceError(
            "The log-linear model did not converge. Merge the rarest categories."
        ) from None


@dataclass(frozen=True)
class TableFit(Profile):
    """The fit of the observed shares, with model matrix `x`."""

    x: Array
    observed: Array
    fit: MultinomialFit
    distinct: Mask
    """Which of the formula's columns are in x."""

    @classmethod
    def of(cls, columns: Array, totals: Array) -> "TableFit":
        distinct, observed = independent_of_constant(columns), totals / totals.sum()
        return cls(columns[:, distinct], observed, _fit(columns[:, distinct], observed), distinct)

    @cached_property
    def kept(self) -> Mask:
        """Those of the formula's columns whose coefficient is finite."""
        kept = self.distinct.copy()
        kept[self.distinct] = estimable(self.x, self.fit.support)
        return kept

    @property
    def to_coefficients(self) -> Array:
        return np.eye(self.x.shape[1])[np.ix_(self.kept[self.distinct], self.fit.used)]

    @cached_property
    def information(self) -> Array:
        return covariance_under(self.x[:, self.fit.used], self.fit.fitted)

    @property
    def _model(self) -> Multinomial:
        x = self.x[np.ix_(self.fit.support, self.fit.used)]
        return Multinomial(x, self.observed[self.fit.support], np.zeros(len(x)))

    def restrict(self, restriction: Restriction, near: Array) -> Restricted:
        start = restriction.nearest(near, np.eye(len(near)))
        try:
            best = minimize(self._model, start, directions=restriction.free_directions())
        except NoOptimum:
            raise ConvergenceError("The log-linear model did not converge.") from None
        return Restricted(best.theta, best.deviance - self.fit.deviance)


@dataclass(frozen=True)
class TableLikelihood(TableFit, Scored):
    """The same with what the design says of it."""

    covariance: Array
    """Of x'p."""
    n: int

    def jacobian(self, theta: Array) -> Array:
        return np.asarray(self._model.evaluate(theta, "observed").information)

    def combination(self, theta: Array, weights: Array) -> tuple[float, float]:
        covariance = self.covariance[np.ix_(self.fit.used, self.fit.used)]
        score = self._model.evaluate(theta, None).score
        return float(weights @ score), float(weights @ covariance @ weights)

    def test_under_null(self, places: list[int], nulls: Array, k: float, tail: str) -> Outcome:
        """Where the full fit is infinite, design effects come from the fit under the null."""
        fixed = np.zeros(len(self.distinct))
        fixed[places] = nulls
        tested = np.isin(np.flatnonzero(self.distinct), places)
        null = _fit(self.x[:, ~tested], self.observed, self.x @ fixed[self.distinct])
        order = np.concatenate([np.flatnonzero(~tested), np.flatnonzero(tested)])
        order = order[independent_of_constant(self.x[np.ix_(null.support, order)])]
        if not tested[order].any():
            raise Untestable("Empty cells leave nothing of these terms to test.")
        inverse = np.linalg.inv(covariance_under(self.x[:, order], null.fitted))[tested[order]]
        covariance = inverse @ self.covariance[np.ix_(order, order)] @ inverse.T
        effects = design_effects(covariance, np.asarray(inverse[:, tested[order]] / self.n))
        ratio = self.n * (null.deviance - self.fit.deviance)
        return rao_scott("likelihood ratio", ratio, effects, k, tail)
