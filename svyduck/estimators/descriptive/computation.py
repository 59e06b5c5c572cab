"""Binder's cookbook: from formulas in a group's totals to a table of estimates."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import polars as pl

from svyduck.designs.base import Statistics, Study, Totals
from svyduck.errors import check_confidence, source_changed
from svyduck.estimators.descriptive.tally import Tally
from svyduck.expressions.calculus import Node, derivative, evaluate
from svyduck.inference.arrays import Array, Integers, Mask
from svyduck.inference.jacobian import Jacobian
from svyduck.results.columns import beside, estimate_columns, noted
from svyduck.results.estimates import Context, Covariance, combine, held_covariance

NO_VALUES = "no values"
# Tests on a table this small will want its covariance, which is then cheaper than a second reading.
_MOST_ROWS_EAGER = 100


@dataclass(frozen=True)
class Formulas:
    """Statistics written as Nodes, whose leaves are places in a group's totals."""

    nodes: Sequence[Node]
    factors: Array | float = 1.0
    """Constants that multiply them, by group and statistic."""

    def evaluate(self, totals: Array) -> Array:
        return _by_group(self.nodes, totals) * self.factors

    def jacobian(self, totals: Array) -> Jacobian:
        pairs = [(k, entry) for k, node in enumerate(self.nodes) for entry in sorted(node.leaves)]
        statistics, entries = np.array(pairs, dtype=np.int64).reshape(-1, 2).T
        slopes = _by_group([derivative(self.nodes[k], entry) for k, entry in pairs], totals)
        values = self.evaluate(totals)
        slopes *= np.broadcast_to(self.factors, values.shape)[:, statistics]
        return Jacobian.of(slopes, statistics, entries, values, totals)

    def touching(self, flags: Mask) -> Mask:
        """By group and statistic, whether it uses any flagged total."""
        return np.column_stack([flags[:, list(node.leaves)].any(axis=1) for node in self.nodes])


def _by_group(nodes: Sequence[Node], totals: Array) -> Array:
    values = np.empty((len(totals), len(nodes)))
    for k, node in enumerate(nodes):
        values[:, k] = evaluate(node, lambda entry: totals[:, entry])
    return values


Finish = Callable[[pl.DataFrame, float], pl.DataFrame]


@dataclass
class Computation:
    """What an estimator hands over. Result rows run through the statistics within each group."""

    title: str
    groups: pl.DataFrame
    totals: Totals
    statistics: Statistics
    labels: pl.DataFrame
    """A row for each statistic."""
    counts: Sequence[int]
    """For each statistic, the place in Totals.n of the rows that it uses."""
    finish: list[Finish] = field(default_factory=list)
    """Changes to the standard columns, given the confidence level."""
    zero_if_empty: Sequence[bool] | bool = False
    undefined: str = "a zero denominator, or a function that is undefined here"
    proportions: bool = False
    tested: bool = False
    simple_variances: Array | None = None
    """For standardized shares: those that simple random samples of the classes would give."""

    @property
    def n(self) -> Integers:
        return self.totals.n[:, self.counts]

    def estimates(self) -> Array:
        values = self.statistics.evaluate(self.totals.values)
        usable = np.isfinite(values) & ((self.n > 0) | self.zero_if_empty)
        values = np.where(usable, values, np.nan).ravel()
        if self.proportions:  # shares of a standard population may not add to exactly 1
            values[np.abs(values - 1) < 1e-14] = 1
        return values


Prepare = Callable[[Tally], Computation]


def terms(names: Sequence[str]) -> pl.DataFrame:
    return pl.DataFrame({"term": names}, schema={"term": pl.String})


def compute(
    study: Study, by: list[str], confidence: float, prepare: Prepare, *, eager: bool = False
) -> tuple[pl.DataFrame, Covariance, Context]:
    """`prepare` is called again for the covariance, unless `eager` and the result is small."""
    check_confidence(confidence)
    with study.open() as dataset:
        work = prepare(Tally(dataset, study.sampling, by))
        totals, estimate = work.totals, work.estimates()
        dataset.session.announce("Estimating variances")
        matrix = None
        if eager and len(estimate) <= _MOST_ROWS_EAGER:
            matrix = totals.covariance(work.statistics, np.arange(len(estimate)))
        variance = totals.variances(work.statistics) if matrix is None else np.diag(matrix)
        jacobian = work.statistics.jacobian(totals.values)
        rounding = totals.summary.rounding * jacobian.magnitudes(totals.values)
        size = np.abs(variance) if totals.summary.indefinite else variance
        variance = np.where(jacobian.undefined, np.nan, variance * (size > rounding**2))
        figures = _figures(work, estimate, variance, confidence)
        for finish in work.finish:
            figures = finish(figures, confidence)

    places = np.arange(len(estimate))
    table = beside(work.labels[places % len(work.labels)], figures)
    if by:
        table = beside(work.groups[places // len(work.labels)], table)
    se = figures["se"].to_numpy()
    covariance: Covariance = _Reread(study, by, prepare, estimate, work.n, variance, rounding, se)
    if matrix is not None or len(estimate) == 1:
        covariance = held_covariance(se[:, None] ** 2 if matrix is None else _scaled(matrix, se))
    summary, statements = totals.summary, dataset.session.statements
    captions = [work.title, *study.captions(summary)]
    context = replace(
        Context.of(summary, captions, statements, confidence),
        proportions=work.proportions,
        simple_variances=work.simple_variances,
    )
    return table, covariance, context


def _figures(
    work: Computation, estimate: Array, variance: Array, confidence: float
) -> pl.DataFrame:
    totals, n = work.totals, work.n.ravel()
    df, own_df = (found[:, work.counts].ravel() for found in (totals.df, totals.own_df))
    figures = estimate_columns(
        estimate, variance, df, n, confidence, totals.notes, tested=work.tested
    )
    missing = np.isnan(estimate)
    figures = noted(figures, missing & (n == 0), NO_VALUES)
    if isinstance(work.statistics, Formulas) and not np.isfinite(totals.values).all():
        infinite = work.statistics.touching(~np.isfinite(totals.values)).ravel()
        figures = noted(figures, infinite, "an infinite value")
    figures = noted(figures, missing, work.undefined)
    figures = noted(figures, np.isnan(variance), "no derivative here, so no standard error")
    return noted(figures, (own_df == 0) & (variance == 0), "too few PSUs to show any variance")


def _scaled(covariance: Array, se: Array) -> Array:
    """The same correlations with the reported standard errors, which differ for a quantile."""
    own = np.sqrt(np.maximum(np.diag(covariance), 0))
    ratio = np.divide(se, own, out=np.zeros_like(own), where=own > 0)
    return covariance * ratio * ratio[:, None]


@dataclass
class _Reread:
    """A covariance that is computed when asked for, from data that must not have changed."""

    study: Study
    by: list[str]
    prepare: Prepare
    estimate: Array
    n: Integers
    variance: Array
    rounding: Array
    se: Array
    last: tuple[Integers, Array] | None = None

    def __call__(self, rows: Integers, weights: Array | None) -> Array:
        if len(rows) < 2:
            return combine(np.diag(self.se[rows] ** 2), weights)
        if self.last is None or not np.isin(rows, self.last[0]).all():
            self.last = rows, self._read(rows)
        held, matrix = self.last
        return held_covariance(matrix)(np.searchsorted(held, rows), weights)

    def _read(self, rows: Integers) -> Array:
        with self.study.open() as dataset:
            work = self.prepare(Tally(dataset, self.study.sampling, self.by))
            if not np.array_equal(work.n, self.n):
                raise source_changed()
            dataset.session.announce("Estimating covariances")
            covariance = work.totals.covariance(work.statistics, rows)
        before = np.sqrt(self.variance[rows])
        moved = np.abs(work.estimates() - self.estimate)[rows]
        moved += np.abs(np.sqrt(np.abs(np.diag(covariance))) - before)
        if not (moved <= 1e-6 * before + 1e5 * self.rounding[rows]).all():
            raise source_changed()
        return _scaled(covariance, self.se[rows])
