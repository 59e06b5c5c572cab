"""summary(): means, medians and shares for everyone and by group, with tests, from one reading."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, get_args

import numpy as np
import polars as pl

from svyduck.analysis.base import Analysis, Origin
from svyduck.analysis.covariances import CovarianceOnRequest
from svyduck.analysis.needs import Needs
from svyduck.analysis.reading import Reading
from svyduck.designs.base import Summary as DesignSummary
from svyduck.errors import SvyduckError, check_choice, check_confidence, listing
from svyduck.estimators.summary_tests import tests_across_groups
from svyduck.estimators.summary_totals import Asked, SummaryTotals
from svyduck.inference.arrays import Array, Integers
from svyduck.results.pictures import Panels
from svyduck.results.summary import Summary
from svyduck.results.summary_layout import Described

NumberKind = Literal["mean", "mean-sd", "median"]


@dataclass(frozen=True)
class _Numbers:
    """The table, and what the result needs beside it."""

    table: pl.DataFrame
    described: Described
    summary: DesignSummary


@dataclass(frozen=True)
class SummaryAnalysis(Analysis[_Numbers, Summary]):
    """The arguments of summary()."""

    variables: Sequence[str]
    by: str | None
    numbers: str | Mapping[str, str]
    confidence: float

    def __post_init__(self) -> None:
        check_confidence(self.confidence)
        if not self.variables or not isinstance(self.by, str | None):
            raise SvyduckError("summary needs some variables, and by= takes one variable or none.")
        kinds = self.numbers if isinstance(self.numbers, Mapping) else {}
        for kind in kinds.values() if isinstance(self.numbers, Mapping) else [self.numbers]:
            check_choice("numbers", kind, get_args(NumberKind))
        if unknown := [name for name in kinds if name not in self.variables]:
            raise SvyduckError(
                f"numbers= names {listing(unknown)}, which is not among the variables."
            )

    def ask(self, needs: Needs) -> Callable[[Reading], _Numbers]:
        asked = Asked.of(needs, self.variables, self.by, self.numbers)

        def answer(reading: Reading) -> _Numbers:
            totals = SummaryTotals(asked, reading)
            tests = tests_across_groups(totals, reading) if self.by else {}
            kinds = {variable.name: variable.kind for variable in asked.variables}
            return _Numbers(
                totals.table(self.confidence), Described(kinds, self.by, tests), totals.summary
            )

        return answer

    def result(self, numbers: _Numbers, origin: Origin) -> Summary:
        table, kinds = numbers.table, numbers.described.kinds
        medians = np.flatnonzero(table["variable"].replace_strict(dict(kinds)) == "median")
        follow_up = partial(_Covariances, self, medians)
        context = origin.context("Summary", numbers.summary, self.confidence)
        context = replace(context, picture=Panels(self.by, kinds))
        summary = Summary(
            table, CovarianceOnRequest(follow_up, origin, table["se"].to_numpy()), context
        )
        summary._described = numbers.described
        return summary


@dataclass(frozen=True)
class _Covariances(Analysis[Array, Array]):
    """The covariance of some rows of a summary."""

    analysis: SummaryAnalysis
    medians: Integers
    rows: Integers

    def ask(self, needs: Needs) -> Callable[[Reading], Array]:
        if np.isin(self.rows, self.medians).any():
            raise SvyduckError(
                "A summary has no covariance for its medians. Take them from quantile()."
            )
        given = self.analysis
        asked = Asked.of(needs, given.variables, given.by, given.numbers)
        return lambda reading: SummaryTotals(asked, reading).covariance(self.rows)

    def result(self, numbers: Array, origin: Origin) -> Array:
        return numbers
