"""The estimators of every design: a thin front that hands each call to an estimator."""

from collections.abc import Mapping, Sequence
from typing import Any, cast

from svyduck.analysis.estimate import Estimator
from svyduck.analysis.estimation import Estimation
from svyduck.api.derivation import DesignBuilder, Variables
from svyduck.errors import as_list
from svyduck.estimators.aggregates import Expressions
from svyduck.estimators.counts import TotalsOrCounts
from svyduck.estimators.describe import Describe
from svyduck.estimators.design_effects import Deff
from svyduck.estimators.differences import Differences
from svyduck.estimators.distribution import Distribution, DistributionEstimation, as_points
from svyduck.estimators.goodness_of_fit import GoodnessOfFit
from svyduck.estimators.inequality import (
    Inequality,
    InequalityMeasure,
    Lorenz,
    Poverty,
    PovertyMeasure,
)
from svyduck.estimators.means import Sums
from svyduck.estimators.proportions import Proportions
from svyduck.estimators.quantile_search import Rule
from svyduck.estimators.quantiles import QuantileInterval, Quantiles, as_levels
from svyduck.estimators.ranks import Ranks, RankTest
from svyduck.estimators.ratios import KnownTotal, Ratios
from svyduck.estimators.response import ResponseEstimation, Responses
from svyduck.estimators.standard import Standard
from svyduck.estimators.summary import NumberKind, SummaryAnalysis
from svyduck.estimators.tables import Divisor, TableCells, TableEstimation
from svyduck.estimators.variances import Correlations, Variances
from svyduck.expressions.smooth import named_expressions
from svyduck.inference.hypotheses import TableTest, Tail
from svyduck.inference.intervals import Interval
from svyduck.results.crosstab import Crosstab
from svyduck.results.description import Description
from svyduck.results.estimates import Estimates
from svyduck.results.hypothesis_test import HypothesisTest
from svyduck.results.summary import Summary


class Estimators(DesignBuilder):
    """The methods that describe and test."""

    def describe(self) -> Description:
        """Rows, strata, PSUs, df, lonely strata, the weights, and Kish's size (Σw)²/Σw².

        >>> design.describe().df
        30.0
        """
        return self._run(Describe())

    def summary(
        self,
        variables: Variables,
        *,
        by: str | None = None,
        numbers: NumberKind | Mapping[str, NumberKind] = "mean",
        confidence: float = 0.95,
    ) -> Summary:
        """A paper's first table: each variable for everyone and in each group, with a test.

        Text, conditions and `C(x)` give shares. Rows with no group are left out.

        Args:
            numbers: "mean"; "mean-sd", which adds `sd`; or "median", which adds the quartiles `q1`
                and `q3`. A dict gives one of those for some variables.

        >>> design.summary(["age", "race"], by="sex").tests["variable"].to_list()
        ['age', 'race']
        """
        return self._run(SummaryAnalysis(as_list(variables, "variables"), by, numbers, confidence))

    def estimate(
        self,
        expression: Variables | Mapping[str, str],
        *,
        deff: Deff | None = None,
        by: Variables | None = None,
        confidence: float = 0.95,
    ) -> Estimates:
        """Any smooth function g of aggregates, each of which is made weighted.

        Its variance is that of the total of z = Σⱼ (∂g/∂Tⱼ)·yⱼ (Binder 1996). As in SQL, each
        aggregate skips the rows where its own argument is missing, and may have a FILTER.
        `deff` is as in `mean`, for the total of z.

        The aggregates are sum, avg, count, stddev, median, quantile(y, q) and cdf(y), the share
        below a row's value. They may nest. Each is the group's own, unless OVER () follows it.

        >>> geometric = design.estimate("exp(avg(ln(income)))", by="sex")
        >>> geometric.table["estimate"].round().to_list()
        [44784.0, 46211.0]
        """
        return self._estimates(Expressions(named_expressions(expression), deff), by, confidence)

    def total(
        self,
        y: Variables,
        *,
        deff: Deff | None = None,
        by: Variables | None = None,
        confidence: float = 0.95,
    ) -> Estimates:
        """Σ w·y or, for text and for `C(x)`, Σ w in each `category`. `deff` is as in `mean`.

        >>> design.total("obese").table["n"].to_list()
        [12000]
        >>> design.total("sex").table["category"].to_list()
        ['female', 'male']
        """
        return self._estimates(TotalsOrCounts(as_list(y, "y"), deff), by, confidence)

    def mean(
        self,
        y: Variables,
        *,
        deff: Deff | None = None,
        standardize: Mapping[str, Mapping[Any, float]] | None = None,
        by: Variables | None = None,
        confidence: float = 0.95,
    ) -> Estimates:
        """Σ w·y / Σ w, for each variable over the rows where it is known.

        Args:
            deff: adds the variance as a multiple of that from a simple random sample of the
                domain, drawn with ("wr") or without ("wor") replacement.
            standardize: {variable: {category: size}} averages the categories' means
                in proportion to those sizes.
            by: a row for each value of these variables, each as if chosen with `where`.

        >>> design.mean("bmi", by="sex").table["estimate"].round(1).to_list()
        [28.3, 27.7]
        """
        means = Sums(as_list(y, "y"), averaged=True, deff=deff, standard=Standard.of(standardize))
        return self._estimates(means, by, confidence)

    def proportion(
        self,
        y: Variables,
        *,
        interval: Interval = "logit",
        deff: Deff | None = None,
        standardize: Mapping[str, Mapping[Any, float]] | None = None,
        by: Variables | None = None,
        confidence: float = 0.95,
    ) -> Estimates:
        """The mean of each category's indicator, with options as in `mean`.

        `interval` is "logit", "wald", "wilson" or "korn-graubard".

        >>> design.proportion("sex").table["category"].to_list()
        ['female', 'male']
        """
        shares = Proportions(as_list(y, "y"), interval, deff, Standard.of(standardize))
        return self._estimates(shares, by, confidence)

    def ratio(
        self,
        numerator: Variables,
        denominator: Variables,
        *,
        total: KnownTotal | None = None,
        deff: Deff | None = None,
        by: Variables | None = None,
        confidence: float = 0.95,
    ) -> Estimates:
        """Σ w·y / Σ w·x over the rows that have both, times the population `total` of x if given.

        With `by`, `total` is a dict of each group's. On a two-phase design it may be "phase1".
        `deff` is as in `mean`, for the total of y - R·x.

        >>> design.ratio("visits", "age").table["term"].to_list()
        ['visits / age']
        """
        tops, bottoms = as_list(numerator, "numerator"), as_list(denominator, "denominator")
        return self._estimates(Ratios(tops, bottoms, total, deff), by, confidence)

    def quantile(
        self,
        y: Variables,
        q: float | Sequence[float],
        *,
        rule: Rule = "step",
        interval: QuantileInterval = "woodruff",
        by: Variables | None = None,
        confidence: float = 0.95,
    ) -> Estimates:
        """The least value with F ≥ q ("step"), or F interpolated between values ("linear").

        Woodruff's limits are the quantiles at F(estimate) ± t·se(F), and `se` is their width / 2t.
        By the linear rule, F(estimate) is q. With interval="replicate", the quantile is found under
        each replicate weight instead, as the OECD and the IEA do, and the limits are symmetric.

        >>> design.quantile("age", [0.25, 0.5]).table["estimate"].to_list()
        [35.0, 54.0]
        """
        quantiles = Quantiles(as_list(y, "y"), as_levels(q), rule, interval)
        return self._estimates(quantiles, by, confidence)

    def inequality(
        self,
        y: Variables,
        measures: InequalityMeasure | Sequence[InequalityMeasure] = "gini",
        *,
        aversion: float = 1,
        by: Variables | None = None,
        confidence: float = 0.95,
    ) -> Estimates:
        """A row for each `measure`, whose error counts the mean, ranks or quantiles within it.

        Args:
            measures: with r = y/ȳ, "theil" is the mean of r·ln r and "mld" that of -ln r. "gini" is
                ΣΣ wᵢwⱼ|yᵢ - yⱼ| / (2·Σw·Σwy). "s80s20" is the total above the quantile at 0.8 over
                that up to the one at 0.2. "atkinson" is 1 less the power mean of r.
            aversion: that mean has the order 1 - aversion.

        >>> design.inequality("income", ["gini", "s80s20"]).table["estimate"].round(2).to_list()
        [0.39, 7.86]
        """
        asked = Inequality(as_list(y, "y"), as_list(measures, "measures"), aversion)
        return self._estimates(asked, by, confidence)

    def poverty(
        self,
        y: Variables,
        line: float | str,
        measures: PovertyMeasure | Sequence[PovertyMeasure] = "rate",
        *,
        by: Variables | None = None,
        confidence: float = 0.95,
    ) -> Estimates:
        """The mean of (y < line)·(1 - y/line)^α, with α = 0 ("rate"), 1 ("gap") or 2 ("severity").

        `line` is a number or SQL. Its aggregates are the whole domain's, and their error counts.

        >>> design.poverty("income", "0.6 * median(income)").table["estimate"].round(3).to_list()
        [0.24]
        """
        asked = Poverty(as_list(y, "y"), line, as_list(measures, "measures"))
        return self._estimates(asked, by, confidence)

    def lorenz(
        self,
        y: Variables,
        *,
        at: float | Sequence[float] | None = None,
        by: Variables | None = None,
        confidence: float = 0.95,
    ) -> Estimates:
        """The share of Σ w·y that the lowest share `q` of the weight holds, for each q in `at`.

        By default those are 0.05, 0.1, ..., 0.95. A row that straddles q counts in part.

        >>> design.lorenz("income", at=0.5).table["estimate"].round(2).to_list()
        [0.23]
        """
        levels = [k / 20 for k in range(1, 20)] if at is None else as_levels(at, "at")
        return self._estimates(Lorenz(as_list(y, "y"), levels), by, confidence)

    def cdf(
        self,
        y: str,
        *,
        at: float | Sequence[float] | None = None,
        interval: Interval = "logit",
        by: Variables | None = None,
        confidence: float = 0.95,
    ) -> Estimates:
        """The share of Σ w with y ≤ `value`, for each in `at`, with limits as in `proportion`.

        By default the values are the domain's percentiles, which are then held fixed.

        >>> design.cdf("bmi", at=[25, 30]).table["estimate"].round(2).to_list()
        [0.28, 0.65]
        """
        shares = Distribution(y, None if at is None else as_points(at, "at"), interval)
        return self._run(DistributionEstimation(shares, as_list(by, "by"), confidence))

    def histogram(
        self,
        y: str,
        *,
        bins: int | Sequence[float] = 20,
        interval: Interval = "logit",
        by: Variables | None = None,
        confidence: float = 0.95,
    ) -> Estimates:
        """The share of Σ w with `from` ≤ y < `to`. The last bin has its upper edge too.

        `bins` lists the edges, or is the most bins of a round width that are to cover the data.

        >>> design.histogram("bmi", bins=[0, 25, 30, 60]).table["estimate"].round(2).to_list()
        [0.28, 0.36, 0.36]
        """
        shares = Distribution.histogram(y, bins, interval)
        return self._run(DistributionEstimation(shares, as_list(by, "by"), confidence))

    def variance(
        self, y: Variables, *, by: Variables | None = None, confidence: float = 0.95
    ) -> Estimates:
        """The population variance, n/(n - 1)·Σ w·(y - ȳ)² / Σ w.

        >>> round(design.variance("bmi").table["estimate"][0])
        27
        """
        return self._estimates(Variances(as_list(y, "y")), by, confidence)

    def correlation(
        self, x: Variables, y: Variables, *, by: Variables | None = None, confidence: float = 0.95
    ) -> Estimates:
        """Σ w·(x - x̄)(y - ȳ) / √(Σ w·(x - x̄)²·Σ w·(y - ȳ)²), over the rows that have both.

        >>> round(design.correlation("age", "bmi").table["estimate"][0], 2)
        0.13
        """
        return self._estimates(Correlations(as_list(x, "x"), as_list(y, "y")), by, confidence)

    def ttest(
        self, y: Variables, group: str, *, by: Variables | None = None, confidence: float = 0.95
    ) -> Estimates:
        """The second group's mean minus the first's, with t = estimate/se and its p-value.

        >>> design.ttest("bmi", "sex").table["p_value"][0] < 0.001
        True
        """
        return self._estimates(Differences(as_list(y, "y"), group), by, confidence)

    def crosstab(
        self,
        a: str,
        b: str,
        *,
        of: Divisor = "all",
        counts: bool = False,
        interval: Interval = "logit",
        by: Variables | None = None,
        confidence: float = 0.95,
    ) -> Crosstab:
        """Each cell's share of Σ w, over the rows that have both variables.

        Args:
            of: "row" divides by the total of its category of `a`, and "column" by that of `b`.
                "total" gives the weighted count itself.
            counts: adds each cell's unweighted `count`.

        >>> design.crosstab("sex", "obese").table.columns[:3]
        ['sex', 'obese', 'estimate']
        """
        cells, groups = TableCells(a, b, interval, of, counts), as_list(by, "by")
        table = self._run(TableEstimation(cells, groups, confidence, eager=not groups))
        return cast(Crosstab, table)

    def response_rates(
        self, responded: str, *, by: Variables | None = None, confidence: float = 0.95
    ) -> Estimates:
        """Σ w·r / Σ w for the response indicator r, with logit limits and the `respondents`.

        Its plot is Bethlehem and Kersten's box plot.

        >>> design.response_rates("visits > 0", by="sex").table["respondents"].sum()
        10185
        """
        return self._run(ResponseEstimation(Responses(responded), as_list(by, "by"), confidence))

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

    def _estimates(
        self, estimator: Estimator, by: Variables | None, confidence: float
    ) -> Estimates:
        return self._run(Estimation(estimator, as_list(by, "by"), confidence))
