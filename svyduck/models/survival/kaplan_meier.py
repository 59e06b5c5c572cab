"""Weighted Kaplan-Meier curves by group, with their variances at some times."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from svyduck.analysis.formulas import Themselves
from svyduck.analysis.groups import Groups
from svyduck.analysis.needs import Needs
from svyduck.analysis.no_rows import no_rows
from svyduck.analysis.reading import Reading
from svyduck.designs.base import Sample, Tabulation, Variance
from svyduck.designs.replicates.variance import ReplicateRule, ReplicateSample
from svyduck.engines.templates import layered
from svyduck.errors import SvyduckError, check_confidence
from svyduck.inference.arrays import Array, Integers
from svyduck.inference.jacobian import LinearInTotals
from svyduck.models.survival.steps import Curves, Points
from svyduck.models.survival.times import Clock, FollowUp, Time
from svyduck.totals.vector import RowVector

MOST_TIMES = 1_000
# Every point of a curve depends on the rows at all earlier times, so the work grows as the square.
_MOST_SLOPES = 10_000_000


@dataclass(frozen=True)
class CurveRequest:
    """The arguments of survival()."""

    time: str
    event: str
    start: str | None
    at: list[Time] | None
    by: Sequence[str]
    confidence: float

    def __post_init__(self) -> None:
        check_confidence(self.confidence)

    @property
    def subject(self) -> str:
        arguments = (
            [self.time, self.event] if self.start is None else [self.start, self.time, self.event]
        )
        return f"Surv({', '.join(arguments)})"

    def ask(self, needs: Needs) -> Callable[[Reading], "KaplanMeier"]:
        dataset = needs.dataset
        follow_up = FollowUp.of(dataset, self.start, self.time, self.event)
        layer = {name: needs.column(time.sql) for name, time in follow_up.variables.items()}
        layer["y"] = needs.number(self.event, "event")
        needs.rows(" AND ".join(f"{column} IS NOT NULL" for column in layer.values()), "few")
        groups = Groups.ask(needs, self.by) if self.by else None
        layer |= {"curve": groups.column if groups else "0", "risk": "1e0"}

        def read(reading: Reading) -> KaplanMeier:
            sample = reading.sample
            if not sample.summary.n:
                variables = [*follow_up.variables.values(), dataset.measurement(self.event)]
                raise no_rows(dataset, variables)
            rows = layered(sample.rows, [layer])
            clock = follow_up.clock(sample.session, rows)
            return KaplanMeier(reading, sample, layered(rows, [clock.layer]), clock, groups)

        return read


@dataclass(frozen=True)
class CurveErrors:
    """Of S, for each curve's times in turn."""

    points: Points
    variances: Callable[[], Variance]
    covariance: Callable[[Integers], Variance]


@dataclass(frozen=True)
class KaplanMeier:
    """The curves, with their rows at hand."""

    reading: Reading
    sample: Sample
    rows: str
    clock: Clock
    groups: Groups | None

    @cached_property
    def curves(self) -> Curves:
        count = self.groups.count if self.groups else 1
        return Curves(self.sample.session, count, self.clock.has_start, is_product_limit=True)

    @cached_property
    def flows(self) -> str:
        return self.curves.flows(self.rows)

    @cached_property
    def sizes(self) -> tuple[Integers, Array]:
        """Each curve's rows and degrees of freedom."""
        summary = self.sample.summary
        if self.groups is None:
            return np.array([summary.n]), np.array([summary.df])
        return self.groups.sizes(self.sample)

    def listed(self) -> tuple[Integers, pl.DataFrame]:
        """The curves that a result shows, and their labels."""
        if self.groups is None:
            return np.zeros(1, dtype=np.int64), pl.DataFrame()
        places = self.groups.listed(self.reading, self.sizes[0] > 0)
        return places, self.groups.labels[places]

    def ticks(self, at: list[Time] | None) -> Array:
        count = self.curves.count
        most = max(int((_MOST_SLOPES / count) ** 0.5), 1)
        if at is None:
            affordable = max(100_000_000 // self.sample.summary.n, 100)
            most = min(most, affordable, 250 if self.clock.has_start else MOST_TIMES)
            return self.curves.event_times(self.flows, most)
        ticks = self.clock.ticks(at)
        if len(ticks) > most:
            raise SvyduckError(
                f"at= has {len(ticks):,} times, but the limit for {count:,} curves is {most:,}. "
                "Ask for some at a time."
            )
        return np.tile(ticks, (count, 1))

    def errors(self, ticks: Array) -> CurveErrors:
        steps = self.curves.steps(self.flows, ticks)
        points = self.curves.points(steps, ticks)
        self.sample.session.announce("Estimating variances")
        if isinstance(self.sample, ReplicateSample):
            return self._replicated(self.sample, points)
        return self._linearized(steps, points)

    def _replicated(self, sample: ReplicateSample, points: Points) -> CurveErrors:
        rows = [sample.reweighted(self.rows, chosen) for chosen in sample.batches()]
        again = np.exp(self.curves.replicated(sample, rows, points.ticks))
        rule, survival = ReplicateRule(again, sample.scaling), np.exp(points.log_survival)
        return CurveErrors(
            points,
            lambda: rule.variances(Themselves(), survival),
            lambda chosen: rule.covariance(Themselves(), survival, chosen),
        )

    def _linearized(self, steps: str, points: Points) -> CurveErrors:
        count, times = points.ticks.shape
        vector = RowVector(self.curves.blocks(times))
        rows = layered(self.rows, self.curves.layers(steps))
        totals = self.sample.tabulate(rows, Tabulation(["curve"], vector, ["TRUE"]))
        present = totals.groups["curve"].to_numpy()
        survival, ends = np.nan_to_num(np.exp(points.log_survival)), 1 + self.clock.has_start
        slopes = [survival[g][:, None] * np.tile(points.influence(g), ends) for g in present]
        statistics = LinearInTotals(np.array(slopes))
        # The totals know only of the curves that have rows.
        ranks = np.cumsum(np.isin(np.arange(count), present)) - 1
        places = np.ravel(ranks[:, None] * times + np.arange(times))
        return CurveErrors(
            points,
            lambda: Variance(totals.variances(statistics).values[places]),
            lambda chosen: totals.covariance(statistics, places[chosen]),
        )
