"""For each variable of a summary, the test that it is alike in all the groups."""

from functools import partial

import numpy as np
import polars as pl

from svyduck.analysis.reading import Reading
from svyduck.analysis.testing import InGroup
from svyduck.designs.base import Variance
from svyduck.engines.log import Log
from svyduck.errors import SvyduckError
from svyduck.estimators.ranks import RankTest
from svyduck.estimators.summary_totals import AcrossGroups, Summarized, SummaryTotals
from svyduck.estimators.tables import independence
from svyduck.inference.arrays import Array, Integers
from svyduck.inference.hypotheses import Evidence, Untestable, wald
from svyduck.results.columns import crossed
from svyduck.results.hypothesis_test import HypothesisTest, Poolable
from svyduck.results.tests_by_group import or_reason

# Small covariances are had in one statement, of which only the diagonal blocks are used.
_MOST_AT_ONCE = 40
_MOST_CELLS = 2_000
Ratio = tuple[Integers, Integers]


def tests_across_groups(
    summary: SummaryTotals, reading: Reading
) -> dict[str, HypothesisTest | SvyduckError]:
    tests: dict[str, HypothesisTest | SvyduckError] = {}
    batches: list[dict[int, list[Ratio]]] = [{}]
    variables = summary.asked.variables
    for k, variable in enumerate(variables):
        present = np.flatnonzero(summary.n[1:, k]).tolist()
        if len(present) < 2:
            tests[variable.name] = Untestable(
                "There is nothing to test: fewer than two groups have it."
            )
        elif variable.kind == "median":
            tests[variable.name] = or_reason(partial(_by_ranks, summary, variable, reading))
        elif len(ratios := _compared(summary, variable, present)) > _MOST_CELLS:
            tests[variable.name] = Untestable("It has too many categories to test. Merge some.")
        else:
            if batches[-1] and sum(map(len, batches[-1].values())) + len(ratios) > _MOST_AT_ONCE:
                batches.append({})
            batches[-1][k] = ratios
    for batch in filter(None, batches):
        statistics = AcrossGroups([ratio for ratios in batch.values() for ratio in ratios])
        values = statistics.evaluate(summary.totals.values)[0]
        variance, start = summary.totals.covariance(statistics, np.arange(len(values))), 0
        for k, ratios in batch.items():
            own, start = slice(start, start + len(ratios)), start + len(ratios)
            part = Variance(variance.values[own, own], (variance.notes or [])[own])
            tests[variables[k].name] = or_reason(partial(_tested, summary, k, values[own], part))
    return {variable.name: tests[variable.name] for variable in variables}


def _compared(summary: SummaryTotals, variable: Summarized, groups: list[int]) -> list[Ratio]:
    """Each cell's share of the table, or each group's mean."""
    entries, whole = summary.entries(variable), summary.size(variable)
    return [
        (summary.places([entry], group), whole if variable.coded else summary.size(variable, group))
        for entry in entries
        for group in groups
    ]


def _tested(summary: SummaryTotals, k: int, values: Array, variance: Variance) -> HypothesisTest:
    variable, n, df = summary.asked.variables[k], int(summary.n[0, k]), float(summary.df[0, k])
    if not np.isfinite(values).all():
        raise Untestable("There is nothing to test: it has an infinite value.")
    if variable.coded:
        categories = pl.DataFrame({variable.name: summary.entries(variable)})
        cells = crossed(categories, pl.DataFrame({"the groups": np.flatnonzero(summary.n[1:, k])}))
        outcome, poolable = independence(
            "pearson", "satterthwaite", InGroup(cells, values, variance, n, df)
        )
    else:
        gaps = np.eye(len(values))[1:] - np.eye(len(values))[0]
        # What rounding leaves of a constant's error is no variance.
        if np.diag(variance.values).max() <= (1e-13 * np.abs(values).max()) ** 2:
            raise Untestable("There is nothing to test: it does not vary within the groups.")
        evidence = Evidence(gaps @ values, gaps @ variance.values @ gaps.T)
        outcome, poolable = wald(*evidence, df, adjusted=False), Poolable(evidence, df)
    return HypothesisTest(variable.name, outcome, [], Log(), poolable, variance.note)


def _by_ranks(summary: SummaryTotals, variable: Summarized, reading: Reading) -> HypothesisTest:
    groups = summary.asked.groups
    assert groups is not None
    ranks = RankTest(variable.name, groups.text, "fixed")
    [test] = ranks.answer(variable.column, groups, None, reading.within(variable.known)).tests
    if isinstance(test, SvyduckError):
        raise test
    test._method += ", on fixed ranks"
    return test
