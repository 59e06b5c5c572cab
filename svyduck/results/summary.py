"""A paper's first table."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Literal, Self

import polars as pl

from svyduck.errors import SvyduckError
from svyduck.results.cells import Options
from svyduck.results.context import Context
from svyduck.results.estimates import Covariance, Estimates, Imputations
from svyduck.results.hypothesis_test import TEST_COLUMNS, HypothesisTest
from svyduck.results.pooling import pool_tests
from svyduck.results.sheets.sheet import Sheet
from svyduck.results.summary_layout import Described, SummaryLayout
from svyduck.results.tests_by_group import or_reason


class Summary(Estimates):
    """Each `variable` and `category`, for everyone and then for each `group`.

    `count` is the unweighted number of rows in a category, or with a value.
    """

    _has_tests = True
    _described: Described

    @property
    def tests(self) -> pl.DataFrame:
        """For each variable, the test that it is alike in all groups, and which test that is."""
        if self._described.by is None:
            raise SvyduckError("The tests compare groups. Give summary() a by=.")
        rows = []
        for variable, test in self._described.tests.items():
            row: dict[str, object] = {"variable": variable, "note": str(test)}
            if isinstance(test, HypothesisTest):
                row |= {name: getattr(test, name) for name in TEST_COLUMNS}
                row |= {"method": test._method, "note": test._note}
            rows.append(row)
        figures = dict.fromkeys(TEST_COLUMNS, pl.Float64)
        return pl.DataFrame(
            rows, {"variable": pl.String, **figures, "method": pl.String, "note": pl.String}
        )

    def flag(
        self,
        rule: Literal["nchs", "statcan"],
        *,
        limits: Sequence[float] | None = None,
        min_n: int | None = None,
    ) -> Self:
        """As for any estimates. The rule "nchs" rates only the shares."""
        if rule != "nchs":
            return super().flag(rule, limits=limits, min_n=min_n)
        is_share = self._table["variable"].replace_strict(dict(self._described.kinds)) == "share"
        shares = copy.copy(self)
        shares._context = replace(self._context, proportions=bool(is_share.any()))
        flagged = Estimates.flag(shares, rule, limits=limits, min_n=min_n)
        flagged._context, flagged._table = (
            self._context,
            flagged._table.with_columns(
                note=pl.when(is_share).then("note").otherwise(self._table["note"]),
                quality=pl.when(is_share).then("quality"),
            ),
        )
        return flagged

    def _as_pooled(
        self, table: pl.DataFrame, covariance: Covariance, context: Context, parts: Imputations
    ) -> Self:
        tests = {
            name: or_reason(
                partial(pool_tests, [own._described.tests[name] for own in parts.results])
            )
            for name in self._described.tests
        }
        pooled = super()._as_pooled(table, covariance, context, parts)
        pooled._described = replace(self._described, tests=tests)
        return pooled

    def _sheet(self, options: Options) -> Sheet:
        return SummaryLayout(self._table, self._context, self._described, options).sheet()
