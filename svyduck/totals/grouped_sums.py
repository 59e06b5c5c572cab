"""Many sums, each grouped by its own factors, in as few scans as pay.

A row counts in every margin for whose factors it has codes, whichever others it lacks.
"""

from collections.abc import Iterable

import numpy as np

from svyduck.engines.session import Session
from svyduck.engines.templates import aggregate, layered
from svyduck.inference.arrays import Array, Integers
from svyduck.totals.rollups import plan_scans, rolled_up_scan
from svyduck.totals.shared_scan import shared_scan
from svyduck.totals.vector import Factor, Factors, Found, Sum, cell_count, cells_within, union

# Planning a statement takes time in the square of its sums.
_MOST_SUMS = 600


def grouped_sums(
    session: Session, rows: str, row_count: int, wanted: list[Sum], compensated: bool = False
) -> Found:
    function = "fsum" if compensated else "sum"
    factors = union(*(margin for margin, _ in wanted))
    # Should a factor lack codes unexpectedly, the sums are taken again with room for that in all.
    for gappy in ([factor for factor in factors if factor.may_be_missing], factors):
        layer, padded = _with_room(gappy)
        margins = {margin: tuple(padded.get(f, f) for f in margin) for margin, _ in wanted}
        asked = [(margins[margin], value) for margin, value in wanted]
        found = _scanned(session, layered(rows, [layer]), row_count, asked, function)
        if found is not None:
            break
    assert found is not None
    return {
        (margin, value): _with_codes(margin, margins[margin], *found[margins[margin], value])
        for margin, value in wanted
    }


def _with_room(factors: Iterable[Factor]) -> tuple[dict[str, str], dict[Factor, Factor]]:
    """A layer of columns with one more code for the rows that have none, and their factors."""
    layer, padded = {}, {}
    for place, factor in enumerate(factors):
        column, size = f"padded{place}", factor.size + 1
        layer[column] = f"coalesce(CAST({factor.column} AS INTEGER), {size})"
        padded[factor] = Factor(column, size, in_runs=factor.in_runs)
    return layer, padded


def _with_codes(
    margin: Factors, padded: Factors, cells: Integers, sums: Array
) -> tuple[Integers, Array]:
    """From the cells of `padded` to the margin's own, without the rows that lack a code."""
    if margin == padded:
        return cells, sums
    own, is_known = np.zeros_like(cells), np.ones(len(cells), dtype=bool)
    for place, factor in enumerate(margin):
        codes = cells_within((padded[place],), padded, cells)
        own += codes * cell_count(margin[:place])
        is_known &= codes < factor.size
    return own[is_known], sums[is_known]


def _scanned(
    session: Session, rows: str, row_count: int, wanted: list[Sum], function: str
) -> Found | None:
    """None if some row may have been left out of a margin for lack of another factor's code."""
    sums: Found = {}
    for together in [wanted] if session.shares_work else plan_scans(wanted, row_count):
        by_value: dict[str, list[Factors]] = {}
        for margin, value in dict.fromkeys(together):
            by_value.setdefault(value, []).append(margin)
        listed = list(by_value.items())
        for start in range(0, len(listed), _MOST_SUMS):
            part = dict(listed[start : start + _MOST_SUMS])
            if (found := _scan(session, rows, row_count, part, function)) is None:
                return None
            sums |= found
    return sums


def _scan(
    session: Session, rows: str, row_count: int, by_value: dict[str, list[Factors]], function: str
) -> Found | None:
    if not any(any(margins) for margins in by_value.values()):
        return _overall(session, rows, list(by_value), function)
    if session.shares_work:
        return shared_scan(session, rows, row_count, by_value, function)
    return rolled_up_scan(session, rows, by_value, function)


def _overall(session: Session, rows: str, values: list[str], function: str) -> Found:
    named = {f"sum{j}": f"coalesce({function}({value}), 0)" for j, value in enumerate(values)}
    row, only = session.numbers(aggregate(rows, named)).values(), np.zeros(1, dtype=int)
    return {((), value): (only, total) for value, total in zip(values, row, strict=True)}
