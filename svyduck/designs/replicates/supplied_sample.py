"""Totals and refits from rows that carry every replicate's weight."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from svyduck.designs.base import Summary, Tabulation, Totals
from svyduck.designs.batch import Batch
from svyduck.designs.counting import Units
from svyduck.designs.equations import Patterns
from svyduck.designs.replicates.supplied_checks import OwedCheck
from svyduck.designs.replicates.variance import (
    MOST_AT_ONCE,
    Batches,
    ReplicateRule,
    ReplicateSample,
    Scaling,
)
from svyduck.designs.tabulation import CellTable, CellTotals, store_cells
from svyduck.engines.session import Session
from svyduck.engines.templates import aggregate, layered, render, select
from svyduck.expressions.quoting import array
from svyduck.inference.arrays import Integers
from svyduck.totals.entries import plan_cells
from svyduck.totals.vector import REPLICATE, RowValues, product

# Grouping by whether a value is known spares a product for each replicate, and doubles the cells.
_MOST_FLAGS = 2
# Planning a statement takes time in the square of its sums, and a table takes memory for each
# column. Past these, replicates are summed a batch at a time, and are stored as lists.
_MOST_SUMS, MOST_COLUMNS = 4_000, 250
# So many are still left in files, or summed as they are read for one mean or ratio.
MOST_READ = 1_000


def _sums(tabulation: Tabulation) -> int:
    """For each replicate."""
    return len(plan_cells(RowValues("", tabulation.vector)).values)


def fits_one_reading(tabulation: Tabulation, replicates: int) -> bool:
    if replicates <= MOST_READ and _sums(tabulation) <= 2:
        return True
    return _replicates_at_once(tabulation, replicates) >= replicates


def _replicates_at_once(tabulation: Tabulation, replicates: int) -> int:
    sums = _sums(tabulation)
    if replicates <= MOST_COLUMNS and sums * replicates <= _MOST_SUMS:
        return replicates
    return min(max(_MOST_SUMS // 4 // sums, 1), 2 * MOST_AT_ONCE)


def _flags(tabulation: Tabulation) -> dict[str, str]:
    few = tabulation.counts if len(tabulation.counts) <= _MOST_FLAGS else []
    return {condition: f"flag{j}" for j, condition in enumerate(few)}


def totals_the_weights(tabulation: Tabulation) -> bool:
    """Whether one of each replicate's sums is that of its weights alone."""
    return "1" in plan_cells(RowValues("", tabulation.vector), _flags(tabulation)).values.values()


def store_replicated(
    session: Session, rows: str, tabulation: Tabulation, names: Sequence[str], facts: dict[str, str]
) -> CellTable:
    """With a list for each of a cell's totals, of that total under every replicate."""
    flags = _flags(tabulation)
    cells = plan_cells(RowValues(rows, tabulation.vector), flags)
    # The engine shares no work within a CASE, so each value and weight is computed beforehand.
    shared, sums = {flag: f"coalesce({sql}, FALSE)" for sql, flag in flags.items()}, {}
    for j, (entry, value) in enumerate(cells.values.items()):
        if value != "1":
            shared[f"summand{j}"], value = f"CAST({value} AS DOUBLE)", f"summand{j}"
        sums[f"replicated{j}"] = array(cells.sum(entry, product(name, value)) for name in names)
    rows = select(rows, shared, keep=True)
    return store_cells(session, rows, ["whole_sample", *flags.values()], tabulation, facts | sums)


def as_doubles(rows: str, columns: Sequence[str]) -> str:
    """Weights are stored as narrow as they came. Each is widened once for all its sums."""
    widened = ", ".join(f"CAST({name} AS DOUBLE) AS {name}" for name in columns)
    return f"(SELECT * REPLACE ({widened}) FROM {rows})"


def _for_own_replicate(choices: Sequence[str], first: int = 1) -> str:
    """SQL for one of the choices. It is made once a block, where a block has one replicate."""
    half = len(choices) // 2
    if not half:
        return choices[0]
    lower, upper = choices[:half], choices[half:]
    return (
        f"CASE WHEN {REPLICATE} < {first + half} THEN {_for_own_replicate(lower, first)} "
        f"ELSE {_for_own_replicate(upper, first + half)} END"
    )


@dataclass
class SuppliedSample(ReplicateSample):
    """Its rows carry every replicate's weight."""

    session: Session
    table: str
    summary: Summary
    scaling: Scaling
    weights: Sequence[str]
    """SQL for each."""
    is_stored: bool = True
    owed: OwedCheck | None = None
    are_lists: bool = False
    """Whether the weights are entries of lists, and not columns."""

    def __post_init__(self) -> None:
        self.units, self.fixed_df = [Units(["whole_sample"], [])], self.summary.df

    def expand(self, rows: str, chosen: Integers) -> str:
        return self._expand_with(chosen, rows, {})

    def batch(self, rows: str, n: int, chosen: Integers, *, shared: bool) -> Batch:
        plain = super().batch(rows, n, chosen, shared=shared)
        return replace(plain, expand_with=partial(self._expand_with, chosen))

    def _expand_with(self, chosen: Integers, rows: str, columns: dict[str, str]) -> str:
        self._settle()
        numbers = f"SELECT CAST(range + 1 AS INTEGER) AS replicate FROM range({len(chosen)})"
        numbers = f"SELECT * FROM {layered(f'({numbers})', [columns])}"
        replicates = self.session.store("replicates", numbers)
        weight = _for_own_replicate([f"CAST({self.weights[r]} AS DOUBLE)" for r in chosen])
        return f"({render('replicate_rows', rows=rows, weight=weight, replicates=replicates)})"

    def merged(self, patterns: Patterns, chosen: Integers) -> tuple[str, Batches]:
        if self.are_lists:
            return super().merged(patterns, chosen)
        names = [self.weights[r] for r in chosen]
        sums = {
            name: f"sum({product(f'CAST({name} AS DOUBLE)', patterns.share)})" for name in names
        }
        has_each_row_once = self.summary.n == self.summary.rows and patterns.share == "1"
        can_check = has_each_row_once and len(names) == len(self.weights)
        carried = self.owed.sums_beside_totals() if self.owed and can_check else {}
        sql = aggregate(patterns.rows, sums | carried, list(patterns.keys))
        table = self.session.store("patterns", sql)
        self._settle(table if carried else None)
        return table, partial(self.batch, table, patterns.count)

    def tabulate(self, rows: str, tabulation: Tabulation) -> Totals:
        self._settle()
        at_once = _replicates_at_once(tabulation, len(self.weights))
        if not self.are_lists:
            rows = as_doubles(rows, self.weights)
        first = store_replicated(self.session, rows, tabulation, self.weights[:at_once], {})
        return self.totals(first, rows, at_once)

    def totals(self, cells: CellTable, rows: str, at_once: int) -> Totals:
        """`cells` have the first replicates. Others are summed from `rows`, a batch at a time."""
        session, tabulation = self.session, cells.tabulation
        totals = CellTotals(session, cells, self.units, self.summary, self.fixed_df)
        replicated = np.zeros((*totals.values.shape, len(self.weights)))
        for start in range(0, len(self.weights), at_once):
            weights = self.weights[start : start + at_once]
            if start:
                cells = store_replicated(session, rows, tabulation, weights, {})
            numbered, entries = totals.numbered(cells.name), list(cells.cells.values)
            lists = session.fetch(render("replicate_totals", cells=numbered, entries=entries))
            sums = lists["totals"].explode().fill_null(0).to_numpy() if len(lists) else np.zeros(0)
            places = lists["group_id"].to_numpy(), lists["entry"].to_numpy()
            batch = replicated[:, :, start : start + at_once]
            np.add.at(batch, places, sums.reshape(-1, len(weights)))
        totals.rule = ReplicateRule(np.moveaxis(replicated, 2, 0), self.scaling)
        return totals

    def _settle(self, summed: str | None = None) -> None:
        if self.owed:
            self.owed.settle(summed)
