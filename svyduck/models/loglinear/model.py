"""A log-linear model of one table."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from svyduck.analysis.base import Analysis, Origin
from svyduck.analysis.needs import Needs
from svyduck.analysis.reading import Reading
from svyduck.designs.base import Summary
from svyduck.engines.log import Log
from svyduck.errors import ExpressionError, SvyduckError, check_confidence
from svyduck.estimators.cells import Table, ask_cells
from svyduck.expressions.formula import Terms, parse_terms
from svyduck.inference.arrays import Array, Integers
from svyduck.inference.hypotheses import (
    ModelTest,
    Outcome,
    Tail,
    Untestable,
)
from svyduck.inference.jacobian import Jacobian
from svyduck.models.base import (
    COLLINEAR,
    Coefficients,
    Deviance,
    Model,
    Profile,
    Refit,
)
from svyduck.models.coding import model_columns
from svyduck.models.fit import Fit
from svyduck.models.loglinear.cells import UNBOUNDED, TableFit, TableLikelihood, model_matrix
from svyduck.models.term_lookup import TermLookup
from svyduck.results.columns import beside, noted
from svyduck.results.context import Context
from svyduck.results.estimates import Estimates, held_covariance, in_each_imputation
from svyduck.results.figures import no_notes, with_note
from svyduck.sources.dataset import Dataset

KIND, RATIOS = "a log-linear model", "Odds and odds ratios"


@dataclass(frozen=True)
class LoglinearAnalysis(Analysis["_TableModel", "Loglinear"]):
    """loglinear()'s arguments."""

    text: str
    confidence: float

    def __post_init__(self) -> None:
        check_confidence(self.confidence)
        if not isinstance(self.text, str):
            raise ExpressionError(f"The terms are text, such as 'a + b + a:b', not {self.text!r}.")

    @property
    def title(self) -> str:
        return f"Log-linear model: {self.text.strip()}"

    def ask(self, needs: Needs) -> Callable[[Reading], "_TableModel"]:
        terms, table = self.ask_table(needs)
        return lambda reading: self._fit(terms, table(reading), reading.dataset)

    def ask_table(self, needs: Needs) -> tuple[Terms, Callable[[Reading], Table]]:
        terms = parse_terms(self.text.strip().removeprefix("~"), needs.dataset.scope)
        atoms = terms.atoms
        if terms.offsets or not terms.intercept or not atoms or any(a.curve for a in atoms):
            raise ExpressionError(
                f"{self.text!r} is not a log-linear model. Give terms such as 'a + b + a:b', "
                "with no offset or curve and without removing the intercept."
            )
        return terms, ask_cells(needs, [a.text for a in atoms], [a.label for a in atoms])

    def result(self, numbers: "_TableModel", origin: Origin) -> "Loglinear":
        context = origin.context(numbers.title, numbers.summary, self.confidence, numbers.note)
        return Loglinear(numbers, context, origin)

    def _fit(self, terms: Terms, table: Table, dataset: Dataset) -> "_TableModel":
        atoms = terms.atoms
        columns = model_columns(terms, dict(zip(atoms, table.categories, strict=True)), {})[1:]
        summary, totals = table.totals.summary, table.totals.values[0]
        best = TableFit.of(model_matrix(table, atoms, columns), totals[table.entries])
        x, fit, kept, information = best.x, best.fit, best.kept, best.information
        dataset.session.announce("Estimating variances")
        statistics = _SufficientStatistics(x, table.entries, table.size)
        variance = table.totals.covariance(statistics, np.arange(x.shape[1]))

        cells = TableLikelihood(x, best.observed, fit, best.distinct, variance.values, summary.n)
        notes = with_note(
            with_note(no_notes(len(kept)), ~best.distinct, COLLINEAR), ~kept, UNBOUNDED
        )
        inverse = np.linalg.inv(information)
        modelled = (tuple(sorted(atom.meaning for atom in atoms)), f"{totals[table.size]:.9g}")
        coefficients = Coefficients(
            names=[column.name for column in columns],
            kept=kept,
            notes=notes.tolist(),
            theta=fit.theta,
            to_coefficients=best.to_coefficients,
            covariance=inverse @ variance.values[np.ix_(fit.used, fit.used)] @ inverse,
            terms=TermLookup(dataset.scope, columns),
            n=summary.n,
            deviance=Deviance(fit.deviance, None, information, modelled),
        )
        return _TableModel(self.title, summary, coefficients, cells, table.labels, variance.note)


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
class _TableModel(Model):
    """A log-linear model at its estimate. Its table holds all that any refit needs."""

    title: str
    summary: Summary
    coefficients: Coefficients
    cells: TableLikelihood
    cell_labels: pl.DataFrame
    note: str | None

    @property
    def kind(self) -> str:
        return KIND

    @property
    def ratio_name(self) -> str:
        return RATIOS

    def ask_again(self, needs: Needs, method: str) -> Callable[[Reading], Refit]:
        raise self.refusal(method, "Its fitted values are .cells().")

    def profile(self) -> Profile:
        return self.cells


class Loglinear(Fit):
    """A log-linear model's coefficients, which are log ratios against the first categories."""

    def __init__(self, model: _TableModel, context: Context, origin: Origin) -> None:
        super().__init__(model, context, origin)
        self._cells, self._labels = model.cells, model.cell_labels

    @in_each_imputation
    def cells(self) -> Estimates:
        """The fitted proportion p of each cell, with covariance H·X·V·X'·H, H = diag(p) - pp'.

        >>> len(design.loglinear("sex + race").cells().table)
        8
        """
        covariance = self._fitted("cells").coefficients.covariance
        fit, context = self._cells.fit, self._context
        x = self._cells.x[:, fit.used]
        slopes = (x - fit.fitted @ x) * fit.fitted[:, None]
        variance = ((slopes @ covariance) * slopes).sum(axis=1)
        figures = context.figures(fit.fitted, variance)
        figures = noted(figures, ~fit.support, "fitted as zero, because of empty cells")
        return Estimates(
            beside(self._labels, figures),
            held_covariance(covariance, slopes),
            replace(context.retitled("Fitted cells"), proportions=True),
        )

    def _outcomes(
        self, hypotheses: list[tuple[list[int], Array]], method: ModelTest, tail: Tail
    ) -> tuple[list[Outcome | SvyduckError], Log]:
        outcomes: list[Outcome | SvyduckError] = []
        for places, nulls in hypotheses:
            if all(self._model.coefficients.notes[place] != UNBOUNDED for place in places):
                outcomes += super()._outcomes([(places, nulls)], method, tail)[0]
            elif method != "lrt":
                outcomes.append(Untestable(f"A coefficient is {UNBOUNDED}. Use method='lrt'."))
            else:
                try:
                    outcomes.append(
                        self._cells.test_under_null(places, nulls, self._context.df, tail)
                    )
                except SvyduckError as reason:
                    outcomes.append(reason)
        return outcomes, Log()
