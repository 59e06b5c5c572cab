"""Two-way tables."""

from dataclasses import dataclass, replace
from functools import partial

from svyduck.analysis.base import Origin
from svyduck.analysis.estimate import Answer, Estimate
from svyduck.analysis.estimation import Estimation
from svyduck.analysis.formulas import Formulas
from svyduck.analysis.needs import Needs
from svyduck.analysis.reading import Reading
from svyduck.estimators.cells import ask_cells
from svyduck.expressions.calculus import constant, leaf
from svyduck.inference.intervals import Interval
from svyduck.results.crosstab import Crosstab
from svyduck.results.figures import Figures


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
        return Crosstab(*self.parts(numbers, origin), totals)
