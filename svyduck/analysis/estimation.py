"""Makes an analysis of an estimator: groups, variances, notes, and a covariance on request."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from svyduck.analysis.base import Analysis, Origin
from svyduck.analysis.estimate import Estimate, Estimator
from svyduck.analysis.formulas import Formulas
from svyduck.analysis.needs import Needs
from svyduck.analysis.reading import Reading
from svyduck.designs.base import Variance
from svyduck.errors import SvyduckError, check_confidence
from svyduck.inference.arrays import Array, Integers
from svyduck.results.columns import beside
from svyduck.results.estimates import (
    MAX_COVARIANCE_ROWS,
    Context,
    Covariance,
    Estimates,
    Layout,
    combine,
    held_covariance,
)
from svyduck.results.figures import Figures, Notes, no_notes, with_note

NO_VALUES = "no values"
# Tests on a table this small will want its covariance, which is then cheaper than a second reading.
_MOST_ROWS_EAGER = 100
# A larger covariance is pickled only if the files could not be read for it later.
_MOST_ROWS_PICKLED = 1_000


@dataclass(frozen=True)
class Estimation(Analysis[Figures, Estimates]):
    """An estimator's statistics for each group. If `eager`, a small one has its covariance too."""

    estimator: Estimator
    by: Sequence[str] = ()
    confidence: float = 0.95
    eager: bool = False

    def __post_init__(self) -> None:
        check_confidence(self.confidence)

    def ask(self, needs: Needs) -> Callable[[Reading], Figures]:
        needs.group_by(self.by)
        answer = self.estimator.ask(needs)
        return lambda reading: self._figures(answer(reading), needs)

    def result(self, numbers: Figures, origin: Origin) -> Estimates:
        return Estimates(*self.parts(numbers, origin))

    def parts(self, figures: Figures, origin: Origin) -> tuple[pl.DataFrame, Covariance, Context]:
        """What any kind of Estimates is made of."""
        table = figures.table(self.confidence)
        se = table["se"].to_numpy()
        covariance: Covariance = _CovarianceOnRequest(self, origin, se)
        if figures.covariance is not None:
            covariance = held_covariance(_scaled(figures.covariance, se))
        context = origin.context(figures.title, figures.summary, self.confidence, figures.note)
        context = replace(
            context,
            kind=figures.kind,
            proportions=figures.are_shares,
            simple_variances=figures.simple_variances,
            interval=figures.interval,
            layout=figures.layout,
            pooled_title=figures.pooled_title,
        )
        return table, covariance, context

    def _figures(self, estimate: Estimate, needs: Needs) -> Figures:
        totals, values, covariance = estimate.totals, estimate.values(), None
        places = np.arange(len(values))
        needs.dataset.session.announce("Estimating variances")
        if self.eager and len(values) <= _MOST_ROWS_EAGER:
            variance = totals.covariance(estimate.statistics, places)
            covariance, variance = (
                variance.values,
                replace(variance, values=np.diag(variance.values)),
            )
        else:
            variance = totals.variances(estimate.statistics)
        variance = replace(variance, values=_without_rounding(estimate, variance.values))

        labels = estimate.labels[places % len(estimate.labels)]
        if self.by:
            groups = needs.labels(totals.groups if estimate.groups is None else estimate.groups)
            labels = beside(groups[places // len(estimate.labels)], labels)
        figures = Figures(
            title=estimate.title,
            kind=estimate.kind or estimate.title,
            pooled_title=estimate.pooled_title,
            layout=Layout(len(self.by), estimate.when_absent(), estimate.category_columns),
            labels=labels,
            values=values,
            variances=variance.values,
            df=totals.df[:, estimate.counts].ravel(),
            n=estimate.n.ravel(),
            notes=_notes(estimate, values, variance),
            summary=totals.summary,
            note=variance.note,
            covariance=covariance,
            are_shares=estimate.are_shares,
            tested=estimate.tested,
            interval=estimate.interval,
            simple_variances=estimate.simple_variances,
            deff=estimate.deff,
            more=estimate.more,
        )
        return estimate.carried_back(figures, self.confidence) if estimate.carried_back else figures


def _without_rounding(estimate: Estimate, variances: Array) -> Array:
    """Zero where they are within the totals' rounding error, and NaN with no derivative."""
    totals = estimate.totals
    jacobian = estimate.statistics.jacobian(totals.values)
    rounding = totals.summary.rounding * jacobian.magnitudes(totals.values)
    sizes = np.abs(variances) if totals.summary.indefinite else variances
    return np.where(jacobian.undefined, np.nan, variances * (sizes > rounding**2))


def _notes(estimate: Estimate, values: Array, variance: Variance) -> Notes:
    totals, missing = estimate.totals, np.isnan(values)
    notes = np.array(variance.notes, dtype=object) if variance.notes else no_notes(len(values))
    notes = with_note(notes, missing & (estimate.n.ravel() == 0), NO_VALUES)
    if isinstance(estimate.statistics, Formulas) and not np.isfinite(totals.values).all():
        infinite = estimate.statistics.touching(~np.isfinite(totals.values)).ravel()
        notes = with_note(notes, infinite, "an infinite value")
    notes = with_note(notes, missing, estimate.undefined)
    has_df = totals.df[:, estimate.counts].ravel() > 0
    no_slope = has_df & np.isnan(variance.values)
    notes = with_note(notes, no_slope, "no derivative here, so no standard error")
    too_few = has_df & (totals.own_df[:, estimate.counts].ravel() == 0) & (variance.values == 0)
    return with_note(notes, too_few, "too few PSUs to show any variance")


def _scaled(covariance: Array, se: Array) -> Array:
    """The same correlations with the reported standard errors, which differ for a quantile."""
    unscaled = np.sqrt(np.maximum(np.diag(covariance), 0))
    ratio = np.divide(se, unscaled, out=np.zeros_like(unscaled), where=unscaled > 0)
    return covariance * ratio * ratio[:, None]


@dataclass(frozen=True)
class _Covariances(Analysis[Array, Array]):
    """The covariance of some rows of an earlier result."""

    estimation: Estimation
    rows: Integers

    def ask(self, needs: Needs) -> Callable[[Reading], Array]:
        needs.group_by(self.estimation.by)
        answer = self.estimation.estimator.ask(needs)

        def covariance(reading: Reading) -> Array:
            estimate = answer(reading)
            reading.session.announce("Estimating covariances")
            return estimate.totals.covariance(estimate.statistics, self.rows).values

        return covariance

    def result(self, numbers: Array, origin: Origin) -> Array:
        return numbers


@dataclass
class _CovarianceOnRequest:
    """It is computed for the rows that are asked about, and the last answer is kept."""

    estimation: Estimation
    origin: Origin
    se: Array
    last: tuple[Integers, Array] | None = None

    def __call__(self, rows: Integers, weights: Array | None) -> Array:
        if len(rows) < 2:
            return combine(np.diag(self.se[rows] ** 2), weights)
        last = self.last
        if last is None or not np.isin(rows, last[0]).all():
            matrix = self.origin.follow_up(_Covariances(self.estimation, rows))
            self.last = last = rows, _scaled(matrix, self.se[rows])
        return held_covariance(last[1])(np.searchsorted(last[0], rows), weights)

    def __getstate__(self) -> dict[str, object]:
        known = np.flatnonzero(~np.isnan(self.se))
        most = _MOST_ROWS_PICKLED if self.origin.survives_pickling() else MAX_COVARIANCE_ROWS
        if len(known) <= most:
            with suppress(SvyduckError):  # whoever asks for it later is told why there is none
                self(known, None)
        return vars(self)

    def __deepcopy__(self, memo: object) -> "_CovarianceOnRequest":
        return self
