"""The models of every design: a thin front that hands each call to its analysis."""

from collections.abc import Mapping, Sequence
from typing import cast, get_args

from svyduck.api.derivation import DesignBuilder, Variables
from svyduck.errors import SvyduckError, as_list, check_choice
from svyduck.inference.newton import Information
from svyduck.models.equations.by_group import EquationsByGroup
from svyduck.models.equations.nonlinear import NlsAnalysis
from svyduck.models.equations.program import Parameters
from svyduck.models.equations.solving import SolveAnalysis, Target
from svyduck.models.fit import Fit
from svyduck.models.glm.families import Distribution, FamilyName
from svyduck.models.glm.links import LinkName
from svyduck.models.glm.response import GlmResponse
from svyduck.models.loglinear.by_group import LoglinearByGroup
from svyduck.models.loglinear.model import Loglinear, LoglinearAnalysis
from svyduck.models.outcomes.cumulative_links import OrdinalLink
from svyduck.models.outcomes.multinomial import Multinomial
from svyduck.models.outcomes.negative_binomial import NegativeBinomial
from svyduck.models.outcomes.ordinal import Ordinal
from svyduck.models.regression.by_group import RegressionByGroup
from svyduck.models.regression.fitting import RegressionAnalysis
from svyduck.models.regression.specification import DfRule, Specification
from svyduck.models.survival.cox import Cox, CoxAnalysis, CoxByGroup
from svyduck.models.survival.curves import CurvesAnalysis, SurvivalCurves
from svyduck.models.survival.kaplan_meier import CurveRequest
from svyduck.models.survival.model import CoxSpecification
from svyduck.models.survival.response import ProportionalHazards, TieRule
from svyduck.models.survival.times import Times, as_times


class Models(DesignBuilder):
    """The methods that fit something."""

    def glm(
        self,
        formula: str,
        *,
        family: FamilyName = "gaussian",
        link: LinkName | None = None,
        information: Information = "observed",
        df: DfRule = "design",
        by: Variables | None = None,
        confidence: float = 0.95,
    ) -> Fit:
        """A generalized linear model, with Binder's (1983) variance.

        The coefficients solve U(b) = Σ w·x·(y - μ)·μ'/V(μ) = 0. Their covariance is
        J⁻¹·Cov(U)·J⁻¹, where J = -∂U/∂b and Cov(U) is the design's covariance of a total.

        Args:
            formula: such as "y ~ x + C(group) + a:b + I(x ^ 2) + offset(ln(t))".
            family: "gaussian", "binomial", "poisson", "gamma" or "inverse-gaussian". Or
                "negative-binomial", with variance μ + μ²/θ, whose `theta` is the last row.
            link: "identity", "log", "logit", "probit", "cloglog", "inverse", "inverse-square"
                or "sqrt". By default the family's canonical one.
            information: J itself ("observed"), or its expectation ("expected") as in R.
            df: the design's ("design"), or that + 1 - p ("residual") as in R.
            by: a fit for each group, as if chosen with `where`, and their joint covariance.
            confidence: the level of the limits.

        >>> fit = design.glm("obese ~ age + sex", family="binomial")
        >>> fit.table["term"].to_list()
        ['Intercept', 'age', 'sex[T.male]']
        """
        response = _glm_response(family, link, information)
        return self._regression(
            Specification(formula, response, information, df, confidence, as_list(by, "by"))
        )

    def multinomial(
        self,
        formula: str,
        *,
        reference: str | int | float | bool | None = None,
        by: Variables | None = None,
        confidence: float = 0.95,
    ) -> Fit:
        """ln(pₖ/p₀) = x'bₖ for each category k of the response, against the `reference`.

        That is by default the first. The rows run through the terms within each `outcome`, and a
        term is tested in all outcomes at once. The variance is as in `glm`.

        >>> design.multinomial("region ~ age", reference="west").table["outcome"].unique().len()
        3
        """
        groups = as_list(by, "by")
        response = Multinomial(reference)
        return self._regression(
            Specification(formula, response, "observed", "design", confidence, groups)
        )

    def ordinal(
        self,
        formula: str,
        *,
        link: OrdinalLink = "logit",
        by: Variables | None = None,
        confidence: float = 0.95,
    ) -> Fit:
        """P(y ≤ k) = F(cutₖ - x'b), where `link` is "logit", "probit" or "cloglog".

        The response is a number, or has a declared order. A positive slope goes with higher
        categories. The variance is as in `glm`.

        >>> design.ordinal("least(visits, 2) ~ age").table["term"].to_list()
        ['age', 'cut[0|1]', 'cut[1|2]']
        """
        groups = as_list(by, "by")
        response = Ordinal(link)
        return self._regression(
            Specification(formula, response, "observed", "design", confidence, groups)
        )

    def cox(
        self,
        formula: str,
        *,
        ties: TieRule = "efron",
        by: Variables | None = None,
        confidence: float = 0.95,
    ) -> Cox:
        """Cox's model for the hazard, λ₀(t)·exp(x'b), with Binder's (1992) variance.

        b solves Σ w·δ·(x - x̄(t)) = 0, where x̄(t) is the mean of x among those at risk when the row
        fails, weighted by w·exp(x'b).

        Args:
            formula: "Surv(time, event) ~ x + strata(g)", where each stratum has its own λ₀. With
                Surv(start, stop, event), a row is at risk after `start` and up to `stop`.
            ties: "efron" or "breslow".

        >>> design.cox("Surv(years, died) ~ age + sex").exp().table["estimate"].round(2).to_list()
        [1.06, 1.36]
        """
        groups, response = as_list(by, "by"), ProportionalHazards(ties)
        asked = CoxSpecification(formula, response, "observed", "design", confidence, groups)
        return cast(Cox, self._run(CoxByGroup(asked) if groups else CoxAnalysis(asked)))

    def survival(
        self,
        time: str,
        event: str,
        *,
        start: str | None = None,
        at: Times | None = None,
        by: Variables | None = None,
        confidence: float = 0.95,
    ) -> SurvivalCurves:
        """Kaplan and Meier's S(t) = Π (1 - Σ w·δ / Σ w over those at risk), with log-log limits.

        Args:
            start: a row is at risk only after this time.
            at: the times of the rows. By default the event times, or up to 1,000 of them.

        >>> design.survival("years", "died", at=[5, 10]).table["estimate"].round(2).to_list()
        [0.85, 0.76]
        """
        asked = CurveRequest(time, event, start, as_times(at), as_list(by, "by"), confidence)
        return self._run(CurvesAnalysis(asked))

    def nls(
        self,
        formula: str,
        *,
        start: Mapping[str, float],
        information: Information = "observed",
        adjust: bool = False,
        by: Variables | None = None,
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
        parameters = Parameters.of(start)
        return self._equations(
            NlsAnalysis(formula, parameters, information, adjust, confidence), by
        )

    def solve(
        self,
        equations: str | Sequence[str],
        *,
        start: Mapping[str, float],
        equals: Target | Sequence[Target] | None = None,
        by: Variables | None = None,
        confidence: float = 0.95,
    ) -> Fit:
        """The parameters at which each expression's weighted total equals its entry in `equals`.

        For U(θ) = Σ w·u(θ) - v(θ), the covariance is J⁻¹·Cov(Σ w·u)·J⁻ᵀ with J = ∂U/∂θ, which is
        found symbolically (Binder 1983). `equals` holds v: 0, or expressions in the parameters.

        >>> fit = design.solve(["bmi - m", "(bmi - m) ^ 2 - s ^ 2"], start={"m": 20, "s": 1})
        >>> fit.table["estimate"].round(1).to_list()
        [28.0, 5.2]
        """
        return self._equations(SolveAnalysis.of(equations, start, equals, confidence), by)

    def loglinear(
        self, terms: str, *, by: Variables | None = None, confidence: float = 0.95
    ) -> Loglinear:
        """A model p ∝ exp(X·b) for the proportions in a table (Binder 1983, section 4.4).

        Every variable is categorical. The coefficients solve X'(p̂ - p(b)) = 0.

        >>> fit = design.loglinear("sex + race + obese + race:obese")
        >>> fit.test("race:obese").p_value < 0.001
        True
        """
        one, groups = LoglinearAnalysis(terms, confidence), as_list(by, "by")
        return self._run(LoglinearByGroup(one, groups)) if groups else self._run(one)

    def _regression(self, asked: Specification) -> Fit:
        return self._run(RegressionByGroup(asked) if asked.by else RegressionAnalysis(asked))

    def _equations(self, one: NlsAnalysis | SolveAnalysis, by: Variables | None) -> Fit:
        groups = as_list(by, "by")
        return self._run(EquationsByGroup(one, groups) if groups else one)


def _glm_response(family: str, link: str | None, information: str) -> GlmResponse:
    check_choice("family", family, get_args(FamilyName))
    if family != "negative-binomial":
        return GlmResponse(Distribution.named(family, link))
    if link not in (None, "log") or information == "expected":
        raise SvyduckError(
            "The negative binomial has the log link and the observed information only. "
            "Leave link= and information= out."
        )
    return NegativeBinomial()
