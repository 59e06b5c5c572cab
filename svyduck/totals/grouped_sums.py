"""Many sums, each grouped by its own factors, in as few scans as pay."""

import numpy as np

from svyduck.engines.session import Session
from svyduck.engines.templates import aggregate
from svyduck.totals.rollups import plan_scans, rolled_up_scan
from svyduck.totals.shared_scan import shared_scan
from svyduck.totals.vector import Factors, Found, Sum

# Planning a statement takes time in the square of its sums.
_MOST_SUMS = 600


def grouped_sums(
    session: Session, rows: str, row_count: int, wanted: list[Sum], compensated: bool = False
) -> Found:
    function = "fsum" if compensated else "sum"
    sums: Found = {}
    for together in [wanted] if session.shares_work else plan_scans(wanted, row_count):
        by_value: dict[str, list[Factors]] = {}
        for margin, value in dict.fromkeys(together):
            by_value.setdefault(value, []).append(margin)
        listed = list(by_value.items())
        for start in range(0, len(listed), _MOST_SUMS):
            part = dict(listed[start : start + _MOST_SUMS])
            if not any(any(margins) for margins in part.values()):
                sums |= _overall(session, rows, list(part), function)
            elif session.shares_work:
                sums |= shared_scan(session, rows, row_count, part, function)
            else:
                sums |= rolled_up_scan(session, rows, part, function)
    return sums


def _overall(session: Session, rows: str, values: list[str], function: str) -> Found:
    named = {f"sum{j}": f"coalesce({function}({value}), 0)" for j, value in enumerate(values)}
    row, only = session.numbers(aggregate(rows, named)).values(), np.zeros(1, dtype=int)
    return {((), value): (only, total) for value, total in zip(values, row, strict=True)}
