"""Tells the few negative weights that an agency's own calibration can leave from a mistake."""

import warnings

from svyduck.engines.session import Session
from svyduck.engines.templates import aggregate

_ROWS_FOR_EACH = 1000


def accepts_negative_weights(session: Session, rows: str, weight: str) -> bool:
    """It warns if so. A code for a missing weight is a whole number, and is never accepted."""
    wanted = {
        "row_count": "count(*)",
        "negative": "count(CASE WHEN w < 0 THEN 1 END)",
        "lowest": "min(w)",
        "highest": "max(w)",
        "has_code": "bool_or(w < 0 AND w = floor(w))",
    }
    row_count, negative, lowest, highest, has_code = session.fetch(aggregate(rows, wanted)).row(0)
    if has_code or negative * _ROWS_FOR_EACH > row_count or -lowest > highest:
        return False
    warnings.warn(
        f"The weight {weight!r} is negative in {negative:,} of {row_count:,} rows, down to "
        f"{lowest:g}. They are used as they are, as an agency's totals use them. To leave them "
        f"out, give the weight as greatest({weight}, 0).",
        stacklevel=1,
    )
    return True
