"""The test that a variable's categories have given shares."""

import math
from collections.abc import Callable, Mapping, Sequence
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
from svyduck.analysis.testing import InEachGroup, InGroup
from svyduck.designs.base import Variance
from svyduck.errors import SvyduckError
from svyduck.estimators.standard import as_shares, match_shares, refuse_unlisted
from svyduck.expressions.calculus import constant, leaf
from svyduck.inference import contingency
from svyduck.inference.hypotheses import Evidence, Outcome, TableTest, Tail, check_method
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
        whole = InGroup(
            numbers.labels, numbers.values, Variance(observed.cov), summary.n, summary.df
        )
        outcome, poolable = self._test(whole)
        captions = [numbers.title, *origin.captions(summary, numbers.note)]
        return HypothesisTest(self.y, outcome, captions, origin.log, poolable)

    def by_group(self, by: Sequence[str]) -> InEachGroup:
        shares = _ListedShares(self.y, self._shares)
        return InEachGroup(shares, by, f"Goodness of fit of {self.y}", self.y, self._test)

    def _test(self, group: InGroup) -> tuple[Outcome, Poolable]:
        shares, covariance = np.array(list(self._shares.values())), group.variance.values
        outcome = contingency.goodness_of_fit(
            group.values, covariance, shares, group.n, group.df, self.method, self.tail
        )
        # The shares sum to 1, so the last says nothing more.
        evidence = Evidence((group.values - shares)[:-1], covariance[:-1, :-1])
        return outcome, Poolable(evidence, group.df, self.method == "adjusted-wald", self.tail)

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
            refuse_unlisted(
                coded, np.flatnonzero(totals.values[:, cells].any(axis=0)).tolist(), places
            )
            nodes = [constant(0) if at is None else leaf(cells[at]) / size for at in places]
            labels = pl.DataFrame({"category": [str(category) for category in self.listed]})
            title = f"Goodness of fit of {self.y}"
            return Estimate(title, totals, Formulas(nodes), labels, [count] * len(nodes))

        return answer
