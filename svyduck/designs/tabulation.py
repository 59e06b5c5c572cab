"""Totals by group. One scan sums rows into cells of unit by group, and the rest reads the cells."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
import polars as pl

from svyduck.designs.base import Statistics, Summary, Tabulation, Totals, Variance
from svyduck.designs.counting import Units, count_rows
from svyduck.engines.session import Session
from svyduck.engines.templates import aggregate, render, select
from svyduck.errors import ExpressionError
from svyduck.inference.arrays import Array, Integers
from svyduck.totals.entries import CellPlan, plan_cells
from svyduck.totals.vector import RowValues

MAX_GROUPS = 1_000_000
MAX_TOTALS = 50_000_000


@dataclass(frozen=True)
class CellTable:
    """A stored table with a row for each unit and group, and how it was summed."""

    name: str
    cells: CellPlan
    keys: list[str]
    tabulation: Tabulation


def store_cells(
    session: Session, rows: str, keys: list[str], tabulation: Tabulation, facts: dict[str, str]
) -> CellTable:
    """`rows` has the weight `w` and the flag `inside`. `facts` are more aggregates to keep."""
    cells = plan_cells(RowValues(rows, tabulation.vector, "w"))
    counts = {
        f"n{j}": cells.count(condition) for j, condition in enumerate(_conditions(tabulation))
    }
    grouping = list(dict.fromkeys([*keys, *tabulation.keys, "inside", *cells.keys]))
    sql = aggregate(cells.rows, facts | counts | cells.sums, grouping)
    return CellTable(session.store("cells", sql), cells, keys, tabulation)


def _conditions(tabulation: Tabulation) -> list[str]:
    """The last is that of the whole call."""
    counts = list(tabulation.counts)
    return [*counts, " OR ".join(f"({c})" for c in counts)] if counts[1:] else counts


class VarianceRule(Protocol):
    """A design's variances for statistics of the totals `values`."""

    def variances(self, statistics: Statistics, values: Array) -> Variance: ...
    def covariance(self, statistics: Statistics, values: Array, chosen: Integers) -> Variance: ...


class CellTotals(Totals):
    """Totals from a table of cells. The design sets `rule`, from `entries` or `rows`."""

    rule: VarianceRule

    def __init__(
        self,
        session: Session,
        table: CellTable,
        units: Sequence[Units],
        summary: Summary,
        fixed_df: float | None,
    ) -> None:
        tabulation, keys = table.tabulation, list(table.tabulation.keys)
        groups = session.store("groups", render("groups", cells=table.name, keys=keys))
        self.groups_table = groups
        self.groups = fetch_groups(session, groups, tabulation.vector.size)
        self._keys = keys
        self.cells = self.numbered(table.name)
        self.rows = RowValues(self.numbered(table.cells.rows), tabulation.vector, "w")
        self.entries = table.cells.entries(self.cells, [*table.keys, "group_id"])
        sums = aggregate(self.entries, {"total": "sum(total)"}, ["group_id", "entry"])
        if table.cells.keys and tabulation.vector.blocks[1:]:
            # An entry that is spread over a unit's cells would meet each of its slopes in each.
            by_unit = [*table.keys, "group_id", "entry"]
            self.entries = f"({aggregate(self.entries, {'total': 'sum(total)'}, by_unit)})"
        summed = session.fetch(sums)
        self.values = np.zeros((len(self.groups), tabulation.vector.size))
        self.values[summed["group_id"].to_numpy(), summed["entry"].to_numpy()] = summed["total"]

        counts = [f"n{j}" for j in range(len(_conditions(tabulation)))]
        self.n, self.own_df = count_rows(session, self.cells, units, counts, "group_id")
        n, df = self.n[:, -1:], self.own_df[:, -1:]
        if len(self.groups) > 1:
            inside = select(table.name, {}, "inside", keep=True)
            n, df = count_rows(session, inside, units, counts[-1:], "0")
        self.df = self.own_df if fixed_df is None else np.full(self.n.shape, float(fixed_df))
        self.summary = replace(summary, n=int(n.sum()), df=float(fixed_df or df.sum()))

    def numbered(self, rows: str) -> str:
        """Those of some rows or cells that are in the domain, with their group_id."""
        return f"({render('with_group', rows=rows, groups=self.groups_table, keys=self._keys)})"

    def variances(self, statistics: Statistics) -> Variance:
        return self.rule.variances(statistics, self.values)

    def covariance(self, statistics: Statistics, chosen: Integers) -> Variance:
        return self.rule.covariance(statistics, self.values, chosen)


def fetch_groups(session: Session, table: str, totals_each: int = 1) -> pl.DataFrame:
    most = min(MAX_GROUPS, MAX_TOTALS // totals_each)
    groups = session.fetch(f"SELECT * FROM {table} WHERE group_id <= {most} ORDER BY group_id")
    if len(groups) > most:
        raise ExpressionError(
            f"by= makes over {most:,} groups, but the limits are {MAX_GROUPS:,} groups and "
            f"{MAX_TOTALS:,} totals, of which each group has {totals_each:,}. "
            "Use coarser groups, or take some at a time with .where(...)."
        )
    return groups
