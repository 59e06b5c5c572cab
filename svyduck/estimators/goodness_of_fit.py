"""The test that a variable's categories have given shares."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from svyduck.analysis.base import Analysis, Origin
from svyduck.analysis.estimate import Answer, Estimate
from svyduck.analysis.estimation import Estimation
from svyduck.analysis.formulas import Formulas
from svyduck.analysis.needs import Needs
from svyduck.analysis.no_rows import no_rows_with
from svyduck.analysis.reading import Reading
from svyduck.errors import SvyduckError
from svyduck.estimators.standard import as_shares, match_shares, refuse_unlisted
from svyduck.expressions.calculus import constant, leaf
from svyduck.inference import contingency
from svyduck.inference.hypotheses import Evidence, TableTest, Tail, check_method
from svyduck.results.figures import Figures
from svyduck.results.hypothesis_test import HypothesisTest, Poolable


@dataclass(frozen=True)
class GoodnessOfFit(Analysis[Figures, HypothesisTest]):
    """`sizes` are the shares, or population counts."""

    y: str
    sizes: Mapping[Any, float]
    method: TableTest
    tail: Tail

    def __post_init__(self) -> None:
        check_method(self.method, self.tail, "pearson")
        count, total = len(self._shares), math.fsum(self.sizes.values())
        if count < 2 or (max(self.sizes.values()) <= 1 and abs(total - 1) > 0.005):
            raise SvyduckError(
                f"The shares of {self.y!r} sum to {total:g} over {count} categories. "
                "Give two or more that sum to 1, or population counts."
            )
        contingency.check_size(count - 1)

    def ask(self, needs: Needs) -> Callable[[Reading], Figures]:
        return self._estimation.ask(needs)

    def result(self, numbers: Figures, origin: Origin) -> HypothesisTest:
        observed, summary = self._estimation.result(numbers, origin), numbers.summary
        shares = np.array(list(self._shares.values()))
        outcome = contingency.goodness_of_fit(
            numbers.values, observed.cov, shares, summary.n, summary.df, self.method, self.tail
        )
        captions = [numbers.title, *origin.captions(summary, numbers.note)]
        # The shares sum to 1, so the last says nothing more.
        evidence = Evidence((numbers.values - shares)[:-1], observed.cov[:-1, :-1])
        poolable = Poolable(evidence, summary.df, self.method == "adjusted-wald", self.tail)
        return HypothesisTest(self.y, outcome, captions, origin.log, poolable)

    @property
    def _shares(self) -> dict[Any, float]:
        return as_shares(self.sizes, f"The distribution of {self.y!r}")

    @property
    def _estimation(self) -> Estimation:
        return Estimation(_ListedShares(self.y, self._shares), eager=True)


@dataclass(frozen=True)
class _ListedShares:
    """The observed share of each category that the user listed, in that order."""

    y: str
    listed: dict[Any, float]

    def ask(self, needs: Needs) -> Answer:
        [coded] = needs.coded([self.y])
        cells, size = needs.totals(factors=(coded.factor,)), needs.total("1", coded.known)
        count = needs.count(coded.known)

        def answer(reading: Reading) -> Estimate:
            totals = reading.totals()
            if not totals.summary.n:
                raise no_rows_with(reading.dataset, [self.y])
            places = match_shares(coded, self.listed)
            refuse_unlisted(coded, np.flatnonzero(totals.values[0, cells]).tolist(), places)
            nodes = [constant(0) if at is None else leaf(cells[at]) / size for at in places]
            labels = pl.DataFrame({"category": [str(category) for category in self.listed]})
            title = f"Goodness of fit of {self.y}"
            return Estimate(title, totals, Formulas(nodes), labels, [count] * len(nodes))

        return answer
