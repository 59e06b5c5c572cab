"""A fitted model: a thin front that hands each call to the method's module."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self, get_args

import numpy as np
import polars as pl

from svyduck.analysis.base import Origin
from svyduck.engines.log import Log
from svyduck.errors import SvyduckError, check_choice
from svyduck.inference.hypotheses import ModelTest, Outcome, Tail, check_method
from svyduck.models import criteria, diagnostics
from svyduck.models.assisted import Pooling, assisted_total
from svyduck.models.base import Model
from svyduck.models.limits import Inversion, inverted_limits
from svyduck.models.pooled import pooled_tests, require_same_coding, require_same_coefficients
from svyduck.models.predictions import Scale, predict
from svyduck.models.term_tests import Hypothesis, find_places, null_values, run_tests
from svyduck.results import plots
from svyduck.results.columns import beside
from svyduck.results.estimates import (
    Context,
    Covariance,
    Estimates,
    Imputations,
    held_covariance,
    in_each_imputation,
)
from svyduck.results.hypothesis_test import TEST_COLUMNS, HypothesisTest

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
        table = beside(pl.DataFrame({"term": coefficients.names}), figures)
        covariance = held_covariance(coefficients.covariance, root)
        super().__init__(table, covariance, replace(context, kind=model.kind))
        self._model, self._root, self._origin = model, root, origin
        self._terms, self._coding = coefficients.terms, model.coding

    def test(
        self,
        terms: str | Sequence[str],
        *,
        method: ModelTest = "lrt",
        tail: Tail = "satterthwaite",
        null: float | Sequence[float] = 0,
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

        >>> fit = design.glm("obese ~ age + race", family="binomial")
        >>> fit.test("race").p_value < 0.05
        True
        """
        check_method(method, tail, "lrt")
        places = find_places(self._terms, terms)
        nulls = null_values(null, self._table["term"][places].to_list())
        [outcome], log = self._tested([(places, nulls)], method, tail)
        if isinstance(outcome, SvyduckError):
            raise outcome
        label = terms if isinstance(terms, str) else " + ".join(terms)
        label += f" = {null}" if nulls.any() else ""
        return HypothesisTest(label, outcome, self._context.captions, log)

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
        coefficients = self._model.coefficients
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
        return criteria.aic(self._model, self._origin)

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
        return criteria.bic(self._model, maximal._model)

    @in_each_imputation
    def r_squared(self) -> Estimates:
        """1 - Σ w·(y - μ)² / Σ w·(y - ȳ)² for a linear model, with its standard error.

        >>> round(design.glm("bmi ~ age + race").r_squared().table["estimate"][0], 3)
        0.058
        """
        return diagnostics.r_squared(self._model, self._origin, self._context)

    @in_each_imputation
    def predict(self, source: object, *, scale: Scale = "response") -> Estimates:
        """The mean μ for each row of another source, or with scale="link" its linear predictor.

        The covariance is G·V·G', where G holds the predictions' gradients in the coefficients.

        >>> fit = design.glm("obese ~ age", family="binomial")
        >>> fit.predict(sd.query("SELECT 50 AS age")).table["estimate"].round(2).to_list()
        [0.35]
        """
        return predict(self._model, self._origin, self._context, source, scale)

    def observed_vs_predicted(self, *, breaks: Sequence[float] | None = None) -> pl.DataFrame:
        """For each band from ≤ μ < to: its rows, and the weighted means of μ and of the response.

        >>> design.glm("obese ~ age", family="binomial").observed_vs_predicted().columns
        ['from', 'to', 'n', 'predicted', 'observed']
        """
        self._refuse_pooled("observed_vs_predicted", "Check the fit in one imputation.")
        return diagnostics.observed_vs_predicted(self._model, self._origin, breaks)

    @in_each_imputation
    def compare_unweighted(self) -> Estimates:
        """Weighted minus unweighted coefficients, from the joint linearization of both fits.

        They differ by more than chance when the weights tell something that the model omits.

        >>> design.glm("bmi ~ age").compare_unweighted().table["term"].to_list()
        ['Intercept', 'age']
        """
        return diagnostics.compare_unweighted(self._model, self._origin, self._context)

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
        return assisted_total(self._model, self._origin, self._context, population, kind, adjust)

    def plot(self, *, ax: Any = None) -> Any:
        """A forest plot of the coefficients. The intercept is left out if there are others.

        >>> [label.get_text() for label in design.glm("bmi ~ age + sex").plot().get_yticklabels()]
        ['age', 'sex[T.male]']
        """
        others = self._table.filter(pl.col("term") != "Intercept")
        table, context = others if len(others) else self._table, self._context
        return plots.intervals(ax, table, context.captions[0], context.confidence)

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
