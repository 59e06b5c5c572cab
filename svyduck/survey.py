"""The estimators of every design: a thin front that hands each call to an estimator."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from svyduck.derivation import Derivable, Variables
from svyduck.errors import check_choice
from svyduck.estimators.describe import describe
from svyduck.estimators.descriptive.aggregates import prepare_expressions
from svyduck.estimators.descriptive.computation import Prepare, compute
from svyduck.estimators.descriptive.moments import (
    check_deff,
    prepare_correlations,
    prepare_differences,
    prepare_means,
    prepare_ratios,
    prepare_totals,
    prepare_variances,
)
from svyduck.estimators.descriptive.proportions import prepare_proportions
from svyduck.estimators.descriptive.quantiles import as_levels, prepare_quantiles
from svyduck.estimators.descriptive.standard import Standard
from svyduck.estimators.descriptive.tally import as_list
from svyduck.estimators.equations.nonlinear import fit_nls
from svyduck.estimators.equations.solving import Target, solve_equations
from svyduck.estimators.glm.families import Distribution
from svyduck.estimators.glm.fitting import fit_glm
from svyduck.estimators.loglinear import Loglinear, fit_loglinear
from svyduck.estimators.models.fit import Fit
from svyduck.estimators.ranks import ranktest
from svyduck.estimators.response import response_rates
from svyduck.estimators.tables import crosstab, goodness_of_fit
from svyduck.expressions.smooth import named_expressions
from svyduck.inference.intervals import INTERVALS
from svyduck.results.crosstab import Crosstab
from svyduck.results.description import Description
from svyduck.results.estimates import Estimates
from svyduck.results.hypothesis_test import HypothesisTest


class Survey(Derivable):
    """The estimators, which every kind of design shares."""

    def describe(self) -> Description:
        """Rows, strata, PSUs, df, lonely strata, the weights, and Kish's size (Σw)²/Σw².

        >>> design.describe().df
        30.0
        """
        return describe(self._study)

    def estimate(
        self,
        expression: Variables | Mapping[str, str],
        *,
        by: Variables | None = None,
        confidence: float = 0.95,
    ) -> Estimates:
        """Any smooth function g of sum, avg and count, each of which is made weighted.

        Its variance is that of the total of z = Σⱼ (∂g/∂Tⱼ)·yⱼ (Binder 1996). As in SQL, each
        aggregate skips the rows where its own argument is missing, and may have a FILTER.

        >>> geometric = design.estimate("exp(avg(ln(income)))", by="sex")
        >>> geometric.table["estimate"].round().to_list()
        [44784.0, 46211.0]
        """
        prepare = partial(prepare_expressions, named_expressions(expression))
        return self._estimates(prepare, by, confidence)

    def total(
        self,
        y: Variables,
        *,
        deff: str | None = None,
        by: Variables | None = None,
        confidence: float = 0.95,
    ) -> Estimates:
        """Σ w·y. `deff` is as in `mean`.

        >>> design.total("obese").table["n"].to_list()
        [12000]
        """
        check_deff(deff)
        return self._estimates(partial(prepare_totals, as_list(y, "y"), deff), by, confidence)

    def mean(
        self,
        y: Variables,
        *,
        deff: str | None = None,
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
        check_deff(deff)
        prepare = partial(prepare_means, as_list(y, "y"), deff, Standard.of(standardize))
        return self._estimates(prepare, by, confidence)

    def proportion(
        self,
        y: Variables,
        *,
        interval: str = "logit",
        deff: str | None = None,
        standardize: Mapping[str, Mapping[Any, float]] | None = None,
        by: Variables | None = None,
        confidence: float = 0.95,
    ) -> Estimates:
        """The mean of each category's indicator, with options as in `mean`.

        `interval` is "logit", "wald", "wilson" or "korn-graubard".

        >>> design.proportion("sex").table["category"].to_list()
        ['female', 'male']
        """
        check_choice("interval", interval, INTERVALS)
        check_deff(deff)
        ys, standard = as_list(y, "y"), Standard.of(standardize)
        prepare = partial(prepare_proportions, ys, interval, deff, standard)
        return self._estimates(prepare, by, confidence)

    def ratio(
        self,
        numerator: Variables,
        denominator: Variables,
        *,
        total: float | str | Mapping[Any, float] | None = None,
        by: Variables | None = None,
        confidence: float = 0.95,
    ) -> Estimates:
        """Σ w·y / Σ w·x over the rows that have both, times the population `total` of x if given.

        With `by`, `total` is a dict of each group's. On a two-phase design it may be "phase1".

        >>> design.ratio("visits", "age").table["term"].to_list()
        ['visits / age']
        """
        tops, bottoms = as_list(numerator, "numerator"), as_list(denominator, "denominator")
        return self._estimates(partial(prepare_ratios, tops, bottoms, total), by, confidence)

    def quantile(
        self,
        y: Variables,
        q: float | Sequence[float],
        *,
        rule: str = "step",
        by: Variables | None = None,
        confidence: float = 0.95,
    ) -> Estimates:
        """The least value with F ≥ q ("step"), or F interpolated between values ("linear").

        Woodruff's limits are the quantiles at F(estimate) ± t·se(F), and `se` is their width / 2t.
        By the linear rule, F(estimate) is q.

        >>> design.quantile("age", [0.25, 0.5]).table["estimate"].to_list()
        [35.0, 54.0]
        """
        check_choice("rule", rule, ("step", "linear"))
        prepare = partial(prepare_quantiles, as_list(y, "y"), as_levels(q), rule)
        return self._estimates(prepare, by, confidence)

    def variance(
        self, y: Variables, *, by: Variables | None = None, confidence: float = 0.95
    ) -> Estimates:
        """The population variance, n/(n - 1)·Σ w·(y - ȳ)² / Σ w.

        >>> round(design.variance("bmi").table["estimate"][0])
        27
        """
        return self._estimates(partial(prepare_variances, as_list(y, "y")), by, confidence)

    def correlation(
        self, x: Variables, y: Variables, *, by: Variables | None = None, confidence: float = 0.95
    ) -> Estimates:
        """Σ w·(x - x̄)(y - ȳ) / √(Σ w·(x - x̄)²·Σ w·(y - ȳ)²), over the rows that have both.

        >>> round(design.correlation("age", "bmi").table["estimate"][0], 2)
        0.13
        """
        prepare = partial(prepare_correlations, as_list(x, "x"), as_list(y, "y"))
        return self._estimates(prepare, by, confidence)

    def ttest(
        self, y: Variables, group: str, *, by: Variables | None = None, confidence: float = 0.95
    ) -> Estimates:
        """The second group's mean minus the first's, with t = estimate/se and its p-value.

        >>> design.ttest("bmi", "sex").table["p_value"][0] < 0.001
        True
        """
        return self._estimates(partial(prepare_differences, as_list(y, "y"), group), by, confidence)

    def crosstab(
        self,
        a: str,
        b: str,
        *,
        interval: str = "logit",
        by: Variables | None = None,
        confidence: float = 0.95,
    ) -> Crosstab:
        """Each cell's share of Σ w, over the rows that have both variables.

        >>> design.crosstab("sex", "obese").table.columns[:3]
        ['sex', 'obese', 'estimate']
        """
        check_choice("interval", interval, INTERVALS)
        return crosstab(self._study, a, b, as_list(by, "by"), interval, confidence)

    def response_rates(
        self, responded: str, *, by: Variables | None = None, confidence: float = 0.95
    ) -> Estimates:
        """Σ w·r / Σ w for the response indicator r, with logit limits and the `respondents`.

        Its plot is Bethlehem and Kersten's box plot.

        >>> design.response_rates("visits > 0", by="sex").table["respondents"].sum()
        10185
        """
        return response_rates(self._study, responded, as_list(by, "by"), confidence)

    def glm(
        self,
        formula: str,
        *,
        family: str = "gaussian",
        link: str | None = None,
        information: str = "observed",
        df: str = "design",
        confidence: float = 0.95,
    ) -> Fit:
        """A generalized linear model, with Binder's (1983) variance.

        The coefficients solve U(b) = Σ w·x·(y - μ)·μ'/V(μ) = 0. Their covariance is
        J⁻¹·Cov(U)·J⁻¹, where J = -∂U/∂b and Cov(U) is the design's covariance of a total.

        Args:
            formula: such as "y ~ x + C(group) + a:b + I(x ^ 2) + offset(ln(t))".
            family: "gaussian", "binomial", "poisson", "gamma" or "inverse-gaussian".
            link: "identity", "log", "logit", "probit", "cloglog", "inverse", "inverse-square"
                or "sqrt". By default the family's canonical one.
            information: J itself ("observed"), or its expectation ("expected") as in R.
            df: the design's ("design"), or that + 1 - p ("residual") as in R.
            confidence: the level of the limits.

        >>> fit = design.glm("obese ~ age + sex", family="binomial")
        >>> fit.table["term"].to_list()
        ['Intercept', 'age', 'sex[T.male]']
        """
        distribution = Distribution.named(family, link)
        return fit_glm(self._study, formula, distribution, information, df, confidence)

    def nls(
        self,
        formula: str,
        *,
        start: Mapping[str, float],
        information: str = "observed",
        adjust: bool = False,
        confidence: float = 0.95,
    ) -> Fit:
        """The curve f(x; θ) that minimizes Σ w·(y - f)², with Hung's variance.

        The covariance is A⁻¹·Cov(Σ w·F·r)·A⁻¹, where r = y - f, F and G are the first and second
        derivatives of f in θ, and A = Σ w·(FF' - G·r).

        Args:
            formula: a response, and SQL in the columns and parameters.
            start: each parameter's name and a rough value.
            information: "expected" leaves G out of A, as R does.
            adjust: multiply the covariance by (n - 1)/(n - q), for n PSUs and q parameters.

        >>> fit = design.nls("visits ~ a * exp(b * age)", start={"a": 1, "b": 0})
        >>> fit.table["estimate"].round(3).to_list()
        [1.028, 0.012]
        """
        return fit_nls(self._study, formula, start, information, adjust, confidence)

    def solve(
        self,
        equations: str | Sequence[str],
        *,
        start: Mapping[str, float],
        equals: Target | Sequence[Target] | None = None,
        confidence: float = 0.95,
    ) -> Fit:
        """The parameters at which each expression's weighted total equals its entry in `equals`.

        For U(θ) = Σ w·u(θ) - v(θ), the covariance is J⁻¹·Cov(Σ w·u)·J⁻ᵀ with J = ∂U/∂θ, which is
        found symbolically (Binder 1983). `equals` holds v: 0, or expressions in the parameters.

        >>> fit = design.solve(["bmi - m", "(bmi - m) ^ 2 - s ^ 2"], start={"m": 20, "s": 1})
        >>> fit.table["estimate"].round(1).to_list()
        [28.0, 5.2]
        """
        return solve_equations(self._study, equations, start, equals, confidence)

    def loglinear(self, terms: str, *, confidence: float = 0.95) -> Loglinear:
        """A model p ∝ exp(X·b) for the proportions in a table (Binder 1983, section 4.4).

        Every variable is categorical. The coefficients solve X'(p̂ - p(b)) = 0.

        >>> fit = design.loglinear("sex + race + obese + race:obese")
        >>> fit.test("race:obese").p_value < 0.001
        True
        """
        return fit_loglinear(self._study, terms, confidence)

    def goodness_of_fit(
        self,
        y: str,
        shares: Mapping[Any, float],
        *,
        method: str = "pearson",
        tail: str = "satterthwaite",
    ) -> HypothesisTest:
        """Test that the categories of `y` have the given shares, or population counts.

        "pearson" refers X² = n·Σ(p - p₀)²/p₀ to Σ λ χ²₁, with any `tail` of `Fit.test`.
        The other methods are "wald" and "adjusted-wald".

        >>> design.goodness_of_fit("sex", {"female": 0.51, "male": 0.49}).p_value > 0.05
        True
        """
        return goodness_of_fit(self._study, y, shares, method, tail)

    def ranktest(self, y: str, group: str, *, ranks: str = "linearized") -> HypothesisTest:
        """Test that `y` has the same distribution in two groups, by its weighted mid-ranks R.

        The statistic is Σ₁ w·R - N₁·N/2, linearized with the ranks (Binder 1996, section 2.2).
        With ranks="fixed", mean ranks are compared as if the ranks were data (Lumley and Scott
        2013), which for more groups is the Kruskal-Wallis test.

        >>> design.ranktest("bmi", "sex").p_value < 0.001
        True
        """
        return ranktest(self._study, y, group, ranks)

    def _estimates(self, prepare: Prepare, by: Variables | None, confidence: float) -> Estimates:
        return Estimates(*compute(self._study, as_list(by, "by"), confidence, prepare))
