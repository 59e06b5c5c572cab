"""A table of estimates with their covariance."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial, wraps
from typing import Any, Concatenate, Literal, ParamSpec, Protocol, Self, TypeVar, get_args

import numpy as np
import polars as pl

from svyduck.errors import SvyduckError, as_list, check_choice, check_confidence
from svyduck.expressions.smooth import named_expressions
from svyduck.inference.arrays import Array, Integers, symmetric
from svyduck.inference.hypotheses import Evidence, Untestable, pooled_wald, wald
from svyduck.results import flags, ratios
from svyduck.results.arranging import Arrangement
from svyduck.results.cells import Options, withheld
from svyduck.results.columns import Adjustment, Nulls, beside, labels_of
from svyduck.results.context import Context
from svyduck.results.contrasts import UNSTATED, Contrasts, as_nulls, read_contrasts
from svyduck.results.formatted import Reportable
from svyduck.results.hypothesis_test import HypothesisTest
from svyduck.results.labels import GivenLabels
from svyduck.results.pairs import Pairs
from svyduck.results.pictures import Points, chosen_terms
from svyduck.results.sheets.sheet import Sheet

MAX_COVARIANCE_ROWS = 10_000

Covariance = Callable[[Integers, Array | None], Array]
"""The covariance V of the chosen rows or, given weights A, the matrix A·V·A'."""
_Owner = TypeVar("_Owner", bound="Estimates")
_Result = TypeVar("_Result")
_Arguments = ParamSpec("_Arguments")


class Imputations(Protocol):
    """The results that a pooled one was made from."""

    @property
    def results(self) -> Sequence[Any]:
        """Each imputation's own, which are of the pooled result's class."""

    @property
    def aligned(self) -> Sequence["Estimates"]:
        """Each imputation's, on the pooled result's rows."""

    @property
    def of_design(self) -> bool:
        """Whether they came from a pooled design, and not from a list of results."""

    @property
    def df(self) -> float:
        """The design's."""

    def pooled(self, follow_up: Callable[[Any], _Result]) -> _Result:
        """Of what the follow-up gives on each imputation's own result."""

    def pooled_aligned(self, follow_up: Callable[["Estimates"], _Result]) -> _Result: ...


def in_each_imputation(
    method: Callable[Concatenate[_Owner, _Arguments], _Result],
) -> Callable[Concatenate[_Owner, _Arguments], _Result]:
    """For a follow-up which, on a pooled result, is done for each imputation and then pooled."""

    @wraps(method)
    def follow_up(
        self: _Owner, /, *given: _Arguments.args, **options: _Arguments.kwargs
    ) -> _Result:
        if self._imputations is None:
            return method(self, *given, **options)
        return self._imputations.pooled(lambda result: method(result, *given, **options))

    return follow_up


def held_covariance(matrix: Array, root: Array | None = None) -> Covariance:
    """For a covariance that is in hand: `matrix`, or root·matrix·root'."""
    return partial(_held, matrix, root)


def _held(matrix: Array, root: Array | None, rows: Integers, weights: Array | None) -> Array:
    if root is None:
        return combine(matrix[np.ix_(rows, rows)], weights)
    return combine(matrix, root[rows] if weights is None else weights @ root[rows])


def combine(covariance: Array, weights: Array | None) -> Array:
    return covariance if weights is None else weights @ covariance @ weights.T


class Estimates(Reportable):
    """Estimates, one to a row, with limits estimate ± t(df)·se unless stated otherwise.

    What cannot be estimated is null, with the reason in the column `note`.
    """

    _rounding = 1e-14
    _imputations: Imputations | None = None
    _has_tests = False

    def __init__(self, table: pl.DataFrame, covariance: Covariance, context: Context) -> None:
        self._table, self._covariance, self._context = table, covariance, context

    @property
    def table(self) -> pl.DataFrame:
        """The rows' labels, then estimate, se, lower, upper, df, n and note."""
        return self._table.clone()

    @cached_property
    def cov(self) -> Array:
        """The covariance of all the rows. It is NaN where a row has no standard error."""
        size = len(self._table)
        if size > MAX_COVARIANCE_ROWS:
            raise SvyduckError(
                f"The covariance of {size:,} rows would take {size**2 * 8 / 1e9:,.1f} GB, and the "
                f"limit is {MAX_COVARIANCE_ROWS:,} rows. Use .contrast() or .wald(), which need "
                "only the rows that they name."
            )
        known = np.flatnonzero(self._table["se"].is_not_null().to_numpy())
        covariance = np.full((size, size), np.nan)
        covariance[np.ix_(known, known)] = symmetric(self._covariance(known, None))
        covariance.flags.writeable = False
        return covariance

    @property
    def sql(self) -> list[str]:
        """The statements that were run, in order. They can be run again on a new connection.

        A frame that was given as a source must be registered there as `svyduck_source`.
        """
        return self._context.log.sql()

    def contrast(
        self,
        expression: str | Sequence[str] | Mapping[str, str],
        *,
        null: float | Sequence[float] = UNSTATED,
        confidence: float | None = None,
    ) -> "Estimates":
        """Smooth functions g(b) of the rows, with the delta method's covariance g'·V·g'ᵀ.

        `b[2]` is row 2, counting from 0. `b['x']` is the one row with that term, category or
        group, and `b['x', 'y']` the one with both. The df are those of the call's whole domain.
        Each is tested against `null`, which is one value or one for each: give 1 for a ratio.

        >>> gap = design.mean("bmi", by="sex").contrast({"gap": "b['male'] - b['female']"})
        >>> round(gap.table["estimate"][0], 2)
        -0.58
        """
        context = self._context
        confidence = context.confidence if confidence is None else confidence
        check_confidence(confidence)
        if self._imputations and self._imputations.of_design:
            return self._imputations.pooled_aligned(
                lambda result: result.contrast(expression, null=null, confidence=confidence)
            )
        named = named_expressions(expression)
        nulls = as_nulls(null, list(named), "contrasts")
        contrasts = read_contrasts(self._table, list(named.values()), equations=False)
        covariance = self._covariance_of(contrasts)
        covariance[np.diag([note is not None for note in contrasts.notes])] = np.nan
        notes = contrasts.notes_on_ratios() if null is UNSTATED else contrasts.notes
        captions = contrasts.captions(self._table, list(named), nulls)
        context = replace(
            context.retitled("Contrasts of", more=captions),
            confidence=confidence,
            nulls=Nulls(nulls),
            ratio_name=context.ratio_name if contrasts.are_linear else None,
        )
        return from_covariance(
            list(named), contrasts.values, covariance, context, notes, tested=True
        )

    def pairwise(self, adjust: Adjustment = "holm") -> "Estimates":
        """Each row less each earlier one, in the order (1, 0), (2, 0), ..., (2, 1), ....

        `p_value` is adjusted for the m pairs that can be tested, and the limits are not. With
        "bonferroni" it is m·p. With "holm" the j-th smallest is the greatest (m - i + 1)·pᵢ
        for i ≤ j. "none" leaves it alone.

        >>> design.mean("bmi", by="sex").pairwise().table["term"].to_list()
        ['male - female']
        """
        check_choice("adjust", adjust, get_args(Adjustment))
        if self._imputations and self._imputations.of_design:
            return self._imputations.pooled_aligned(partial(Estimates.pairwise, adjust=adjust))
        self._refuse_exponentiated("pairwise", "Call pairwise() first, and exp() on its result.")
        pairs = Pairs.of(self._table, lambda: self.cov, self._rounding)
        captions = [] if adjust == "none" else [f"{adjust.capitalize()} p-values; plain limits"]
        context = replace(
            self._context.retitled("Pairwise differences of", more=captions),
            nulls=Nulls(np.zeros(len(pairs.names)), adjust),
            ratio_name=self._context.ratio_name,
        )
        figures = context.figures(pairs.values, pairs.variances, pairs.notes, tested=True)
        return Estimates(beside(pl.DataFrame({"term": pairs.names}), figures), pairs, context)

    def exp(self) -> "Estimates":
        """exp(b) and the exponentials of its limits: odds, rate or hazard ratios.

        `se` is exp(b)·se(b), by the delta method. `statistic` and `p_value` stay those of b.

        >>> ratios = design.glm("obese ~ sex", family="binomial").exp()
        >>> ratios.table["estimate", "lower", "upper"].to_numpy()[1].round(2).tolist()
        [0.81, 0.75, 0.88]
        """
        self._refuse_exponentiated("exp", "Its exponentials have been taken.")
        table = ratios.exponentiated(self._table, self._context.nuisance)
        covariance = ratios.Scaled(self._covariance, table["estimate"].to_numpy())
        return Estimates(table, covariance, ratios.context_of(self._context))

    def wald(self, *equations: str, adjusted: bool = False) -> HypothesisTest:
        """Test equations h(b) = 0 together, with W = h'(H·V·H')⁻¹h, where H is the Jacobian of h.

        W/p is referred to F(p, k) or, if `adjusted`, W(k - p + 1)/(pk) to F(p, k - p + 1).

        >>> design.mean("bmi", by="region").wald("b[0] = b[1]", "b[1] = b[2]").df
        2.0
        """
        if not equations or not all(isinstance(text, str) for text in equations):
            raise SvyduckError(
                f"Give each equation as an argument, as in wald('b[0] = b[1]'), not {equations!r}."
            )
        context, imputations = self._context, self._imputations
        if imputations and imputations.of_design:
            each = [result._evidence(equations) for result in imputations.aligned]
            outcome = pooled_wald(each, imputations.df, adjusted=adjusted)
        else:
            outcome = wald(*self._evidence(equations), context.df, adjusted=adjusted)
        return HypothesisTest(", ".join(equations), outcome, context.captions, context.log)

    def flag(
        self,
        rule: Literal["nchs", "statcan"],
        *,
        limits: Sequence[float] | None = None,
        min_n: int | None = None,
    ) -> Self:
        """The same estimates with a column `quality`, by an agency's rule for publication.

        Args:
            rule: "nchs" rates proportions "ok", "review" or "suppress". "statcan" rates any
                estimate "A", "E" (use with caution) or "F" (too unreliable) by se/|estimate|.
            limits: for "statcan", the greatest se/|estimate| for A and for E.
                By default (0.165, 0.333). If both are above 1 they are percentages.
            min_n: for "statcan", an estimate from fewer rows is F. By default 30.

        >>> design.proportion("sex").flag("nchs").table["quality"].to_list()
        ['ok', 'ok']
        """
        labels = labels_of(self._table)
        figures = self._table[:, labels.width :].drop("quality", strict=False)
        check_choice("rule", rule, ("nchs", "statcan"))
        if rule == "statcan":
            rated = flags.statcan(figures, limits, min_n)
        else:
            flags.check_nchs(self._context.proportions, limits, min_n)
            rated = flags.nchs(figures, self._context.simple_variances)
        flagged = copy.copy(self)
        flagged._table = beside(labels, rated)
        return flagged

    def plot(
        self,
        *,
        terms: str | Sequence[str] | None = None,
        labels: GivenLabels | None = None,
        title: str | None = None,
        ax: Any = None,
    ) -> Any:
        """The estimates with their limits, on matplotlib Axes, which are returned.

        A curve, or margins over a number, is a line in its band. Ratios have a logarithmic axis.
        `terms` and `labels` are as in `format`. Without `ax`, each
        variable has a panel of its own, and the first is returned.

        >>> design.mean("bmi", by=["region", "sex"]).plot().get_xlabel()
        'bmi, with 95% limits'
        """
        picture = self._context.picture or Points()
        chosen = [] if terms is None else as_list(terms, "terms")
        drawn = picture.draw(
            ax, withheld(self._table), self._as_shown(labels, None)._context, chosen
        )
        if title is not None:
            drawn.set_title(title, fontsize=11, parse_math=False)
        return drawn

    def _first(self, count: int) -> Self:
        """For showing a part of a long table."""
        first = copy.copy(self)
        first._table = self._table.head(count)
        return first

    def _as_shown(self, labels: GivenLabels | None, terms: str | Sequence[str] | None) -> Self:
        shown, coefficients = copy.copy(self), self._context.coefficients
        shown._context = replace(self._context, labels=self._context.labels.with_given(labels))
        known = coefficients.terms if coefficients else {}
        if terms is not None:
            shown._table = chosen_terms(self._table, as_list(terms, "terms"), known)
        return shown

    def _sheet(self, options: Options) -> Sheet:
        return Arrangement(self._table, self._context, options).sheet()

    def _evidence(self, equations: Sequence[str]) -> Evidence:
        contrasts = read_contrasts(self._table, list(equations), equations=True)
        for text, note in zip(equations, contrasts.notes, strict=True):
            if note:
                raise Untestable(f"{text!r} cannot be tested: {note}.")
        return Evidence(contrasts.values, self._covariance_of(contrasts))

    def _refuse_pooled(self, method: str, instead: str) -> None:
        if self._imputations:
            raise SvyduckError(f"{method} does not apply to pooled imputations. {instead}")

    def _refuse_exponentiated(self, method: str, instead: str) -> None:
        if self._context.is_exponentiated:
            raise SvyduckError(f"{method} does not apply to the result of exp(). {instead}")

    def _as_pooled(
        self, table: pl.DataFrame, covariance: Covariance, context: Context, parts: Imputations
    ) -> Self:
        """One of the same class. It gets nothing else that is this imputation's alone."""
        pooled = object.__new__(type(self))
        Estimates.__init__(pooled, table, covariance, context)
        pooled._imputations = parts
        return pooled

    def _covariance_of(self, contrasts: Contrasts) -> Array:
        covariance = self._covariance(contrasts.rows, contrasts.slopes)
        # What rounding leaves of an exact identity, such as shares that sum to 1, is not variance.
        bound = (np.abs(contrasts.slopes) @ self._table["se"].to_numpy()[contrasts.rows]) ** 2
        real = np.abs(np.diag(covariance)) > self._rounding * bound
        return np.asarray(covariance * np.outer(real, real))

    def _view(self) -> tuple[Sequence[str], pl.DataFrame]:
        *captions, last = self._context.captions
        noted = self._table["note"].is_not_null().any()
        last += f"; {100 * self._context.confidence:g}% limits"
        return [*captions, last], self._table if noted else self._table.drop("note")


def from_covariance(
    terms: Sequence[str],
    estimate: Array,
    covariance: Array,
    context: Context,
    notes: Sequence[str | None] | None = None,
    *,
    tested: bool = False,
) -> Estimates:
    figures = context.figures(estimate, np.diag(covariance), notes, tested=tested)
    table = beside(pl.DataFrame({"term": terms}), figures)
    return Estimates(table, held_covariance(covariance), context)
