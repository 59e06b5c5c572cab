"""A test of some statistics of totals, made in each group."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import polars as pl

from svyduck.analysis.base import Analysis, Origin
from svyduck.analysis.estimate import Estimate, Estimator
from svyduck.analysis.groups import covariance_in_each
from svyduck.analysis.needs import Needs
from svyduck.analysis.reading import Reading
from svyduck.designs.base import Summary, Variance
from svyduck.engines.log import Log
from svyduck.errors import SvyduckError
from svyduck.inference.arrays import Array
from svyduck.inference.hypotheses import Outcome, Untestable
from svyduck.results.hypothesis_test import HypothesisTest, Poolable
from svyduck.results.tests_by_group import TestsByGroup, or_reason


@dataclass(frozen=True)
class InGroup:
    """One group's statistics."""

    labels: pl.DataFrame
    values: Array
    variance: Variance
    n: int
    df: float


@dataclass(frozen=True)
class Tested:
    """Each group's test, or the reason that it has none."""

    title: str
    groups: pl.DataFrame
    tests: Sequence[HypothesisTest | SvyduckError]
    summary: Summary

    def by_group(self, hypothesis: str, origin: Origin) -> TestsByGroup:
        captions = [self.title, *origin.captions(self.summary)]
        return TestsByGroup(hypothesis, self.groups, self.tests, captions, origin.log)


@dataclass(frozen=True)
class InEachGroup(Analysis[Tested, HypothesisTest]):
    """`test` is given the estimator's statistics, which all use the same rows."""

    estimator: Estimator
    by: Sequence[str]
    title: str
    hypothesis: str
    test: Callable[[InGroup], tuple[Outcome, Poolable]]

    def ask(self, needs: Needs) -> Callable[[Reading], Tested]:
        needs.group_by(self.by)
        answer = self.estimator.ask(needs)
        return lambda reading: self._tested(answer(reading), needs)

    def result(self, numbers: Tested, origin: Origin) -> HypothesisTest:
        return numbers.by_group(self.hypothesis, origin)

    def _tested(self, estimate: Estimate, needs: Needs) -> Tested:
        totals, count = estimate.totals, estimate.counts[0]
        values = estimate.values().reshape(len(totals.groups), -1)
        variances = covariance_in_each(totals, estimate.statistics)
        each = zip(values, variances, totals.n[:, count], totals.df[:, count], strict=True)
        tests = [or_reason(partial(self._one, InGroup(estimate.labels, *own))) for own in each]
        return Tested(self.title, needs.labels(totals.groups), tests, totals.summary)

    def _one(self, group: InGroup) -> HypothesisTest:
        if not group.n:
            raise Untestable("No row of the group has all the variables.")
        outcome, poolable = self.test(group)
        return HypothesisTest("", outcome, [], Log(), poolable, group.variance.note)
