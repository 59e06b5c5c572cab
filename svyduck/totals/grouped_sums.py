"""Many sums, each grouped by its own factors, in as few scans as pay.

A row counts in every margin for whose factors it has codes, whichever others it lacks.
"""

from collections.abc import Iterable

import numpy as np

from svyduck.engines.session import Session
from svyduck.engines.templates import aggregate, layered
from svyduck.inference.arrays import Array, Integers
from svyduck.totals.rollups import plan_scans, rolled_up_scan
from svyduck.totals.scan_entries import LacksCodes
from svyduck.totals.shared_scan import shared_scan
from svyduck.totals.vector import Factor, Factors, Found, Sum, union

# Planning a statement takes time in the square of its sums.
_MOST_SUMS = 600


def grouped_sums(
    session: Session, rows: str, row_count: int, wanted: list[Sum], compensated: bool = False
) -> Found:
    function = "fsum" if compensated else "sum"
    factors = union(*(margin for margin, _ in wanted))
    expected = [factor for factor in factors if factor.may_be_missing]
    try:
        return _with_gaps_in(expected, session, rows, row_count, wanted, function)
    except LacksCodes:
        return _with_gaps_in(factors, session, rows, row_count, wanted, function)


def _with_gaps_in(
    gappy: Iterable[Factor],
    session: Session,
    rows: str,
    row_count: int,
    wanted: list[Sum],
    function: str,
) -> Found:
    layer, padded = _with_room(gappy)
    margins = {margin: tuple(padded.get(f, f) for f in margin) for margin, _ in wanted}
    asked = [(margins[margin], value) for margin, value in wanted]
    found = _scanned(session, layered(rows, [layer]), row_count, asked, function)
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
    codes = np.array(np.unravel_index(cells, [factor.size for factor in padded], order="F"))
    sizes = [factor.size for factor in margin]
    is_known = (sizes > codes.T).all(axis=1)
    own = np.ravel_multi_index(tuple(codes[:, is_known]), sizes, order="F")
    return own, sums[is_known]


def _scanned(
    session: Session, rows: str, row_count: int, wanted: list[Sum], function: str
) -> Found:
    sums: Found = {}
    for together in [wanted] if session.shares_work else plan_scans(wanted, row_count):
        by_value: dict[str, list[Factors]] = {}
        for margin, value in dict.fromkeys(together):
            by_value.setdefault(value, []).append(margin)
        listed = list(by_value.items())
        for start in range(0, len(listed), _MOST_SUMS):
            part = dict(listed[start : start + _MOST_SUMS])
            sums |= _scan(session, rows, row_count, part, function)
    return sums


def _scan(
    session: Session, rows: str, row_count: int, by_value: dict[str, list[Factors]], function: str
) -> Found:
    if not any(any(margins) for margins in by_value.values()):
        return _overall(session, rows, list(by_value), function)
    if session.shares_work:
        return shared_scan(session, rows, row_count, by_value, function)
    return rolled_up_scan(session, rows, by_value, function)


def _overall(session: Session, rows: str, values: list[str], function: str) -> Found:
    named = {f"sum{j}": f"coalesce({function}({value}), 0)" for j, value in enumerate(values)}
    row, only = session.numbers(aggregate(rows, named)).values(), np.zeros(1, dtype=int)
    return {((), value): (only, total) for value, total in zip(values, row, strict=True)}
