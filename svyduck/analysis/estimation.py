"""Makes an analysis of an estimator: groups, variances, notes, and a covariance on request."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import polars as pl

from svyduck.analysis.base import Analysis, Origin
from svyduck.analysis.covariances import MOST_ROWS_EAGER, CovarianceOnRequest, with_errors
from svyduck.analysis.estimate import Estimate, Estimator
from svyduck.analysis.formulas import Formulas
from svyduck.analysis.needs import Needs
from svyduck.analysis.reading import Reading
from svyduck.designs.base import Variance
from svyduck.errors import check_confidence
from svyduck.inference.arrays import Array, Integers
from svyduck.results.columns import beside
from svyduck.results.context import Context, Layout
from svyduck.results.estimates import (
    Covariance,
    Estimates,
    held_covariance,
)
from svyduck.results.figures import Figures, Notes, no_notes, with_note

NO_VALUES = "no values"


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
        covariance: Covariance = CovarianceOnRequest(partial(_Covariances, self), origin, se)
        if figures.covariance is not None:
            covariance = held_covariance(with_errors(figures.covariance, se))
        context = origin.context(figures.title, figures.summary, self.confidence, figures.note)
        *captions, used = context.captions
        context = replace(
            context,
            captions=[*captions, *figures.captions, used],
            picture=figures.picture,
            has_variables=True,
            kind=figures.kind,
            proportions=figures.are_shares,
            simple_variances=figures.simple_variances,
            interval=figures.interval,
            layout=figures.layout,
            pooled_title=figures.pooled_title,
        )
        return table, covariance, context

    def _figures(self, estimate: Estimate, needs: Needs) -> Figures:
        needs.dataset.session.announce("Estimating variances")
        keys = estimate.totals.groups if estimate.groups is None else estimate.groups
        groups = needs.labels(keys) if self.by else None
        return figures_of(estimate, self.confidence, groups, eager=self.eager)


def figures_of(
    estimate: Estimate,
    confidence: float,
    groups: pl.DataFrame | None = None,
    *,
    eager: bool = False,
) -> Figures:
    """`groups` has the labels of the estimate's groups, if they are to be shown."""
    totals, values, covariance = estimate.totals, estimate.values(), None
    places = np.arange(len(values))
    if eager and len(values) <= MOST_ROWS_EAGER:
        variance = totals.covariance(estimate.statistics, places)
        covariance, variance = (
            variance.values,
            replace(variance, values=np.diag(variance.values)),
        )
    else:
        variance = totals.variances(estimate.statistics)
    variance = replace(variance, values=_without_rounding(estimate, variance.values))

    labels = estimate.labels[places % len(estimate.labels)]
    if groups is not None:
        labels = beside(groups[places // len(estimate.labels)], labels)
    figures = Figures(
        title=estimate.title,
        kind=estimate.kind or estimate.title,
        pooled_title=estimate.pooled_title,
        layout=Layout(
            0 if groups is None else groups.width, estimate.when_absent(), estimate.category_columns
        ),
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
        captions=estimate.captions,
        picture=estimate.picture,
        more=estimate.more,
    )
    return estimate.carried_back(figures, confidence) if estimate.carried_back else figures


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
