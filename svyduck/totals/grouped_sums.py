"""Many sums, each grouped by its own factors, in as few scans as pay."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from svyduck.engines.session import Session
from svyduck.engines.templates import aggregate, render
from svyduck.inference.arrays import Array, Integers
from svyduck.totals.vector import Factor, Factors, cell_count, cell_sql

Sum = tuple[Factors, str]
Found = dict[Sum, tuple[Integers, Array]]
"""The cells that have rows, and the sum in each."""

# Past this a hash table leaves the cache, and a second scan is cheaper than a finer grouping.
# DuckDB could feed several groupings from one scan, but it then holds all the rows in memory.
MOST_CELLS = 32_768
# With fewer rows × margins, planning a second statement costs more than any grouping.
_FEW_ROW_SUMS = 2_000_000
# Past this, sums over all rows are cheaper in a scan of their own than carried through the cells.
_MOST_CARRIED = 60
# Planning a statement takes time in the square of its sums.
_MOST_SUMS = 600


def union(*sets: Factors) -> Factors:
    return tuple(sorted({factor for factors in sets for factor in factors}))


def grouped_sums(
    session: Session, rows: str, row_count: int, wanted: list[Sum], compensated: bool = False
) -> Found:
    margins = list(dict.fromkeys(factors for factors, _ in wanted))
    groupings = plan_groupings(margins, row_count, len({value for _, value in wanted}) == 1)
    home = {
        margin: min((g for g in groupings if set(margin) <= set(g)), key=cell_count)
        for margin in margins
    }
    if sum(not margin for margin, _ in wanted) > _MOST_CARRIED:
        home[()] = ()
    scans: dict[Factors, dict[str, list[Factors]]] = {}
    for margin, value in dict.fromkeys(wanted):
        scans.setdefault(home[margin], {}).setdefault(value, []).append(margin)
    sums: Found = {}
    for by_value in scans.values():
        listed = list(by_value.items())
        for start in range(0, len(listed), _MOST_SUMS):
            part = dict(listed[start : start + _MOST_SUMS])
            sums |= _scan(session, rows, row_count, part, "fsum" if compensated else "sum")
    return sums


@dataclass(frozen=True)
class _Rollup:
    """Margins that need the same values, and so are summed from the cells together."""

    places: tuple[int, ...]
    """Of the values that its margins need."""
    margins: list[Factors]

    @property
    def starts(self) -> list[int]:
        return [0, *np.cumsum([cell_count(margin) for margin in self.margins]).tolist()]

    @property
    def size(self) -> int:
        return self.starts[-1]

    @property
    def entries(self) -> list[str]:
        pairs = zip(self.starts, self.margins, strict=False)
        return [f"{start - 1} + {cell_sql(_as_computed(margin))}" for start, margin in pairs]


def _as_computed(factors: Factors) -> Factors:
    return tuple(Factor(factor.column, factor.size) for factor in factors)


def _scan(
    session: Session, rows: str, row_count: int, by_value: dict[str, list[Factors]], function: str
) -> Found:
    values, needs = list(by_value), dict[Factors, list[int]]()
    for place, margins in enumerate(by_value.values()):
        for margin in margins:
            needs.setdefault(margin, []).append(place)
    factors = union(*needs)
    if not factors:
        named = {f"sum{j}": f"coalesce({function}({v}), 0)" for j, v in enumerate(values)}
        row, only = session.numbers(aggregate(rows, named)).values(), np.zeros(1, dtype=int)
        return {((), value): (only, total) for value, total in zip(values, row, strict=True)}

    shared: dict[tuple[int, ...], list[Factors]] = {}
    for margin, places in needs.items():
        shared.setdefault(tuple(places), []).append(margin)
    rollups = [_Rollup(*pair) for pair in shared.items()]
    codes = {
        factor.column: f"(cell - 1) // {cell_count(factors[:k])} % {factor.size} + 1"
        for k, factor in enumerate(factors)
    }
    cell = cell_sql(factors)
    if any(factor.from_dictionary for factor in factors):
        # The remainder changes nothing, but shows the engine that it can index an array.
        cell = f"{cell} % {cell_count(factors) + 1}"
    parts = {"cell": cell, "codes": codes, "values": values, "rollups": rollups}
    flat = (
        (str(part), entry, str(place))
        for part, rollup in enumerate(rollups)
        for entry in rollup.entries
        for place in rollup.places
    )
    route = {
        "sparse": 8 * cell_count(factors) > row_count,
        "flat": not session.shares_work and [*flat],
    }
    table = session.numbers(render("margins", rows=rows, sum=function, **parts, **route))
    order = np.lexsort((table["place"], table["entry"]))
    by_margin: Found = {}
    for number, rollup in enumerate(rollups):
        rows_of_part = order[table["part"][order] == number].reshape(-1, len(rollup.places))
        entries, sums = table["entry"][rows_of_part[:, 0]].astype(int), table["total"][rows_of_part]
        ends = np.searchsorted(entries, starts := rollup.starts)
        for k, margin in enumerate(rollup.margins):
            span = slice(ends[k], ends[k + 1])
            for column, place in enumerate(rollup.places):
                by_margin[margin, values[place]] = entries[span] - starts[k], sums[span, column]
    return by_margin


def plan_groupings(
    margins: Iterable[Factors], row_count: int, is_one_sum: bool = False
) -> list[Factors]:
    """Sets of factors to group by, one scan each, such that every margin lies within one."""
    margins = sorted(margins, key=cell_count, reverse=True)
    most = MOST_CELLS * (4 if is_one_sum else 1)
    budget = 2**30 if row_count * len(margins) <= _FEW_ROW_SUMS else most
    groupings: list[Factors] = []
    while margins:
        grouping = margins[0]
        for margin in margins:
            if cell_count(merged := union(grouping, margin)) <= budget:
                grouping = merged
        groupings.append(grouping)
        margins = [margin for margin in margins if not set(margin) <= set(grouping)]
    return groupings
