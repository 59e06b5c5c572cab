"""Sums by margins for an engine that reads the rows again for each grouping, such as Spark.

It sums them into fine cells, in as few scans as pay, and the cells into margins.
"""

from collections.abc import Iterable

from svyduck.engines.session import Session
from svyduck.engines.templates import render
from svyduck.totals.scan_entries import LacksCodes, could_lose_rows, first_entries, split_entries
from svyduck.totals.vector import Factor, Factors, Found, Sum, cell_count, cell_sql, union

# Past this a hash table leaves the cache, and a second scan is cheaper than a finer grouping.
MOST_CELLS = 32_768
# With fewer rows × margins, planning a second statement costs more than any grouping.
_FEW_ROW_SUMS = 2_000_000
# Past this, sums over all rows are cheaper in a scan of their own than carried through the cells.
_MOST_CARRIED = 60


def plan_scans(wanted: list[Sum], row_count: int) -> list[list[Sum]]:
    """The sums that each scan gives."""
    margins = list(dict.fromkeys(factors for factors, _ in wanted))
    groupings = _groupings(margins, row_count, len({value for _, value in wanted}) == 1)
    home = {
        margin: min((g for g in groupings if set(margin) <= set(g)), key=cell_count)
        for margin in margins
    }
    if sum(not margin for margin, _ in wanted) > _MOST_CARRIED:
        home[()] = ()
    scans: dict[Factors, list[Sum]] = {}
    for margin, value in wanted:
        scans.setdefault(home[margin], []).append((margin, value))
    return list(scans.values())


def rolled_up_scan(
    session: Session, rows: str, by_value: dict[str, list[Factors]], function: str
) -> Found:
    """Each value's sums in its margins, of which at least one has a factor."""
    values = list(by_value)
    wanted = [(margin, j) for j, margins in enumerate(by_value.values()) for margin in margins]
    factors = union(*(margin for margin, _ in wanted))
    codes = {
        factor.column: f"(cell - 1) // {cell_count(factors[:k])} % {factor.size} + 1"
        for k, factor in enumerate(factors)
    }
    starts = first_entries([cell_count(margin) for margin, _ in wanted])
    entries = [
        (f"{start - 1} + CAST({cell_sql(_as_computed(margin))} AS BIGINT)", j)
        for start, (margin, j) in zip(starts, wanted, strict=True)
    ]
    if could_lose_rows(factors, (margin for margin, _ in wanted)):
        entries.append(("CASE WHEN cell IS NULL THEN CAST(-1 AS BIGINT) END", 0))
    parts = {"cell": cell_sql(factors), "codes": codes, "values": values, "entries": entries}
    table = session.numbers(render("margins", rows=rows, sum=function, **parts))
    if (table["entry"] < 0).any():
        raise LacksCodes
    sums = [(margin, values[j]) for margin, j in wanted]
    return dict(zip(sums, split_entries(table, starts), strict=True))


def _as_computed(factors: Factors) -> Factors:
    return tuple(Factor(factor.column, factor.size) for factor in factors)


def _groupings(margins: Iterable[Factors], row_count: int, is_one_sum: bool) -> list[Factors]:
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
