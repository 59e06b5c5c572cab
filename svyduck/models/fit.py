"""A fitted model: a thin front that hands each call to the method's module."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Self, get_args

import numpy as np
import polars as pl

from svyduck.analysis.base import Origin
from svyduck.engines.log import Log
from svyduck.errors import SvyduckError, as_list, check_choice
from svyduck.inference.hypotheses import ModelTest, Outcome, Tail, check_method
from svyduck.models import binary, criteria, diagnostics
from svyduck.models.assisted import Pooling, assisted_total
from svyduck.models.base import Model, Scale, names_by_term
from svyduck.models.limits import Inversion, inverted_limits
from svyduck.models.margins.analysis import Averaging, Covariates, Question
from svyduck.models.margins.grid import FindGrid
from svyduck.models.margins.questions import At, Curve, Effects, Margins
from svyduck.models.pooled import pooled_tests, require_same_coding, require_same_coefficients
from svyduck.models.predictions import predict
from svyduck.models.term_tests import (
    Hypothesis,
    Part,
    find_places,
    hypothesis_label,
    other_bends,
    parallel_slopes,
    run_tests,
)
from svyduck.results.coefficient_rows import CoefficientNames
from svyduck.results.columns import beside
from svyduck.results.context import Context
from svyduck.results.contrasts import as_nulls
from svyduck.results.estimates import (
    Covariance,
    Estimates,
    Imputations,
    held_covariance,
    in_each_imputation,
)
from svyduck.results.hypothesis_test import TEST_COLUMNS, HypothesisTest
from svyduck.results.pictures import Forest

_COMPARE_BY_TESTS = "Compare models with test(), or in one imputation."


class Fit(Estimates):
    """A model's coefficients, one to a row, with t tests against zero."""

    # Contrasts are formed in θ, so one far below its terms' variances is still accurate.
    _rounding = 1e-28
    _has_tests = True

    def __init__(self, model: Model, context: Context, origin: Origin) -> None:
        coefficients = model.coefficients
        root = np.full((len(coefficients.names), len(coefficients.theta)), np.nan)
        root[coefficients.kept] = coefficients.to_coefficients
        estimate = np.where(coefficients.kept, root @ coefficients.theta, np.nan)
        variance = ((root @ coefficients.covariance) * root).sum(axis=1)
        figures = context.figures(estimate, variance, coefficients.notes, tested=True)
        table = beside(model.labels, figures)
        covariance = held_covariance(coefficients.covariance, root)
        names = names_by_term(coefficients.terms, coefficients.names)
        context = replace(
            context,
            kind=model.kind,
            ratio_name=model.ratio_name,
            nuisance=model.nuisance,
            picture=Forest(names, model.references),
            coefficients=CoefficientNames(names, model.references),
        )
        super().__init__(table, covariance, context)
        self._model, self._root, self._origin = model, root, origin
        self._terms, self._coding = coefficients.terms, model.coding

    def test(
        self,
        terms: str | Sequence[str],
        *,
        method: ModelTest = "lrt",
        tail: Tail = "satterthwaite",
        null: float | Sequence[float] = 0,
        part: Part = "all",
    ) -> HypothesisTest:
        """Test that the coefficients of some terms equal `null`, the others being free.

        The likelihood-ratio statistic Λ is the rise in weighted deviance under the null, on the
        same rows. It is distributed as Σ λ χ²₁, where λ are the eigenvalues of V₀⁻¹V: the tested
        coefficients' covariance under the design against that under simple random sampling
        (Lumley and Scott 2012). The Wald statistic is (b - null)'V⁻¹(b - null). With
        imputations, any method is Wald's test, pooled.

        Args:
            terms: a term, a coefficient's name, or a list of either.
            method: "lrt", "wald" or "adjusted-wald".
            tail: for "lrt": "satterthwaite", "exact", "saddlepoint", "first-order" or
                "conservative".
            null: one value for all the coefficients, or one for each in the order named.
            part: "nonlinear" tests only that a spline or polynomial is a straight line.

        >>> fit = design.glm("obese ~ age + race", family="binomial")
        >>> fit.test("race").p_value < 0.05
        True
        """
        check_method(method, tail, "lrt")
        places = find_places(self._terms, terms, part)
        nulls = as_nulls(null, self._table["term"][places].to_list(), "coefficients")
        [outcome], log = self._tested([(places, nulls)], method, tail)
        if isinstance(outcome, SvyduckError):
            raise outcome
        label = hypothesis_label(terms, part, null)
        *captions, used = self._context.captions
        captions += other_bends(self._terms, places) if part == "nonlinear" else []
        return HypothesisTest(label, outcome, [*captions, used], log)

    def anova(self, *, method: ModelTest = "lrt", tail: Tail = "satterthwaite") -> pl.DataFrame:
        """`test` for each term, with all the other terms in the model.

        A term that cannot be tested has nulls, with the reason in `note`.

        >>> design.glm("bmi ~ age + race").anova()["term"].to_list()
        ['age', 'race']
        """
        check_method(method, tail, "lrt")
        terms = self._terms.all()
        hypotheses = [(places, np.zeros(len(places))) for places in terms.values()]
        outcomes, _ = self._tested(hypotheses, method, tail)
        rows = [
            {"term": term, "note": str(outcome)}
            if isinstance(outcome, SvyduckError)
            else {"term": term, **{name: float(getattr(outcome, name)) for name in TEST_COLUMNS}}
            for term, outcome in zip(terms, outcomes, strict=True)
        ]
        figures = dict.fromkeys(TEST_COLUMNS, pl.Float64)
        return pl.DataFrame(rows, schema={"term": pl.String, **figures, "note": pl.String})

    def intervals(
        self, method: Inversion, *, terms: str | Sequence[str] | None = None
    ) -> Estimates:
        """The coefficients, with the limits at which a test of each one just rejects.

        "likelihood" inverts `test`. "score" takes the values where U*²/Var(U*) ≤ t², U* being the
        coefficient's own equation freed of the others (Binder and Patak 1994). A limit that does
        not exist is null, with a note. Each takes several refits, which `terms` can spare.

        >>> fit = design.glm("obese ~ sex", family="binomial")
        >>> round(fit.intervals("likelihood", terms="sex").table["upper"][0], 3)
        -0.126
        """
        check_choice("method", method, get_args(Inversion))
        self._refuse_pooled("intervals", "The limits in its table are Rubin's.")
        coefficients = self._fitted("intervals").coefficients
        every = list(range(len(coefficients.names)))
        places = every if terms is None else find_places(self._terms, terms)
        table, log = inverted_limits(self._model, self._origin, self._table, places, method)
        context = self._context.retitled(f"{method.capitalize()} limits for", log)
        context = replace(context, pooled_title=self._context.captions[0])
        return Estimates(
            table, held_covariance(coefficients.covariance, self._root[places]), context
        )

    def aic(self) -> float:
        """-2ℓ + 2·Σλ, with weights of mean 1 and the design effects λ of `test`.

        >>> small, large = design.glm("bmi ~ age"), design.glm("bmi ~ age + race")
        >>> large.aic() < small.aic()
        True
        """
        self._refuse_pooled("aic", _COMPARE_BY_TESTS)
        return criteria.aic(self._fitted("aic"), self._origin)

    def bic(self, maximal: "Fit") -> float:
        """-2ℓ(maximal) + W + Σ log λ + p·log n, for comparing models within a maximal one.

        W and λ are the Wald statistic and design effects of the coefficients left out.

        >>> small, large = design.glm("bmi ~ age"), design.glm("bmi ~ age + race")
        >>> large.bic(large) < small.bic(large)
        True
        """
        if not isinstance(maximal, Fit):
            raise SvyduckError(f"maximal must be a fitted model, not {maximal!r}.")
        for fit in (self, maximal):
            fit._refuse_pooled("bic", _COMPARE_BY_TESTS)
        return criteria.bic(self._fitted("bic"), maximal._fitted("bic"))

    @in_each_imputation
    def r_squared(self) -> Estimates:
        """1 - Σ w·(y - μ)² / Σ w·(y - ȳ)² for a linear model, with its standard error.

        >>> round(design.glm("bmi ~ age + race").r_squared().table["estimate"][0], 3)
        0.058
        """
        return diagnostics.r_squared(self._fitted("r_squared"), self._origin, self._context)

    @in_each_imputation
    def predict(self, source: object, *, scale: Scale = "response") -> Estimates:
        """The mean μ for each row of another source, or with scale="link" its linear predictor.

        The covariance is G·V·G', where G holds the predictions' gradients in the coefficients.

        >>> fit = design.glm("obese ~ age", family="binomial")
        >>> fit.predict(sd.query("SELECT 50 AS age")).table["estimate"].round(2).to_list()
        [0.35]
        """
        return predict(self._fitted("predict"), self._origin, self._context, source, scale)

    @in_each_imputation
    def margins(
        self,
        at: At | None = None,
        *,
        by: str | Sequence[str] | None = None,
        covariates: Covariates = "sampled",
    ) -> Estimates:
        """Predictive margins Σ w·μ(x) / Σ w over the fit's rows, with some variables set.

        Args:
            at: a categorical variable, or a dict of variables with their values, which are
                crossed. Each is set in every term, offset and assigned variable that uses it.
            by: averages over each group's own rows.
            covariates: "sampled" counts the sampling of the other variables too (Graubard and
                Korn 1999). "fixed" is the delta method in the coefficients alone.

        >>> fit = design.glm("obese ~ age + sex", family="binomial")
        >>> fit.margins("sex").table["estimate"].round(3).to_list()
        [0.38, 0.331]
        """
        return self._averaged(Margins(at), by, covariates)

    @in_each_imputation
    def effects(
        self,
        variables: str | Sequence[str] | None = None,
        *,
        by: str | Sequence[str] | None = None,
        covariates: Covariates = "sampled",
    ) -> Estimates:
        """Average marginal effects: Σ w·∂μ/∂x / Σ w, or a category's margin less the reference's.

        A derivative is exact, and goes through every term that uses x. The options are those of
        `margins`.

        >>> design.glm("obese ~ age + sex", family="binomial").effects().table["term"].to_list()
        ['age', 'sex[male - female]']
        """
        return self._averaged(Effects(variables), by, covariates)

    def curve(
        self, x: str, *, at: float | Sequence[float] | None = None, reference: float | None = None
    ) -> Estimates:
        """η(x) - η(reference) for the linear predictor η, at each value in `at`.

        By default those run from the weighted 1st to the 99th percentile of x, and the reference
        is its median. If x interacts with a category, each has its own curve.

        >>> fit = design.glm("obese ~ rcs(age, 4)", family="binomial")
        >>> fit.curve("age", at=[30, 70], reference=50).exp().table["estimate"].round(2).to_list()
        [0.79, 1.18]
        """
        if at is None or reference is None:
            first: Fit = self._imputations.results[0] if self._imputations else self
            model = first._fitted("curve")
            grid = first._origin.follow_up(FindGrid(model, x))
            reference = grid.median if reference is None else reference
            at = grid.points(reference) if at is None else at
        if self._imputations:
            return self._imputations.pooled(partial(Fit.curve, x=x, at=at, reference=reference))
        return self._averaged(Curve(x, at, reference), None, "fixed")

    @in_each_imputation
    def goodness_of_fit(self, groups: int = 10) -> HypothesisTest:
        """Archer and Lemeshow's (2006) test of a binary model, as Stata has it.

        W tests that the mean of y - μ is zero in each of G weighted quantile groups of μ.
        W(k - G + 2)/(kG) is referred to F(G - 1, k - G + 2), for k degrees of freedom.

        >>> design.glm("obese ~ age + race", family="binomial").goodness_of_fit().df
        9.0
        """
        model = self._fitted("goodness_of_fit")
        return binary.goodness_of_fit(model, self._origin, self._context, groups)

    @in_each_imputation
    def auc(self) -> Estimates:
        """The weighted chance that a case's μ is above a control's, with ties as half.

        Its standard error holds the predictions fixed.

        >>> round(design.glm("obese ~ age + race", family="binomial").auc().table["estimate"][0], 2)
        0.61
        """
        return binary.auc(self._fitted("auc"), self._origin, self._context)

    @in_each_imputation
    def test_parallel(self, *, tail: Tail = "satterthwaite") -> HypothesisTest:
        """For an ordinal model: the score test that its slopes are the same at every cut.

        U'I⁻¹U, for the slopes that the later cuts might have of their own, is referred to Σ λ χ²₁
        as in `test` (Rao, Scott and Skinner 1998).

        >>> design.ordinal("least(visits, 2) ~ age + sex").test_parallel().p_value > 0.05
        True
        """
        return parallel_slopes(self._fitted("test_parallel"), self._origin, self._context, tail)

    def homogeneity(self, terms: str | Sequence[str]) -> HypothesisTest:
        """For a fit with `by`: Wald's test that some coefficients are equal in all the groups.

        It uses their joint covariance, and the whole domain's degrees of freedom.

        >>> design.glm("obese ~ age", family="binomial", by="race").homogeneity("age").df
        3.0
        """
        raise SvyduckError("homogeneity compares groups, and this fit has none. Fit it with by=.")

    def observed_vs_predicted(self, *, breaks: Sequence[float] | None = None) -> pl.DataFrame:
        """For each band from ≤ μ < to: its rows, and the weighted means of μ and of the response.

        >>> design.glm("obese ~ age", family="binomial").observed_vs_predicted().columns
        ['from', 'to', 'n', 'predicted', 'observed']
        """
        self._refuse_pooled("observed_vs_predicted", "Check the fit in one imputation.")
        return diagnostics.observed_vs_predicted(
            self._fitted("observed_vs_predicted"), self._origin, breaks
        )

    @in_each_imputation
    def compare_unweighted(self) -> Estimates:
        """Weighted minus unweighted coefficients, from the joint linearization of both fits.

        They differ by more than chance when the weights tell something that the model omits.

        >>> design.glm("bmi ~ age").compare_unweighted().table["term"].to_list()
        ['Intercept', 'age']
        """
        return diagnostics.compare_unweighted(
            self._fitted("compare_unweighted"), self._origin, self._context
        )

    @in_each_imputation
    def assisted_total(
        self, population: object, *, kind: Pooling = "combined", adjust: bool = False
    ) -> Estimates:
        """Ŷ + b·(Z - Ẑ), where Z totals the predictions f over a population frame (Hung).

        b is Cov(Ŷ, Ẑ)/Var(Ẑ), for the whole sample ("combined") or each stratum ("separate").
        The variance is that of the total of y - b·f. With `adjust`, a stratum's sum of squares is
        divided by nₕ - q - 1 rather than nₕ - 1, for q parameters.

        >>> frame = sd.query("SELECT 18 + i % 73 AS age FROM range(1000000) AS t(i)")
        >>> design.glm("bmi ~ age").assisted_total(frame).table["term"].to_list()
        ['total']
        """
        return assisted_total(
            self._fitted("assisted_total"), self._origin, self._context, population, kind, adjust
        )

    def _fitted(self, method: str) -> Model:
        """For a method that needs one model."""
        return self._model

    def _averaged(
        self, question: Question, by: str | Sequence[str] | None, covariates: Covariates
    ) -> Estimates:
        model, groups = self._fitted(question.method), as_list(by, "by")
        return self._origin.follow_up(Averaging(model, self._context, question, groups, covariates))

    def _view(self) -> tuple[Sequence[str], pl.DataFrame]:
        captions, table = super()._view()
        return captions, table.drop("n")

    def _as_pooled(
        self, table: pl.DataFrame, covariance: Covariance, context: Context, parts: Imputations
    ) -> Self:
        require_same_coding([fit._coding for fit in parts.results])
        require_same_coefficients(parts)
        pooled = super()._as_pooled(table, covariance, context, parts)
        pooled._terms, pooled._coding = self._terms, self._coding
        return pooled

    def _tested(
        self, hypotheses: list[Hypothesis], method: ModelTest, tail: Tail
    ) -> tuple[list[Outcome | SvyduckError], Log]:
        if self._imputations:
            return pooled_tests(self._imputations, hypotheses, method, tail), self._context.log
        return self._outcomes(hypotheses, method, tail)

    def _outcomes(
        self, hypotheses: list[Hypothesis], method: ModelTest, tail: Tail
    ) -> tuple[list[Outcome | SvyduckError], Log]:
        return run_tests(self._model, self._origin, hypotheses, method, tail, self._context.df)
