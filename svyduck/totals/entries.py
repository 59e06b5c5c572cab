"""Totals of a row vector for each sampling unit, as (unit, entry, total) inside the engine."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from svyduck.engines.session import Session
from svyduck.engines.templates import aggregate, layered, render, union_all
from svyduck.totals.vector import (
    Block,
    Factors,
    RowValues,
    RowVector,
    cell_count,
    cell_sql,
    entry_sql,
    in_a_cell,
    only_where,
    product,
)

# Up to here a sum for each cell is cheaper than another scan grouped by the cell.
_MOST_INDICATORS = 16


@dataclass(frozen=True)
class CellPlan:
    """How to total a vector in one scan: `sums` over `rows`, grouped by `keys` as well."""

    rows: str
    keys: list[str]
    values: dict[str, str]
    """SQL for an entry's place in the vector, and for its value."""
    decided: Mapping[str, str] = field(default_factory=dict)
    """Conditions that hold in all of a cell's rows or in none, each as SQL in the keys."""
    masks: Mapping[str, str] = field(default_factory=dict)
    """For some entries, the cells in which their sum counts."""

    @property
    def sums(self) -> dict[str, str]:
        return {
            f"total{j}": self.sum(entry, sql) for j, (entry, sql) in enumerate(self.values.items())
        }

    def sum(self, entry: str, value: str) -> str:
        return only_where(self.masks.get(entry, "TRUE"), f"sum({value})")

    def count(self, condition: str) -> str:
        if condition in self.decided:
            return f"CAST({self.decided[condition]} AS INTEGER) * count(*)"
        if known := re.fullmatch(r"(\w+) IS NOT NULL", condition):  # the engine has this ready
            return f"count({known[1]})"
        return f"count({only_where(condition)})"

    def entries(self, summed: str, keys: list[str]) -> str:
        return _unpivot(summed, keys, dict(zip(self.values, self.sums, strict=True)))


def plan_cells(values: RowValues, flags: Mapping[str, str] | None = None) -> CellPlan:
    """The block with the most cells is a grouping, and the others are expanded.

    `flags` gives, for some conditions, a column that holds each and that will be a key.
    """
    grouped = max((block.factors for block in values.vector.blocks), key=cell_count)
    # Each cell would repeat all the other sums, and they would no longer fit in the cache.
    if cell_count(grouped) <= min(_MOST_INDICATORS, values.vector.size // 4):
        grouped = ()
    decided = {**(flags or {}), **({in_a_cell(grouped): "cell IS NOT NULL"} if grouped else {})}
    indicators = {only_where(condition): mask for condition, mask in decided.items()}
    placed: dict[str, str] = {}
    masks: dict[str, str] = {}
    for block, span in values.vector.spans():
        # The plain sum is cheaper, and the engine computes it once for all that share it.
        plain = replace(block, value="1") if block.value in indicators else block
        placed |= (entries := _place(plain, span.start, values, block.factors == grouped))
        if plain is not block:
            masks |= dict.fromkeys(entries, indicators[block.value])
    return replace(_cells(values, grouped, placed), decided=decided, masks=masks)


def sparse_totals(session: Session, values: RowValues, keys: list[str]) -> str:
    """A query for (keys, entry, total). Each large block has a grouping of its own."""
    scans: dict[Factors, dict[str, str]] = {}
    for block, span in values.vector.spans():
        large = block.size > _MOST_INDICATORS
        if placed := _place(block, span.start, values, large):
            scans.setdefault(block.factors if large else (), {}).update(placed)
    is_shared = len(scans) > 1 and session.shares_work  # as in sql/shared_scan.sql
    scanned = replace(values, rows="scanned") if is_shared else values
    parts = [_cells(scanned, factors, placed) for factors, placed in scans.items()]
    summed = [f"({aggregate(part.rows, part.sums, [*keys, *part.keys])})" for part in parts]
    entries = [part.entries(table, keys) for part, table in zip(parts, summed, strict=True)]
    shared = f"WITH scanned AS MATERIALIZED (SELECT * FROM {values.rows})\n" if is_shared else ""
    return shared + union_all(entries)


def sparse_sum_count(vector: RowVector) -> int:
    """How many sums `sparse_totals` writes out."""
    return sum(block.size if block.size <= _MOST_INDICATORS else 1 for block in vector.blocks)


def dense_entries(values: RowValues, keys: list[str]) -> str:
    """(keys, entry, total) for each row by itself."""
    placed = {
        entry_sql(block, span.start): product(values.multiplier, block.value)
        for block, span in values.vector.spans()
    }
    return _unpivot(values.rows, keys, placed)


def dense_columns(values: RowValues) -> list[str]:
    """One expression for each entry of the vector."""
    return [column for block in values.vector.blocks for column in _expand(block, values)]


def _cells(values: RowValues, grouped: Factors, placed: dict[str, str]) -> CellPlan:
    cell = {"cell": f"CAST({cell_sql(grouped)} AS INTEGER)"} if grouped else {}
    return CellPlan(layered(values.rows, [cell]), list(cell), placed)


def _place(block: Block, start: int, values: RowValues, grouped: bool) -> dict[str, str]:
    if grouped and block.factors:
        return {f"{start - 1} + cell": product(values.multiplier, block.value)}
    entries = enumerate(_expand(block, values), start)
    return {str(entry): sql for entry, sql in entries if entry not in values.unused}


def _expand(block: Block, values: RowValues) -> list[str]:
    value = product(values.multiplier, block.value)
    if not block.factors:
        return [value]
    cell = cell_sql(block.factors)
    # A cast that cannot fail is made once for each value of a dictionary. Otherwise it is slower.
    cast = "TRY_CAST" if len(block.factors) == 1 and block.factors[0].from_dictionary else "CAST"
    indicators = (f"{cast}({cell} = {code + 1} AS DOUBLE)" for code in range(block.size))
    return [product(value, indicator) for indicator in indicators]


def _unpivot(rows: str, keys: list[str], placed: dict[str, str]) -> str:
    return "(" + render("entries", rows=rows, keys=keys, placed=placed) + ")"
