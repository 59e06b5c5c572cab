"""Log-linear models for a table of any number of variables (Binder 1983, section 4.4)."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from svyduck.analysis.base import Analysis, Origin
from svyduck.analysis.needs import Needs
from svyduck.analysis.reading import Reading
from svyduck.designs.base import Summary
from svyduck.engines.log import Log
from svyduck.errors import ConvergenceError, ExpressionError, SvyduckError, check_confidence
from svyduck.estimators.cells import Table, ask_cells
from svyduck.expressions.formula import Atom, Terms, parse_terms
from svyduck.inference.arrays import Array, Integers, Mask
from svyduck.inference.hypotheses import (
    ModelTest,
    Outcome,
    Tail,
    Untestable,
    design_effects,
    rao_scott,
)
from svyduck.inference.jacobian import Jacobian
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
    COLLINEAR,
    Coefficients,
    Deviance,
    Model,
    Profile,
    Refit,
    Restricted,
    Scored,
)
from svyduck.models.coding import ModelColumn, model_columns
from svyduck.models.fit import Fit
from svyduck.models.term_lookup import TermLookup
from svyduck.results.columns import beside, noted
from svyduck.results.estimates import Context, Estimates, held_covariance, in_each_imputation
from svyduck.results.figures import no_notes, with_note
from svyduck.sources.dataset import Dataset

MAX_MATRIX_VALUES = 20_000_000
_UNBOUNDED = "not finite, because of empty cells"


@dataclass(frozen=True)
class LoglinearAnalysis(Analysis["_TableModel", "Loglinear"]):
    """loglinear()'s arguments."""

    text: str
    confidence: float

    def __post_init__(self) -> None:
        check_confidence(self.confidence)
        if not isinstance(self.text, str):
            raise ExpressionError(f"The terms are text, such as 'a + b + a:b', not {self.text!r}.")

    def ask(self, needs: Needs) -> Callable[[Reading], "_TableModel"]:
        terms = parse_terms(self.text.strip().removeprefix("~"), needs.dataset.scope)
        atoms = terms.atoms
        if terms.offsets or not terms.intercept or not atoms or any(a.curve for a in atoms):
            raise ExpressionError(
                f"{self.text!r} is not a log-linear model. Give terms such as 'a + b + a:b', "
                "with no offset or curve and without removing the intercept."
            )
        table = ask_cells(needs, [atom.text for atom in atoms], [atom.label for atom in atoms])
        return lambda reading: self._fit(terms, table(reading), reading.dataset)

    def result(self, numbers: "_TableModel", origin: Origin) -> "Loglinear":
        context = origin.context(numbers.title, numbers.summary, self.confidence, numbers.note)
        return Loglinear(numbers, context, origin)

    def _fit(self, terms: Terms, table: Table, dataset: Dataset) -> "_TableModel":
        atoms = terms.atoms
        columns = model_columns(terms, dict(zip(atoms, table.categories, strict=True)), {})[1:]
        x = _model_matrix(table, atoms, columns)
        distinct = independent_of_constant(x)
        x = x[:, distinct]
        dataset.session.announce("Estimating variances")
        statistics = _SufficientStatistics(x, table.entries, table.size)
        variance = table.totals.covariance(statistics, np.arange(x.shape[1]))

        summary, totals = table.totals.summary, table.totals.values[0]
        observed = totals[table.entries] / totals[table.entries].sum()
        fit, kept = _fit(x, observed), distinct.copy()
        cells = _TableLikelihood(x, observed, fit, variance.values, distinct, summary.n)
        kept[distinct] = finite = estimable(x, fit.support)
        notes = with_note(with_note(no_notes(len(kept)), ~distinct, COLLINEAR), ~kept, _UNBOUNDED)
        information = covariance_under(x[:, fit.used], fit.fitted)
        inverse = np.linalg.inv(information)
        modelled = (tuple(sorted(atom.meaning for atom in atoms)), f"{totals[table.size]:.9g}")
        coefficients = Coefficients(
            names=[column.name for column in columns],
            kept=kept,
            notes=notes.tolist(),
            theta=fit.theta,
            to_coefficients=np.eye(x.shape[1])[np.ix_(finite, fit.used)],
            covariance=inverse @ variance.values[np.ix_(fit.used, fit.used)] @ inverse,
            terms=TermLookup(dataset.scope, columns),
            n=summary.n,
            deviance=Deviance(fit.deviance, None, information, modelled),
        )
        title = f"Log-linear model: {self.text.strip()}"
        return _TableModel(title, summary, coefficients, cells, table.labels, variance.note)


def _model_matrix(table: Table, atoms: list[Atom], columns: list[ModelColumn]) -> Array:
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
class _SufficientStatistics:
    """The sufficient statistics x'p, whose covariance is all that the model needs."""

    x: Array
    entries: Integers
    size: int

    def evaluate(self, totals: Array) -> Array:
        return totals[:, self.entries] @ self.x / totals[:, [self.size]]

    def jacobian(self, totals: Array) -> Jacobian:
        values, every = self.evaluate(totals), np.arange(self.x.shape[1])
        cells, columns = np.nonzero(self.x * (totals[0, self.entries, None] != 0))
        slopes = np.append(np.ones(len(cells)), -values[0]) / totals[0, self.size]
        entries = np.append(self.entries[cells], np.full(len(every), self.size))
        return Jacobian.of(slopes[None], np.append(columns, every), entries, values, totals)


@dataclass(frozen=True)
class _TableLikelihood(Scored):
    """The multinomial likelihood of the observed shares, with model matrix `x`."""

    x: Array
    observed: Array
    fit: MultinomialFit
    covariance: Array
    """Of x'p."""
    distinct: Mask
    """Which of the formula's columns are in x."""
    n: int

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


@dataclass(frozen=True)
class _TableModel(Model):
    """A log-linear model at its estimate. Its table holds all that any refit needs."""

    title: str
    summary: Summary
    coefficients: Coefficients
    cells: _TableLikelihood
    labels: pl.DataFrame
    note: str | None

    @property
    def kind(self) -> str:
        return "a log-linear model"

    def ask_again(self, needs: Needs, method: str) -> Callable[[Reading], Refit]:
        raise self.refusal(method, "Its fitted values are .cells().")

    def profile(self) -> Profile:
        return self.cells


class Loglinear(Fit):
    """A log-linear model's coefficients, which are log ratios against the first categories."""

    def __init__(self, model: _TableModel, context: Context, origin: Origin) -> None:
        super().__init__(model, context, origin)
        self._cells, self._labels = model.cells, model.labels

    @in_each_imputation
    def cells(self) -> Estimates:
        """The fitted proportion p of each cell, with covariance H·X·V·X'·H, H = diag(p) - pp'.

        >>> len(design.loglinear("sex + race").cells().table)
        8
        """
        fit, context = self._cells.fit, self._context
        x = self._cells.x[:, fit.used]
        slopes = (x - fit.fitted @ x) * fit.fitted[:, None]
        variance = ((slopes @ self._model.coefficients.covariance) * slopes).sum(axis=1)
        figures = context.figures(fit.fitted, variance)
        figures = noted(figures, ~fit.support, "fitted as zero, because of empty cells")
        return Estimates(
            beside(self._labels, figures),
            held_covariance(self._model.coefficients.covariance, slopes),
            replace(context.retitled("Fitted cells"), proportions=True),
        )

    def _outcomes(
        self, hypotheses: list[tuple[list[int], Array]], method: ModelTest, tail: Tail
    ) -> tuple[list[Outcome | SvyduckError], Log]:
        outcomes: list[Outcome | SvyduckError] = []
        for places, nulls in hypotheses:
            if all(self._model.coefficients.notes[place] != _UNBOUNDED for place in places):
                outcomes += super()._outcomes([(places, nulls)], method, tail)[0]
            elif method != "lrt":
                outcomes.append(Untestable(f"A coefficient is {_UNBOUNDED}. Use method='lrt'."))
            else:
                try:
                    outcomes.append(
                        self._cells.test_under_null(places, nulls, self._context.df, tail)
                    )
                except SvyduckError as reason:
                    outcomes.append(reason)
        return outcomes, Log()
