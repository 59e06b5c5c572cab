"""The estimators of every design: a thin front that hands each call to an estimator."""

from collections.abc import Mapping
from typing import Any, cast

from svyduck.api.derivation import DesignBuilder, Variables
from svyduck.errors import as_list
from svyduck.estimators.aggregates import Expressions
from svyduck.estimators.counts import TotalsOrCounts
from svyduck.estimators.describe import Describe
from svyduck.estimators.design_effects import Deff
from svyduck.estimators.means import Sums
from svyduck.estimators.proportions import Proportions
from svyduck.estimators.ratios import KnownTotal, Ratios
from svyduck.estimators.response import ResponseEstimation, Responses
from svyduck.estimators.standard import Standard
from svyduck.estimators.summary import NumberKind, SummaryAnalysis
from svyduck.estimators.tables import Divisor, TableCells, TableEstimation
from svyduck.estimators.variances import Correlations, Variances
from svyduck.expressions.smooth import named_expressions
from svyduck.inference.intervals import Interval
from svyduck.results.crosstab import Crosstab
from svyduck.results.description import Description
from svyduck.results.estimates import Estimates
from svyduck.results.summary import Summary


class Estimators(DesignBuilder):
    """The methods that describe by totals, their ratios and tables of them."""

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
