"""The result of survival(), and the analysis that gives it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from svyduck.analysis.base import Analysis, Origin
from svyduck.analysis.needs import Needs
from svyduck.analysis.reading import Reading
from svyduck.errors import SvyduckError
from svyduck.estimators.quantiles import as_levels
from svyduck.models.survival.curve_questions import CurveFigures, CurveQuantiles, LogRank
from svyduck.models.survival.kaplan_meier import MOST_TIMES, CurveRequest, KaplanMeier
from svyduck.models.survival.numbers_at_risk import numbers_at_risk
from svyduck.models.survival.steps import PAST_THE_END
from svyduck.results.columns import beside, labels_of
from svyduck.results.context import Layout
from svyduck.results.estimates import Estimates, in_each_imputation
from svyduck.results.figures import Figures, no_notes, with_note
from svyduck.results.hypothesis_test import HypothesisTest
from svyduck.results.step_plots import NumbersAtRisk, Steps
from svyduck.results.survival import Survivals, with_log_log_limits


class SurvivalCurves(Survivals):
    """Kaplan-Meier curves, with a row for each group and `time`.

    `at_risk` counts the rows at risk at that time, and `events` those since the row before.
    """

    _has_tests = True
    _asked: CurveRequest
    _origin: Origin

    @in_each_imputation
    def quantile(self, q: float | Sequence[float]) -> Estimates:
        """The first time with S ≤ 1 - q, among all the times, whichever the table shows.

        The limits are the first times at which S passes the log-log limits of 1 - q, given its
        standard error at the estimate. `se` is their width / 2t.

        >>> design.survival("years", "died").quantile(0.1).table["estimate"].to_list()
        [3.2]
        """
        levels = as_levels(q)
        if not all(0 < level < 1 for level in levels):
            raise SvyduckError(f"q={q!r} must be above 0 and below 1: 0.5 is the median.")
        return self._origin.follow_up(CurveQuantiles(self._asked, levels))

    @in_each_imputation
    def test(self) -> HypothesisTest:
        """The log-rank test that the groups have one curve.

        It is Wald's test on U = Σ w·δ·(x - x̄(t)), Breslow's score at b = 0 for the groups'
        indicators x, with the design's covariance of U (Lumley and Scott 2013).

        >>> design.survival("years", "died", by="sex").test().p_value < 0.05
        True
        """
        if not self._asked.by:
            raise SvyduckError("The log-rank test compares groups. Give survival() a by=.")
        return self._origin.follow_up(LogRank(self._asked))


@dataclass(frozen=True)
class CurvesAnalysis(Analysis[tuple[CurveFigures, NumbersAtRisk | None], SurvivalCurves]):
    """The curves at the times that were asked for, or at their event times."""

    asked: CurveRequest

    def ask(self, needs: Needs) -> Callable[[Reading], tuple[CurveFigures, NumbersAtRisk | None]]:
        read = self.asked.ask(needs)
        return lambda reading: self._figures(read(reading))

    def result(
        self, numbers: tuple[CurveFigures, NumbersAtRisk | None], origin: Origin
    ) -> SurvivalCurves:
        (found, at_risk), confidence = numbers, self.asked.confidence
        figures = found.figures
        table = with_log_log_limits(figures.table(confidence), confidence)
        context = replace(
            origin.context(figures.title, figures.summary, confidence),
            kind=figures.kind,
            layout=figures.layout,
            scale_name="Survival",
            picture=Steps(self.asked.time, self.asked.at is None, at_risk),
        )
        curves = SurvivalCurves(table, found.covariance(self.asked, origin, table), context)
        curves._asked, curves._origin = self.asked, origin
        return curves

    def alike_in_all(
        self, on_first: Callable[[Analysis[Any, SurvivalCurves]], SurvivalCurves]
    ) -> Self:
        """Curves can be pooled only at the same times."""
        if self.asked.at is not None:
            return self
        times = labels_of(on_first(self)._table)[:, -1].unique().sort()
        spaced = np.linspace(0, len(times) - 1, min(len(times), MOST_TIMES // 4)).round()
        return replace(self, asked=replace(self.asked, at=times[spaced.astype(int)].to_list()))

    def _figures(self, fitted: KaplanMeier) -> tuple[CurveFigures, NumbersAtRisk | None]:
        ticks, (n, df), (listed, groups) = (
            fitted.ticks(self.asked.at),
            fitted.sizes,
            fitted.listed(),
        )
        ends = numbers_at_risk(fitted, listed, groups)
        if self.asked.at is None:  # a group with no events is shown at its last time
            ticks[:, 0] = np.where(np.isnan(ticks[:, 0]), ends.last_ticks, ticks[:, 0])
        errors = fitted.errors(ticks)
        points, variance = errors.points, errors.variances()
        group, time = np.nonzero(~np.isnan(ticks[listed]))
        curve = listed[group]
        places, survival = curve * ticks.shape[1] + time, np.exp(points.log_survival[curve, time])
        notes = (
            np.array(variance.notes, dtype=object)[places]
            if variance.notes
            else no_notes(len(places))
        )
        notes = with_note(notes, n[curve] == 0, "no values")
        is_late = ticks[curve, time] > ends.last_ticks[curve]
        notes = with_note(notes, np.isnan(survival) & is_late, PAST_THE_END)
        notes = with_note(notes, np.isnan(survival), "negative weights leave no one at risk")
        times = fitted.clock.shown(ticks[curve, time]).to_frame()
        events = np.diff(points.events, axis=1, prepend=0)
        figures = Figures(
            title=f"Kaplan-Meier survival, for {self.asked.subject}",
            kind="Kaplan-Meier survival",
            layout=Layout(groups.width, np.full(ticks.shape[1], np.nan), 0),
            labels=beside(groups[group], times) if groups.width else times,
            values=survival,
            variances=np.where(np.isnan(survival), np.nan, variance.values[places]),
            df=df[curve],
            n=n[curve],
            notes=notes,
            summary=fitted.sample.summary,
            more={"at_risk": points.at_risk[curve, time], "events": events[curve, time]},
        )
        return CurveFigures(figures, ticks, places), ends.shown
