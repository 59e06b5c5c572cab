"""Two-way tables."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from svyduck.analysis.base import Origin
from svyduck.analysis.estimate import Answer, Estimate
from svyduck.analysis.estimation import Estimation
from svyduck.analysis.formulas import Formulas
from svyduck.analysis.needs import Needs
from svyduck.analysis.reading import Reading
from svyduck.analysis.testing import InEachGroup, InGroup
from svyduck.estimators.cells import ask_cells
from svyduck.expressions.calculus import constant, leaf
from svyduck.inference.contingency import check_size, excess_over_independence, pearson_independence
from svyduck.inference.hypotheses import Outcome, TableTest, Tail, Untestable, wald
from svyduck.inference.intervals import Interval
from svyduck.results.crosstab import Crosstab
from svyduck.results.figures import Figures
from svyduck.results.hypothesis_test import HypothesisTest, Poolable


@dataclass(frozen=True)
class TableCells:
    """Each cell's share with such limits or, with no `interval`, its total."""

    a: str
    b: str
    interval: Interval | None

    def ask(self, needs: Needs) -> Answer:
        cells = ask_cells(needs, [self.a, self.b], [self.a, self.b])

        def answer(reading: Reading) -> Estimate:
            table = cells(reading)
            divisor = leaf(table.size) if self.interval else constant(1)
            return Estimate(
                f"Cell proportions of {self.a} by {self.b}, with {self.interval} limits",
                table.totals,
                Formulas([leaf(entry) / divisor for entry in table.entries.tolist()]),
                table.labels,
                [table.count] * len(table.entries),
                kind=f"Cell proportions, with {self.interval} limits",
                category_columns=2,
                are_shares=self.interval is not None,
                interval=self.interval,
            )

        return answer


@dataclass(frozen=True)
class TableEstimation(Estimation):
    """Its result has the tests of independence."""

    estimator: TableCells

    def result(self, numbers: Figures, origin: Origin) -> Crosstab:
        of_totals = Estimation(replace(self.estimator, interval=None), eager=True)
        totals = None if self.by else partial(origin.follow_up, of_totals)
        by_group = partial(self._test_by_group, origin) if self.by else None
        return Crosstab(*self.parts(numbers, origin), totals, by_group)

    def _test_by_group(self, origin: Origin, method: TableTest, tail: Tail) -> HypothesisTest:
        a, b = self.estimator.a, self.estimator.b
        cells = TableCells(a, b, "wald" if method == "pearson" else None)
        test = partial(_independence, method, tail)
        return origin.follow_up(
            InEachGroup(cells, self.by, f"Independence of {a} and {b}", f"{a}:{b}", test)
        )


def _independence(method: TableTest, tail: Tail, group: InGroup) -> tuple[Outcome, Poolable]:
    """Among the categories that the group has. Its values are shares for Pearson's, or totals."""
    shape = tuple(labels.n_unique() for labels in group.labels)
    present = [np.unique(at) for at in np.nonzero(group.values.reshape(shape))]
    for name, own in zip(group.labels.columns, present, strict=True):
        if len(own) < 2:
            raise Untestable(f"There is nothing to test: {name!r} has one category in the group.")
    check_size((len(present[0]) - 1) * (len(present[1]) - 1))
    cells = np.arange(len(group.values)).reshape(shape)[np.ix_(*present)]
    table, places = group.values[cells], cells.ravel()
    covariance = group.variance.values[np.ix_(places, places)]
    evidence, adjusted = excess_over_independence(table, covariance), method == "adjusted-wald"
    poolable = Poolable(evidence, group.df, adjusted, tail, tuple(group.labels[places].rows()))
    if method == "pearson":
        return pearson_independence(table, covariance, group.n, group.df, tail), poolable
    return wald(*evidence, group.df, adjusted=adjusted), poolable
