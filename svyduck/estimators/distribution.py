"""A variable's distribution function and histogram, as shares of the weight in some bins."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
import polars as pl

from svyduck.analysis.base import Analysis
from svyduck.analysis.estimate import Answer, Estimate, terms
from svyduck.analysis.estimation import Estimation
from svyduck.analysis.needs import Needs
from svyduck.analysis.no_rows import no_rows_with
from svyduck.analysis.reading import Reading
from svyduck.analysis.tally import Tally
from svyduck.engines.templates import aggregate, layered
from svyduck.errors import ExpressionError, SvyduckError, check_choice, is_number
from svyduck.estimators.quantile_search import search_in
from svyduck.expressions.quoting import double
from svyduck.inference.arrays import Array
from svyduck.inference.intervals import INTERVALS, Interval
from svyduck.inference.jacobian import Jacobian
from svyduck.results.columns import crossed, labels_of
from svyduck.results.distribution_plots import Bars, Rising
from svyduck.results.estimates import Estimates
from svyduck.results.figures import Figures
from svyduck.totals.vector import Factor

MOST_POINTS = 400
_MOST_SLOPES = 20_000_000


def as_points(given: float | Sequence[float], option: str) -> list[float]:
    points = np.ravel(np.array(given, dtype=object)).tolist()
    are_numbers = all(is_number(point) and not math.isnan(point) for point in points)
    if not (are_numbers and 0 < len(points) <= MOST_POINTS and points == sorted(set(points))):
        raise SvyduckError(
            f"{option}={given!r} must be up to {MOST_POINTS} numbers, in rising order."
        )
    return [float(point) for point in points]


@dataclass(frozen=True)
class Distribution:
    """The share up to each of the `points` or, for a histogram, between each and the next."""

    y: str
    points: list[float] | None
    interval: Interval
    bins: int | None = None
    """If it is a histogram: about how many to make, should there be no points."""

    def __post_init__(self) -> None:
        check_choice("interval", self.interval, INTERVALS)

    @classmethod
    def histogram(cls, y: str, bins: int | Sequence[float], interval: Interval) -> Self:
        if isinstance(bins, int | np.integer) and not isinstance(bins, bool):
            if not 0 < bins < MOST_POINTS:
                raise SvyduckError(f"bins={bins!r} must be from 1 to {MOST_POINTS - 1}.")
            return cls(y, None, interval, int(bins))
        if len(edges := as_points(bins, "bins")) < 2:
            raise SvyduckError(f"bins={bins!r} must be a whole number, or two or more edges.")
        return cls(y, edges, interval, len(edges) - 1)

    def ask(self, needs: Needs) -> Answer:
        variable = needs.dataset.measurement(self.y)
        column = needs.column(variable.as_number("variable"))
        needs.passes = "few"
        return partial(self._answer, needs, column, variable.type.sql == "FLOAT")

    def _answer(self, needs: Needs, column: str, is_narrow: bool, reading: Reading) -> Estimate:
        points = np.array(self.points or self._usual_points(reading, column))
        # A FLOAT's 0.1 is not a double's, so the points are rounded as the data were.
        cuts = points.astype(np.float32).astype(float) if is_narrow else points
        signs = [">"] * len(cuts) if self.bins is None else [*[">="] * (len(cuts) - 1), ">"]
        tests = [f"{column} {sign} {double(cut)}" for sign, cut in zip(signs, cuts, strict=True)]
        place = f"CASE WHEN {column} IS NOT NULL THEN {_bisected(tests, 1)} END"
        tally, sample = Tally(), reading.uncounted()
        tally.totals(factors=(Factor("own_bin", len(cuts) + 1),))
        counts = [tally.count(f"{column} IS NOT NULL")]
        totals = tally.run(sample, layered(sample.rows, [{"own_bin": place}]), list(needs.keys))
        if not totals.summary.n:
            raise no_rows_with(reading.dataset, [self.y])
        if len(totals.groups) * len(cuts) ** 2 > _MOST_SLOPES:
            raise SvyduckError(
                f"{len(totals.groups):,} groups with {len(cuts):,} points each are too many. "
                "Use fewer of either."
            )
        if self.bins is None:
            title, within = "Distribution function", np.tri(len(cuts), len(cuts) + 1)
            labels = pl.DataFrame({"value": points})
        else:
            title, within = "Histogram", np.eye(len(cuts) - 1, len(cuts) + 1, 1)
            labels = pl.DataFrame({"from": points[:-1], "to": points[1:]})
        return Estimate(
            title,
            totals,
            _Shares(within),
            crossed(terms([self.y]), labels),
            counts * len(labels),
            are_shares=True,
            interval=self.interval,
            picture=Rising() if self.bins is None else Bars(),
        )

    def _usual_points(self, reading: Reading, column: str) -> list[float]:
        """They are the same for all groups."""
        sample = reading.sample
        ends = {"low": f"min({column})", "high": f"max({column})"}
        low, high = reading.session.fetch(aggregate(sample.rows, ends)).row(0)
        if low is None:
            raise no_rows_with(reading.dataset, [self.y])
        if math.isinf(low) or math.isinf(high):
            raise ExpressionError(
                f"{self.y!r} is infinite in some rows. Give at= or bins= as a list."
            )
        if self.bins is not None:
            return _round_edges(low, high, self.bins)
        search = search_in(sample, {"own_group": "0", "y0": column}, 1, "step")
        percentiles = search.quantiles(np.zeros(99, dtype=np.int64), np.arange(1, 100) / 100)
        return sorted(set(percentiles.tolist()))


@dataclass(frozen=True)
class _Shares:
    """For each row of `within`, the share of the weight that is in the bins that it marks."""

    within: Array

    @np.errstate(divide="ignore", invalid="ignore")
    def evaluate(self, totals: Array) -> Array:
        return np.asarray(totals @ self.within.T / totals.sum(axis=1, keepdims=True))

    @np.errstate(divide="ignore", invalid="ignore")
    def jacobian(self, totals: Array) -> Jacobian:
        shares, (statistics, entries) = self.evaluate(totals), np.indices(self.within.shape)
        slopes = (self.within - shares[:, :, None]) / totals.sum(axis=1)[:, None, None]
        flat = slopes.reshape(len(totals), -1)
        return Jacobian.of(flat, statistics.ravel(), entries.ravel(), shares, totals)


def _bisected(tests: list[str], first: int) -> str:
    """SQL for `first` plus the number of tests that hold, where each implies those before."""
    if not tests:
        return str(first)
    middle = len(tests) // 2
    later, earlier = (
        _bisected(tests[middle + 1 :], first + middle + 1),
        _bisected(tests[:middle], first),
    )
    return f"CASE WHEN {tests[middle]} THEN {later} ELSE {earlier} END"


def _round_edges(low: float, high: float, most: int) -> list[float]:
    """No more than `most` bins of a round width, unless the range holds zero and that is 1."""
    if high == low:
        return [low, low + 1]
    exponent = math.floor(math.log10((high - low) / most))
    while True:
        for size in (1, 2, 2.5, 5):
            width = float(f"{size}e{exponent}")
            first, last = math.floor(low / width), math.floor(high / width) + 1
            if last - first <= max(most, 2 if low < 0 <= high else 1):
                return [float(f"{k * size!r}e{exponent}") for k in range(first, last + 1)]
        exponent += 1


@dataclass(frozen=True)
class DistributionEstimation(Estimation):
    """Imputations can be pooled only at the same points."""

    estimator: Distribution

    def alike_in_all(self, on_first: Callable[[Analysis[Figures, Estimates]], Estimates]) -> Self:
        if self.estimator.points is not None:
            return self
        labels = labels_of(on_first(self)._table)
        ends = labels[:, -1 if self.estimator.bins is None else -2 :].to_numpy()
        return replace(self, estimator=replace(self.estimator, points=np.unique(ends).tolist()))
