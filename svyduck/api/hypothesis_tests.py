"""The tests of every design: a thin front that hands each call to its analysis."""

from collections.abc import Mapping
from typing import Any

from svyduck.api.derivation import DesignBuilder, Variables
from svyduck.errors import as_list
from svyduck.estimators.differences import Differences
from svyduck.estimators.goodness_of_fit import GoodnessOfFit
from svyduck.estimators.ranks import Ranks, RankTest
from svyduck.inference.hypotheses import TableTest, Tail
from svyduck.results.estimates import Estimates
from svyduck.results.hypothesis_test import HypothesisTest


class HypothesisTests(DesignBuilder):
    """The methods that test a hypothesis without a model."""

    def ttest(
        self, y: Variables, group: str, *, by: Variables | None = None, confidence: float = 0.95
    ) -> Estimates:
        """The second group's mean minus the first's, with t = estimate/se and its p-value.

        >>> design.ttest("bmi", "sex").table["p_value"][0] < 0.001
        True
        """
        return self._estimates(Differences(as_list(y, "y"), group), by, confidence)

    def goodness_of_fit(
        self,
        y: str,
        shares: Mapping[Any, float],
        *,
        method: TableTest = "pearson",
        tail: Tail = "satterthwaite",
        by: Variables | None = None,
    ) -> HypothesisTest:
        """Test that the categories of `y` have the given shares, or population counts.

        "pearson" refers X² = n·Σ(p - p₀)²/p₀ to Σ λ χ²₁, with any `tail` of `Fit.test`.
        The other methods are "wald" and "adjusted-wald".

        >>> design.goodness_of_fit("sex", {"female": 0.51, "male": 0.49}).p_value > 0.05
        True
        """
        one, groups = GoodnessOfFit(y, shares, method, tail), as_list(by, "by")
        return self._run(one.by_group(groups)) if groups else self._run(one)

    def ranktest(
        self, y: str, group: str, *, ranks: Ranks = "linearized", by: Variables | None = None
    ) -> HypothesisTest:
        """Test that `y` has the same distribution in two groups, by its weighted mid-ranks R.

        The statistic is Σ₁ w·R - N₁·N/2, linearized with the ranks (Binder 1996, section 2.2).
        With ranks="fixed", mean ranks are compared as if the ranks were data (Lumley and Scott
        2013), which for more groups is the Kruskal-Wallis test.

        >>> design.ranktest("bmi", "sex").p_value < 0.001
        True
        """
        return self._run(RankTest(y, group, ranks, as_list(by, "by")))
