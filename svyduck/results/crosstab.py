"""A two-way table of proportions."""

from collections.abc import Callable
from functools import partial

import polars as pl

from svyduck.engines.log import Log
from svyduck.errors import SvyduckError
from svyduck.inference.contingency import check_size, excess_over_independence, pearson_independence
from svyduck.inference.hypotheses import (
    Evidence,
    Outcome,
    TableTest,
    Tail,
    Untestable,
    check_method,
    pooled_wald,
    require_df,
    wald,
)
from svyduck.results.columns import labels_of
from svyduck.results.context import Context
from svyduck.results.correspondence import Correspondence
from svyduck.results.estimates import Covariance, Estimates, Imputations
from svyduck.results.hypothesis_test import HypothesisTest


class Crosstab(Estimates):
    """Each cell of a two-way table, as a share or a weighted count."""

    _has_tests = True
    _totals: Callable[[], Estimates] | None = None
    _by_group: Callable[[TableTest, Tail], HypothesisTest] | None = None
    _of_all: Callable[[], "Crosstab"] | None = None
    """Gives the cells' shares of the whole table, if these are something else."""

    def __init__(
        self,
        table: pl.DataFrame,
        covariance: Covariance,
        context: Context,
        totals: Callable[[], Estimates] | None,
        by_group: Callable[[TableTest, Tail], HypothesisTest] | None,
    ) -> None:
        super().__init__(table, covariance, context)
        self._totals, self._by_group = totals, by_group

    def test(
        self, *, method: TableTest = "pearson", tail: Tail = "satterthwaite"
    ) -> HypothesisTest:
        """Test that the two variables are independent.

        "pearson" refers X² = n·Σ(pᵢⱼ - pᵢpⱼ)²/(pᵢpⱼ) to Σ λ χ²₁ (Rao and Scott 1984), with any
        `tail` of `Fit.test`. "wald" and "adjusted-wald" test that each cell's total equals the
        one expected under independence. With imputations, any method is that test, pooled.
        With `by`, the result has a row for each group.

        >>> design.crosstab("race", "obese").test().p_value < 0.001
        True
        """
        check_method(method, tail, "pearson")
        if self._by_group:
            return self._by_group(method, tail)
        if self._of_all:
            return self._of_all().test(method=method, tail=tail)
        if self._imputations and labels_of(self._table).width > 2:
            pooled: TableTest = "wald" if method == "pearson" else method
            return self._imputations.pooled(partial(Crosstab.test, method=pooled, tail=tail))
        context, (a, b, shape) = self._context, self._variables("test")
        log = context.log
        check_size((shape[0] - 1) * (shape[1] - 1))
        require_df(context.df)
        if self._imputations:
            outcome, log = _test_pooled(self._imputations, shape, method, tail)
        elif method == "pearson":
            p = self._table["estimate"].to_numpy().reshape(shape)
            outcome = pearson_independence(p, self.cov, context.n, context.df, tail)
        else:
            totals = self._cell_totals()
            outcome = wald(*_excess(totals, shape), context.df, adjusted=method != "wald")
            log = totals._context.log
        return HypothesisTest(f"{a.name}:{b.name}", outcome, context.captions, log)

    def correspondence(self) -> Correspondence:
        """Scores for both variables' categories that make their correlation ρ greatest.

        They come from the singular values of (pᵢⱼ - pᵢpⱼ)/√(pᵢpⱼ). Dimension k explains the share
        ρₖ²/Σρ² of the association (Bethlehem and Kersten 1981).

        >>> round(design.crosstab("race", "region").correspondence().shares.sum(), 6).item()
        1.0
        """
        a, b, shape = self._variables("analyse")
        shares = self._shares()._table["estimate"].to_numpy().reshape(shape)
        return Correspondence(shares, a[:: shape[1]], b[: shape[1]], self._context.captions)

    def _shares(self) -> "Crosstab":
        if self._imputations and self._imputations.results[0]._of_all:
            return self._imputations.pooled(Crosstab._shares)
        return self._of_all() if self._of_all else self

    def _cell_totals(self) -> Estimates:
        assert self._totals is not None
        return self._totals()

    def _variables(self, verb: str) -> tuple[pl.Series, pl.Series, tuple[int, int]]:
        if labels_of(self._table).width > 2:
            raise SvyduckError(
                f"There must be one table to {verb}, but this has one for each by= group. "
                "Choose a group with .where(...), or model all the variables with loglinear()."
            )
        a, b = self._table[:, 0], self._table[:, 1]
        shape = (a.n_unique(), b.n_unique())
        if min(shape) < 2:
            name = (a if shape[0] < 2 else b).name
            raise Untestable(
                f"There is nothing to {verb}: {name!r} has one category in the rows used."
            )
        return a, b, shape


def _test_pooled(
    imputations: Imputations, shape: tuple[int, int], method: TableTest, tail: Tail
) -> tuple[Outcome, Log]:
    totals = imputations.pooled(Crosstab._cell_totals)
    assert totals._imputations is not None
    each = [_excess(result, shape) for result in totals._imputations.aligned]
    outcome = pooled_wald(each, imputations.df, adjusted=method == "adjusted-wald", tail=tail)
    return outcome, totals._context.log


def _excess(totals: Estimates, shape: tuple[int, int]) -> Evidence:
    return excess_over_independence(totals.table["estimate"].to_numpy().reshape(shape), totals.cov)
