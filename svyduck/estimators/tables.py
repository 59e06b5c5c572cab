"""Two-way tables."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, cast, get_args

import numpy as np

from svyduck.analysis.base import Origin
from svyduck.analysis.estimate import Answer, Estimate
from svyduck.analysis.estimation import Estimation
from svyduck.analysis.formulas import Formulas
from svyduck.analysis.needs import Coded, Needs, NumberedGroups
from svyduck.analysis.reading import Reading
from svyduck.analysis.testing import InEachGroup, InGroup
from svyduck.engines.templates import aggregate, select
from svyduck.errors import SvyduckError, check_choice
from svyduck.estimators.cells import Table, ask_cells_of
from svyduck.expressions.calculus import add, constant, leaf
from svyduck.inference.arrays import Integers
from svyduck.inference.contingency import check_size, excess_over_independence, pearson_independence
from svyduck.inference.hypotheses import Outcome, TableTest, Tail, Untestable, wald
from svyduck.inference.intervals import INTERVALS, Interval
from svyduck.results.crosstab import Crosstab
from svyduck.results.figures import Figures
from svyduck.results.hypothesis_test import HypothesisTest, Poolable
from svyduck.totals.vector import cell_sql, in_a_cell

Divisor = Literal["all", "row", "column", "total"]
_TITLES = {"all": "Cell proportions", "row": "Row proportions", "column": "Column proportions"}
_MOST_DIVISORS = 500


@dataclass(frozen=True)
class TableCells:
    """Each cell's share of the table, its row or its column, or else its total."""

    a: str
    b: str
    interval: Interval = "logit"
    of: Divisor = "all"
    counts: bool = False

    def __post_init__(self) -> None:
        check_choice("interval", self.interval, INTERVALS)
        check_choice("of", self.of, get_args(Divisor))
        if self.of == "total" and self.interval != "logit":
            raise SvyduckError("interval= is for shares, and of='total' has none. Leave it out.")

    def ask(self, needs: Needs) -> Answer:
        variables = needs.coded([self.a, self.b])
        cells = ask_cells_of(needs, variables, [self.a, self.b])
        side = {"row": 0, "column": 1}.get(self.of)
        # A row's shares rest on its own rows, as a domain's would.
        counts = [] if side is None else _count_categories(needs, variables, side)

        def answer(reading: Reading) -> Estimate:
            table = cells(reading)
            grid = table.entries.reshape(table.shape)
            divisors = np.full(table.shape, leaf(table.size) if self.of == "all" else constant(1))
            used = np.full(table.shape, table.count)
            if side is not None:
                listed = variables[side].categories.texts
                for k, text in enumerate(table.categories[side].texts):
                    line = (k, slice(None)) if side == 0 else (slice(None), k)
                    divisors[line] = add(map(leaf, grid[line].tolist()))
                    used[line] = counts[listed.index(text)]
            pairs = zip(table.entries.tolist(), divisors.ravel(), strict=True)
            name = _TITLES.get(self.of, "Weighted counts")
            limits = "" if self.of == "total" else f", with {self.interval} limits"
            return Estimate(
                f"{name} of {self.a} by {self.b}{limits}",
                table.totals,
                Formulas([leaf(entry) / divisor for entry, divisor in pairs]),
                table.labels,
                used.ravel().tolist(),
                kind=f"{name}{limits}",
                category_columns=2,
                are_shares=self.of != "total",
                interval=None if self.of == "total" else self.interval,
                more={"count": _cell_counts(needs, variables, table, reading)}
                if self.counts
                else {},
            )

        return answer


def _count_categories(needs: Needs, variables: list[Coded], side: int) -> list[int]:
    factor = variables[side].factor
    if factor.size > _MOST_DIVISORS:
        raise SvyduckError(
            f"{variables[side].text!r} has {factor.size:,} categories, but the limit for of= is "
            f"{_MOST_DIVISORS}. Use it as by= in proportion()."
        )
    other = variables[1 - side].known
    return [needs.count(f"{factor.column} = {code + 1} AND {other}") for code in range(factor.size)]


def _cell_counts(needs: Needs, variables: list[Coded], table: Table, reading: Reading) -> Integers:
    """The unweighted rows, by group and cell."""
    groups = NumberedGroups(
        table.totals.groups_table, {key: key for key in needs.keys}, "own_group"
    )
    factors = tuple(variable.factor for variable in reversed(variables))
    rows = select(
        groups.joined_to(reading.sample.rows),
        {"cell": cell_sql(factors)},
        in_a_cell(factors),
        keep=True,
    )
    counted = reading.session.fetch(aggregate(rows, {"n": "count(*)"}, ["own_group", "cell"]))
    counts, first = (
        np.zeros_like(table.totals.values, dtype=np.int64),
        needs.totals(factors=factors)[0],
    )
    counts[counted["own_group"].to_numpy(), first + counted["cell"].to_numpy().astype(int) - 1] = (
        counted["n"]
    )
    return counts[:, table.entries].ravel()


@dataclass(frozen=True)
class TableEstimation(Estimation):
    """Its result has the tests of independence."""

    estimator: TableCells

    def result(self, numbers: Figures, origin: Origin) -> Crosstab:
        plain = TableCells(self.estimator.a, self.estimator.b)
        of_totals = Estimation(replace(plain, of="total"), eager=True)
        totals = None if self.by else partial(origin.follow_up, of_totals)
        by_group = partial(self._test_by_group, origin) if self.by else None
        table, covariance, context = self.parts(numbers, origin)
        crosstab = Crosstab(table, covariance, replace(context, crossed=True), totals, by_group)
        if self.estimator.of != "all":
            crosstab._of_all = partial(replace(self, estimator=plain)._again, origin)
        return crosstab

    def _again(self, origin: Origin) -> Crosstab:
        return cast(Crosstab, origin.follow_up(self))

    def _test_by_group(self, origin: Origin, method: TableTest, tail: Tail) -> HypothesisTest:
        a, b = self.estimator.a, self.estimator.b
        cells = TableCells(a, b, of="all" if method == "pearson" else "total")
        test = partial(independence, method, tail)
        return origin.follow_up(
            InEachGroup(cells, self.by, f"Independence of {a} and {b}", f"{a}:{b}", test)
        )


def independence(method: TableTest, tail: Tail, group: InGroup) -> tuple[Outcome, Poolable]:
    """Among the categories that the group has. Its values are shares for Pearson's, or totals."""
    shape = tuple(labels.n_unique() for labels in group.labels)
    present = [np.unique(at) for at in np.nonzero(group.values.reshape(shape))]
    for name, own in zip(group.labels.columns, present, strict=True):
        if len(own) < 2:
            raise Untestable(f"There is nothing to test: {name!r} has one category in the group.")
    check_size((len(present[0]) - 1) * (len(present[1]) - 1))
    cells = np.arange(len(group.values)).reshape(shape)[np.ix_(*present)]
    table, places = group.values[cells], cells.ravel()
    covariance = group.variance.values[np.ix_(places, places)]
    evidence, adjusted = excess_over_independence(table, covariance), method == "adjusted-wald"
    poolable = Poolable(evidence, group.df, adjusted, tail, tuple(group.labels[places].rows()))
    if method == "pearson":
        return pearson_independence(table, covariance, group.n, group.df, tail), poolable
    return wald(*evidence, group.df, adjusted=adjusted), poolable
