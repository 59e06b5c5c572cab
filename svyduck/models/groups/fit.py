"""A model that was fitted to each group."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
import polars as pl

from svyduck.analysis.base import Analysis, Origin
from svyduck.analysis.covariances import MOST_ROWS_EAGER, CovarianceOnRequest
from svyduck.analysis.needs import Needs
from svyduck.analysis.reading import Reading
from svyduck.errors import SvyduckError
from svyduck.inference.arrays import Array, Integers, Mask
from svyduck.inference.hypotheses import (
    Evidence,
    ModelTest,
    Tail,
    Untestable,
    check_method,
    pooled_wald,
    wald,
)
from svyduck.models.base import Model, names_by_term
from svyduck.models.fit import Fit
from svyduck.models.groups.base import FittedGroups, GroupsOnRows
from svyduck.models.groups.errors import Errors
from svyduck.models.groups.tests import TestsWithin, differences_between, notes_in_each
from svyduck.models.pooled import require_same_coding
from svyduck.models.term_tests import Hypothesis, Part, find_places, hypothesis_label
from svyduck.results.coefficient_rows import CoefficientNames
from svyduck.results.columns import beside, crossed, estimate_columns
from svyduck.results.context import Context, Layout
from svyduck.results.contrasts import as_nulls
from svyduck.results.estimates import Covariance, Estimates, Imputations, combine, held_covariance
from svyduck.results.hypothesis_test import HypothesisTest
from svyduck.results.pictures import Subgroups
from svyduck.results.pooling import pool_results
from svyduck.results.tests_by_group import TestsByGroup

_FIGURES = ("estimate", "se", "lower", "upper", "statistic", "p_value")


@dataclass(frozen=True)
class GroupFigures:
    """The arrays have a row for each fitted group."""

    model: FittedGroups
    variances: Array
    notes: list[list[str | None]]
    covariance: Array | None
    """If it is small."""
    errors: Errors | None
    """If they need no rows."""

    @classmethod
    def of(cls, model: FittedGroups, on_rows: GroupsOnRows) -> "GroupFigures":
        maps, size = model.reported(), len(model.labels)
        if not maps:
            return cls(model, np.zeros((0, size)), [], np.zeros((0, 0)), None)
        errors, covariance = on_rows.errors(), None
        if len(maps) * size <= MOST_ROWS_EAGER:
            covariance = errors.covariance(maps)(np.arange(len(maps) * size)).values
        variances = errors.variances(maps) if covariance is None else np.diag(covariance)
        notes, held = notes_in_each(model, errors), None if errors.needs_rows else errors
        return cls(model, variances.reshape(-1, size), notes, covariance, held)


class GroupedFit(Fit):
    """Its rows run through the coefficients within each group."""

    _rounding = Estimates._rounding

    def __init__(self, figures: GroupFigures, origin: Origin, confidence: float) -> None:
        model = self._groups = figures.model
        self._errors, self._origin = figures.errors, origin
        self._terms, self._coding, self._size = model.terms, model.coding, len(model.labels)
        keys = model.groups.rows()
        self._unlike = {(keys[g], place) for g, fit in model.fits.items() for place in fit.unlike}
        table = _table(figures, confidence)
        context = origin.context(model.title, model.summary, confidence)
        *captions, used = context.captions
        context = replace(
            context,
            kind=f"{model.kind}, by group",
            captions=[*captions, *model.captions, used],
            ratio_name=model.ratio_name,
            nuisance=model.nuisance,
            layout=Layout(model.groups.width, np.full(self._size, np.nan), 0),
        )
        self._by = model.groups.width
        Estimates.__init__(
            self, table, _covariance(figures, origin, table), self._drawn(context, table)
        )

    def test(
        self,
        terms: str | Sequence[str],
        *,
        method: ModelTest = "lrt",
        tail: Tail = "satterthwaite",
        null: float | Sequence[float] = 0,
        part: Part = "all",
    ) -> HypothesisTest:
        """`Fit.test` within each group."""
        check_method(method, tail, "lrt")
        places = find_places(self._terms, terms, part)
        nulls = as_nulls(null, self._table["term"][places].to_list(), "coefficients")
        return self._within({hypothesis_label(terms, part, null): (places, nulls)}, method, tail)[0]

    def anova(self, *, method: ModelTest = "lrt", tail: Tail = "satterthwaite") -> pl.DataFrame:
        """`Fit.anova` within each group."""
        check_method(method, tail, "lrt")
        terms = {term: (own, np.zeros(len(own))) for term, own in self._terms.all().items()}
        if not terms:
            raise SvyduckError("The model has no terms to test. Add one to the formula.")
        tables = [tests.table for tests in self._within(terms, method, tail)]
        order = np.arange(len(tables) * len(tables[0])).reshape(len(tables), -1).T.ravel()
        return pl.concat(tables)[order]

    def homogeneity(self, terms: str | Sequence[str]) -> HypothesisTest:
        places, usable = find_places(self._terms, terms), self._usable()
        rows, differences = differences_between(usable, places)

        def evidence(result: Estimates) -> Evidence:
            estimates = result._table["estimate"].to_numpy()[rows]
            return Evidence(differences @ estimates, result._covariance(rows, differences))

        context, df = self._context, self._imputations.df if self._imputations else self._context.df
        if len(differences) > df:
            raise Untestable(
                f"A Wald test of {len(differences):,} differences needs more degrees of freedom "
                f"than {df:g}. Use fewer groups, or test an interaction in one model."
            )
        if self._imputations:
            outcome = pooled_wald(
                list(map(evidence, self._imputations.aligned)), df, adjusted=False
            )
        else:
            outcome = wald(*evidence(self), df, adjusted=False)
        *captions, used = context.captions
        if lacking := int((~usable[:, places].all(axis=1)).sum()):
            captions.append(
                f"Left out, wholly or in part: {lacking:,} of the {len(usable):,} groups"
            )
        label = f"{hypothesis_label(terms, 'all', 0)} is the same in all groups"
        return HypothesisTest(label, outcome, [*captions, used], context.log)

    def _fitted(self, method: str) -> Model:
        raise SvyduckError(
            f"{method} does not apply to a fit with by=. Fit one group with .where(...), or put "
            "the groups in the formula as an interaction."
        )

    def _usable(self) -> Mask:
        """By group and coefficient, whether it can be compared with the other groups'."""
        usable = self._table["se"].is_not_null().to_numpy().reshape(-1, self._size).copy()
        places = {key: g for g, key in enumerate(self._table[:: self._size, : self._by].rows())}
        for key, place in self._unlike:
            usable[places[key], place] = False
        return usable

    def _within(
        self, hypotheses: dict[str, Hypothesis], method: ModelTest, tail: Tail
    ) -> list[TestsByGroup]:
        if self._imputations:
            pooled_method: ModelTest = "wald" if method == "lrt" else method
            check_method(pooled_method, tail, "lrt")
            each = [
                fit._within(hypotheses, pooled_method, tail) for fit in self._imputations.results
            ]
            return [pool_results(tests, of_design=True) for tests in zip(*each, strict=True)]
        model = self._groups
        analysis = TestsWithin(model, self._errors, list(hypotheses.values()), method, tail)
        results, log = analysis.run(self._origin)
        return [
            TestsByGroup(
                label,
                model.groups[model.listed],
                [tests[g] for g in model.listed],
                self._context.captions,
                log,
            )
            for label, tests in zip(hypotheses, results, strict=True)
        ]

    def _drawn(self, context: Context, table: pl.DataFrame) -> Context:
        names = names_by_term(self._terms, table["term"][: self._size].to_list())
        picture = Subgroups(names, self._p_value)
        return replace(context, picture=picture, coefficients=CoefficientNames(names))

    def _p_value(self, name: str) -> float:
        return self.homogeneity(name).p_value

    def _view(self) -> tuple[Sequence[str], pl.DataFrame]:
        return Estimates._view(self)

    def _as_pooled(
        self, table: pl.DataFrame, covariance: Covariance, context: Context, parts: Imputations
    ) -> Self:
        require_same_coding([fit._coding for fit in parts.results])
        # Leaving a coefficient out changes what the others mean.
        lacking = np.array([fit._table["estimate"].is_null() for fit in parts.aligned])
        differs = (lacking.any(axis=0) & ~lacking.all(axis=0)).reshape(-1, self._size).any(axis=1)
        is_mixed = pl.Series(differs.repeat(self._size)) & table["estimate"].is_not_null()
        reason = pl.lit("the imputations do not all give this group the same coefficients")
        table = table.with_columns(
            *(pl.when(~is_mixed).then(name).alias(name) for name in _FIGURES),
            note=pl.when(is_mixed).then(reason).otherwise("note"),
        )
        pooled = Estimates._as_pooled(self, table, covariance, context, parts)
        pooled._terms, pooled._coding, pooled._size = self._terms, self._coding, self._size
        pooled._by, pooled._unlike = self._by, set().union(*(fit._unlike for fit in parts.results))
        pooled._context = pooled._drawn(context, table)
        return pooled


def _table(figures: GroupFigures, confidence: float) -> pl.DataFrame:
    model, size = figures.model, len(figures.model.labels)
    values, variances = np.full((2, len(model.groups), size), np.nan)
    notes = np.array(
        [
            [str(outcome) if isinstance(outcome, SvyduckError) else None] * size
            for outcome in model.outcomes
        ],
        dtype=object,
    )
    df = model.df.copy()
    for k, (group, fit) in enumerate(model.fits.items()):
        values[group, fit.places] = fit.to_coefficients @ fit.theta
        variances[group, fit.places] = figures.variances[k, fit.places]
        notes[group], df[group] = figures.notes[k], fit.df
    variances = variances if model.summary.indefinite else np.maximum(variances, 0)
    counts = df.repeat(size), model.n.repeat(size)
    columns = estimate_columns(
        values.ravel(), variances.ravel(), *counts, confidence, notes.ravel().tolist(), tested=True
    )
    shown = np.ravel(model.listed[:, None] * size + np.arange(size))
    return beside(crossed(model.groups, model.labels), columns)[shown]


def _covariance(figures: GroupFigures, origin: Origin, table: pl.DataFrame) -> Covariance:
    model, size = figures.model, len(figures.model.labels)
    # The errors know only of the groups that were fitted.
    ranks = np.cumsum(np.isin(np.arange(len(model.groups)), list(model.fits))) - 1
    places = np.ravel(ranks[model.listed, None] * size + np.arange(size))
    if figures.covariance is not None:
        return partial(_renumbered, held_covariance(figures.covariance), places)
    if figures.errors is not None:
        return partial(_renumbered, partial(_from_errors, model, figures.errors), places)
    return CovarianceOnRequest(partial(_Covariances, model, places), origin, table["se"].to_numpy())


def _renumbered(
    covariance: Covariance, places: Integers, rows: Integers, weights: Array | None
) -> Array:
    return covariance(places[rows], weights)


def _from_errors(
    model: FittedGroups, errors: Errors, rows: Integers, weights: Array | None
) -> Array:
    return combine(errors.covariance(model.reported())(rows).values, weights)


@dataclass(frozen=True)
class _Covariances(Analysis[Array, Array]):
    """The covariance of some rows of the table."""

    model: FittedGroups
    places: Integers
    rows: Integers

    def ask(self, needs: Needs) -> Callable[[Reading], Array]:
        on_rows, chosen = self.model.ask_again(needs), self.places[self.rows]
        return lambda reading: _from_errors(self.model, on_rows(reading).errors(), chosen, None)

    def result(self, numbers: Array, origin: Origin) -> Array:
        return numbers
