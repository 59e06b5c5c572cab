"""The result of cox(), and the analyses that give it."""

from dataclasses import dataclass
from functools import partial

import polars as pl

from svyduck.analysis.base import Origin
from svyduck.engines.log import Log
from svyduck.errors import SvyduckError, check_choice
from svyduck.inference.hypotheses import TAILS, Tail
from svyduck.models.base import Departures
from svyduck.models.fit import Fit
from svyduck.models.groups.fit import GroupedFit, GroupFigures
from svyduck.models.regression.by_group import RegressionByGroup
from svyduck.models.regression.fitting import RegressionAnalysis
from svyduck.models.regression.model import Regression
from svyduck.models.survival.model import CoxModel
from svyduck.models.survival.predicted import predicted_survival
from svyduck.models.survival.score_tests import TimeTrends
from svyduck.models.survival.times import Times, as_times
from svyduck.models.term_tests import score_test
from svyduck.results.columns import labels_of
from svyduck.results.estimates import Estimates
from svyduck.results.hypothesis_test import TEST_COLUMNS, HypothesisTest
from svyduck.results.pooling import pool_tests
from svyduck.results.tests_by_group import or_reason


class Cox(Fit):
    """A Cox model's coefficients, which are logarithms of hazard ratios."""

    def survival(self, new: object, *, at: Times | None = None) -> Estimates:
        """exp(-Λ₀(t)·exp(x'b)) for each row of another source and each `time`.

        Λ₀ is Breslow's, and the error counts both it and b. The limits are log-log. By default
        the times are up to 100 of the event times.

        >>> fit = design.cox("Surv(years, died) ~ age")
        >>> at_70 = fit.survival(sd.query("SELECT 70 AS age"), at=[5, 10])
        >>> at_70.table["estimate"].round(2).to_list()
        [0.8, 0.65]
        """
        times = as_times(at)
        if self._imputations:
            if times is None:
                first = self._imputations.results[0].survival(new)
                times = labels_of(first._table)["time"].unique().sort().to_list()
            return self._imputations.pooled(partial(Cox.survival, new=new, at=times))
        return predicted_survival(self._cox("survival"), self._origin, self._context, new, times)

    def test_proportional(self, *, tail: Tail = "satterthwaite") -> pl.DataFrame:
        """For each term, and for all at once, the test that its coefficients keep one value.

        It is the Rao-Scott score test of c = 0 in b + c·g(t), where g(t) is the weighted share of
        the events that come before t. `tail` is as in `test`.

        >>> design.cox("Surv(years, died) ~ age + sex").test_proportional()["term"].to_list()
        ['age', 'sex', 'all terms']
        """
        check_choice("tail", tail, TAILS)
        rows = [
            {"term": term, "note": str(test)}
            if isinstance(test, SvyduckError)
            else test.table.row(0, named=True) | {"note": test._note}
            for term, test in self._trends(tail).items()
        ]
        figures = dict.fromkeys(TEST_COLUMNS, pl.Float64)
        return pl.DataFrame(rows, schema={"term": pl.String, **figures, "note": pl.String})

    def _trends(self, tail: Tail) -> dict[str, HypothesisTest | SvyduckError]:
        if self._imputations:
            each = [fit._trends(TAILS[0]) for fit in self._imputations.results]
            if tail != TAILS[0]:
                self._refuse_pooled(f"tail={tail!r}", "They use D1. Leave it out.")
            return {
                term: or_reason(partial(pool_tests, [own[term] for own in each]))
                for term in each[0]
            }
        model = self._cox("test_proportional")
        return {
            term: or_reason(partial(_tested, term, departures, self._context.df, tail))
            for term, departures in self._origin.follow_up(TimeTrends(model)).items()
        }

    def _cox(self, method: str) -> CoxModel:
        model = self._fitted(method)
        assert isinstance(model, CoxModel)
        return model


def _tested(
    term: str, departures: Departures | SvyduckError, df: float, tail: Tail
) -> HypothesisTest:
    if isinstance(departures, SvyduckError):
        raise departures
    outcome, poolable = score_test(departures, df, tail)
    return HypothesisTest(term, outcome, [], Log(), poolable, departures.variance.note)


class GroupedCox(GroupedFit, Cox):
    """A Cox model in each group."""


@dataclass(frozen=True)
class CoxAnalysis(RegressionAnalysis):
    """One fit."""

    def result(self, numbers: Regression, origin: Origin) -> Cox:
        return Cox(CoxModel(**vars(numbers)), self.context(numbers, origin), origin)


@dataclass(frozen=True)
class CoxByGroup(RegressionByGroup):
    """A fit for each group of `by`, which has baseline hazards of its own."""

    def result(self, numbers: GroupFigures, origin: Origin) -> Cox:
        return GroupedCox(numbers, origin, self.asked.confidence)
