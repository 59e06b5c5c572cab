"""Sums rows with the same values into cells, where a model's variables have few combinations."""

from collections.abc import Sequence
from dataclasses import dataclass

from svyduck.designs.equations import Patterns
from svyduck.engines.session import Session
from svyduck.engines.templates import ANY_HASH, FEW_SUMS, aggregate, select
from svyduck.expressions.quoting import double
from svyduck.totals.vector import Factors, as_code, cell_count, grouping_sql

# Cells repay the pass that makes them if each stands for this many rows.
ROWS_PER_CELL = 8
_ROWS_LOOKED_AT = 30_000
_MOST_NUMBERED = 2**30


@dataclass(frozen=True)
class Cells:
    """A stored table of `count` combinations of values, with the total `w` of so many `rows`."""

    table: str
    count: int
    rows: int


def has_few_cells(session: Session, rows: str, keys: Sequence[str], row_count: int) -> bool:
    return _likely_cells(session, rows, keys) * ROWS_PER_CELL <= row_count


def store_cells(session: Session, rows: str, keys: Sequence[str], codes: Factors) -> Cells | None:
    """None if they turn out to be many after all. Some of the keys are `codes`."""
    table = session.store("cells", _summed(rows, keys, codes))
    counts = {"cells": "count(*)", "n": "CAST(coalesce(sum(row_count), 0) AS BIGINT)"}
    cells = Cells(table, *session.fetch(aggregate(table, counts)).row(0))
    if 2 * cells.count <= cells.rows:
        return cells
    session.drop(table)
    return None


def _summed(rows: str, keys: Sequence[str], codes: Factors) -> str:
    """One number in place of several codes is quicker to group by, and is then taken apart."""
    sums = {"w": "sum(w)", "row_count": "count(*)"}
    if len(codes) < 2 or cell_count(codes) > _MOST_NUMBERED:
        return aggregate(rows, sums, list(keys))
    apart = {}
    for place, factor in enumerate(codes):
        code = f"(cell - 1) // {cell_count(codes[:place])} % {factor.size} + 1"
        apart[factor.column] = as_code(code, factor.size)
    others = [key for key in keys if key not in apart]
    kept = {name: name for name in [*others, "w"]}
    numbered = select(rows, kept | {"cell": grouping_sql(codes)})
    summed = f"({aggregate(numbered, sums, ['cell', *others])})"
    columns = {name: apart.get(name, name) for name in [*keys, *sums]}
    return f"SELECT {FEW_SUMS} * FROM {select(summed, columns)}"


def _likely_cells(session: Session, rows: str, keys: Sequence[str]) -> float:
    """How many combinations all the rows have, by Chao's estimate from the first of them.

    It falls short for sorted rows, which costs the time of a pass and changes no result.
    """
    cell = f"hash({', '.join(keys)}, {ANY_HASH})"
    first = f"(SELECT {cell} AS cell FROM {rows} LIMIT {_ROWS_LOOKED_AT})"
    counts = f"({aggregate(first, {'times': 'count(*)'}, ['cell'])})"
    wanted = {f"seen{k}": f"count(CASE WHEN times = {k} THEN 1 END)" for k in (1, 2)}
    [(once, twice, seen)] = session.rows(aggregate(counts, wanted | {"seen": "count(*)"}))
    return float(seen + once * (once - 1) / (2 * (twice + 1)))


def at_both_ends(
    session: Session, rows: str, n: int, keys: Sequence[str], ends: tuple[float, float]
) -> Patterns | None:
    """For a response `y` with many values, and equations that are linear in it.

    A row then counts as two, at the least and the greatest y, which share its weight so as to
    average its own. None unless the other `keys` have few combinations.
    """
    count = 2 * int(_likely_cells(session, rows, keys))
    if count * ROWS_PER_CELL > n:
        return None
    low, high = map(double, ends)
    distance = f"CASE WHEN y_end = {high} THEN y - {low} ELSE {high} - y END"
    both = f"{rows} CROSS JOIN (SELECT unnest([{low}, {high}]) AS y_end)"
    shared = select(both, {"share": f"{distance} / ({high} - {low})"}, keep=True)
    return Patterns(f"(SELECT * REPLACE (y_end AS y) FROM {shared})", ["y", *keys], count, "share")
