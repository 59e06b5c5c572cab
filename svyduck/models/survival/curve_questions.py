"""What follows from Kaplan-Meier curves: their quantiles, and the log-rank test."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import polars as pl

from svyduck.analysis.base import Analysis, Origin
from svyduck.analysis.covariances import CovarianceOnRequest
from svyduck.analysis.needs import Needs
from svyduck.analysis.reading import Reading
from svyduck.designs.base import Summary, Variance
from svyduck.errors import SvyduckError
from svyduck.inference.arrays import Array, Integers
from svyduck.inference.hypotheses import Evidence, Untestable, wald
from svyduck.inference.intervals import t_quantile
from svyduck.models.likelihood import LinearPredictor
from svyduck.models.survival.kaplan_meier import CurveRequest, KaplanMeier
from svyduck.models.survival.partial_likelihood import RISK, PartialLikelihood
from svyduck.models.survival.response import MAX_COEFFICIENTS
from svyduck.models.survival.risk_sets import Ties
from svyduck.models.survival.score_tests import variance_of_scores
from svyduck.models.survival.slots import in_slots
from svyduck.results.columns import crossed
from svyduck.results.context import Layout
from svyduck.results.estimates import Estimates
from svyduck.results.figures import Figures, no_notes, with_note
from svyduck.results.hypothesis_test import HypothesisTest, Poolable
from svyduck.results.survival import log_log_limits
from svyduck.totals.vector import Block, RowVector


@dataclass(frozen=True)
class CurveCovariance(Analysis[Array, Array]):
    """The covariance of S at some of the `places` among the `ticks`."""

    asked: CurveRequest
    ticks: Array
    places: Integers
    rows: Integers

    def ask(self, needs: Needs) -> Callable[[Reading], Array]:
        read, chosen = self.asked.ask(needs), self.places[self.rows]
        return lambda reading: read(reading).errors(self.ticks).covariance(chosen).values

    def result(self, numbers: Array, origin: Origin) -> Array:
        return numbers


@dataclass(frozen=True)
class CurveFigures:
    """A table's figures, and the place of each row's time among the `ticks`."""

    figures: Figures
    ticks: Array
    places: Integers

    def covariance(
        self, asked: CurveRequest, origin: Origin, table: pl.DataFrame
    ) -> CovarianceOnRequest:
        analysis = partial(CurveCovariance, asked, self.ticks, self.places)
        return CovarianceOnRequest(analysis, origin, table["se"].to_numpy())


@dataclass(frozen=True)
class CurveQuantiles(Analysis[CurveFigures, Estimates]):
    """As in Woodruff's method, limits for S at the estimate are carried back through the curve."""

    asked: CurveRequest
    levels: list[float]

    def ask(self, needs: Needs) -> Callable[[Reading], CurveFigures]:
        read = self.asked.ask(needs)
        return lambda reading: self._figures(read(reading))

    def result(self, numbers: CurveFigures, origin: Origin) -> Estimates:
        figures, confidence = numbers.figures, self.asked.confidence
        table = figures.table(confidence)
        context = origin.context(figures.title, figures.summary, confidence)
        context = replace(context, kind=figures.kind, layout=figures.layout)
        return Estimates(table, numbers.covariance(self.asked, origin, table), context)

    @np.errstate(invalid="ignore")
    def _figures(self, fitted: KaplanMeier) -> CurveFigures:
        if fitted.clock.calendar:
            raise SvyduckError(
                "quantile needs times that are numbers, and these are dates. Give the time since "
                "some origin, as in survival('exit_date - entry_date', ...)."
            )
        curves, (n, df), count = fitted.curves, fitted.sizes, len(self.levels)
        steps = curves.steps(fitted.flows, None)
        levels = np.tile(1 - np.array(self.levels), (curves.count, 1))
        reached = curves.first_times(steps, levels)
        ticks, places = _distinct(reached)
        variance = fitted.errors(ticks).variances()
        se, t = np.sqrt(variance.values[places]), t_quantile(df, self.asked.confidence)[:, None]
        low, high = log_log_limits(levels, np.where(np.isnan(reached), np.nan, se), t)
        lower, upper = np.hsplit(
            fitted.clock.numbers(curves.first_times(steps, np.hstack([high, low]))), 2
        )

        listed, groups = fitted.listed()
        values, places = fitted.clock.numbers(reached)[listed].ravel(), places[listed].ravel()
        lower, upper, half = lower[listed].ravel(), upper[listed].ravel(), t[listed].repeat(count)
        errors = (upper - lower) / (2 * half)
        notes = (
            np.array(variance.notes, dtype=object)[places]
            if variance.notes
            else no_notes(len(values))
        )
        notes = with_note(notes, n[listed].repeat(count) == 0, "no values")
        notes = with_note(notes, np.isnan(values), "survival does not fall this far")
        notes = with_note(notes, np.isnan(errors) & (half > 0), "a limit lies past the last event")
        notes = with_note(notes, errors == 0, "the limits coincide, because of ties")
        figures = Figures(
            title=f"Quantiles of {self.asked.subject}, with Woodruff limits",
            kind="Quantiles of survival time",
            layout=Layout(groups.width, np.full(count, np.nan), 0),
            labels=crossed(groups, pl.DataFrame({"q": self.levels})),
            values=values,
            variances=errors**2,
            df=df[listed].repeat(count),
            n=n[listed].repeat(count),
            notes=notes,
            summary=fitted.sample.summary,
            from_data={"se": errors, "lower": lower, "upper": upper},
        )
        return CurveFigures(figures, ticks, places)


def _distinct(reached: Array) -> tuple[Array, Integers]:
    """Each curve's times once, rising, and the place of each given one among them all."""
    ticks, places = np.full(reached.shape, np.nan), np.zeros(reached.shape, dtype=np.int64)
    for curve, own in enumerate(np.nan_to_num(reached)):
        distinct, among = np.unique(own, return_inverse=True)
        ticks[curve, : len(distinct)], places[curve] = distinct, curve * len(own) + among
    return ticks, places


@dataclass(frozen=True)
class LogRank(Analysis[tuple[Array, Variance, Summary], HypothesisTest]):
    """Wald's test that each group's weighted events, less those expected, are zero."""

    asked: CurveRequest

    def ask(self, needs: Needs) -> Callable[[Reading], tuple[Array, Variance, Summary]]:
        read = self.asked.ask(needs)
        return lambda reading: self._scores(read(reading))

    def result(self, numbers: tuple[Array, Variance, Summary], origin: Origin) -> HypothesisTest:
        scores, variance, summary = numbers
        evidence = Evidence(scores, variance.values)
        outcome = wald(*evidence, summary.df, adjusted=False)
        captions = ["Log-rank scores", *origin.captions(summary, variance.note)]
        hypothesis = f"{self.asked.subject} by {', '.join(self.asked.by)}"
        return HypothesisTest(
            hypothesis, outcome, captions, origin.log, Poolable(evidence, summary.df)
        )

    def _scores(self, fitted: KaplanMeier) -> tuple[Array, Variance, Summary]:
        groups, sample, clock = fitted.groups, fitted.sample, fitted.clock
        assert groups is not None
        present = np.flatnonzero(fitted.sizes[0])
        if not 1 < len(present) <= min(MAX_COEFFICIENTS, sample.summary.df + 1):
            raise Untestable(
                f"The log-rank test needs from 2 to {MAX_COEFFICIENTS} groups, and no more than "
                f"the design's df + 1, but by= gives {len(present):,}. Choose other groups."
            )
        rows = f"(SELECT * EXCLUDE (risk) FROM {fitted.rows})"
        slotted = in_slots(sample.session, rows, [], [], clock)
        contrasts, vector = (
            np.eye(groups.count)[:, present[1:]],
            RowVector([Block((groups.factor,))]),
        )
        eta, n = LinearPredictor("eta", vector, contrasts), sample.summary.n
        ties = Ties(False, clock.has_start, slotted.slots, is_one_set=True)
        null = np.zeros(len(present) - 1)
        likelihood = PartialLikelihood([groups.layer], [eta], RISK, n, ties, 1.0)
        scores = (
            likelihood.summed(sample.session, slotted.rows, n, null, None).totals[0] @ contrasts
        )
        variance = variance_of_scores(sample, slotted.rows, [likelihood], null, contrasts.T)
        return scores, variance, sample.summary
