"""The distributions of every design: a thin front that hands each call to an estimator."""

from collections.abc import Sequence

from svyduck.api.derivation import DesignBuilder, Variables
from svyduck.errors import as_list
from svyduck.estimators.distribution import Distribution, DistributionEstimation, as_points
from svyduck.estimators.inequality import (
    Inequality,
    InequalityMeasure,
    Lorenz,
    Poverty,
    PovertyMeasure,
)
from svyduck.estimators.quantile_search import Rule
from svyduck.estimators.quantiles import QuantileInterval, Quantiles, as_levels
from svyduck.inference.intervals import Interval
from svyduck.results.estimates import Estimates


class Distributions(DesignBuilder):
    """The methods that say how a number is distributed."""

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
