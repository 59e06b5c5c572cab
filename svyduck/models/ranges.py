"""The range, mean and spread of a model's numbers, in one pass."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from svyduck.engines.session import Session
from svyduck.engines.templates import aggregate, select
from svyduck.totals.vector import Factor


@dataclass(frozen=True)
class ValueRange:
    """A column's least and greatest value, and its weighted mean."""

    low: float
    high: float
    mean: float
    spread: float = 0.0
    """Roughly its standard deviation, or 0 if that was not wanted or is lost in rounding."""

    @property
    def largest(self) -> float:
        return max(abs(self.low), abs(self.high))

    @property
    def reach(self) -> float:
        """The greatest distance from the mean."""
        return max(self.high - self.mean, self.mean - self.low)


Ranges = tuple[dict[str, ValueRange], float, int]
"""Each column's range and weighted mean, the total weight, and the number of rows."""


def find_ranges(
    session: Session,
    rows: str,
    columns: list[str],
    *,
    with_spreads: bool = False,
    integers: Mapping[str, str] | None = None,
) -> Ranges:
    """For some columns, `integers` names one with the same values, which is quicker to read."""
    names = [f"measured{j}" for j in range(len(columns))]
    narrowest = [(integers or {}).get(column, column) for column in columns]
    values = dict(zip(names, narrowest, strict=True)) | {"w": "w"}
    # Each is used several times, and try() takes it out of a Parquet file's dictionary once.
    rows = select(select(rows, values), {name: f"try({name})" for name in values})
    wanted = _range_sums(names)
    for j, name in enumerate(names if with_spreads else []):
        wanted[f"square{j}"] = f"sum(w * {name} * {name}) / sum(w)"
    [figures] = session.rows(aggregate(rows, wanted))
    return _as_ranges(dict(zip(wanted, figures, strict=True)), columns)


def find_ranges_by(session: Session, rows: str, columns: list[str], group: Factor) -> list[Ranges]:
    table = session.fetch(aggregate(rows, _range_sums(columns), [group.column]))
    by_code = {row[group.column]: _as_ranges(row, columns) for row in table.iter_rows(named=True)}
    return [by_code.get(code, ({}, 0.0, 0)) for code in range(1, group.size + 1)]


def _range_sums(columns: list[str]) -> dict[str, str]:
    wanted = {"total_weight": "sum(w)", "n": "count(*)"}
    for j, sql in enumerate(columns):
        wanted |= {f"low{j}": f"min({sql})", f"high{j}": f"max({sql})"}
        wanted[f"mean{j}"] = f"sum(w * {sql}) / sum(w)"
    return wanted


def _as_ranges(figures: dict[str, Any], columns: list[str]) -> Ranges:
    ranges = {}
    for j, sql in enumerate(columns if figures["n"] else []):
        low, high = float(figures[f"low{j}"]), float(figures[f"high{j}"])
        mean, square = min(max(figures[f"mean{j}"], low), high), figures.get(f"square{j}", 0.0)
        variance = square - mean * mean
        is_sound = max(1e-9 * square, 1e-200) < variance < 1e200
        ranges[sql] = ValueRange(low, high, mean, math.sqrt(variance) if is_sound else 0.0)
    return ranges, figures["total_weight"], figures["n"]
