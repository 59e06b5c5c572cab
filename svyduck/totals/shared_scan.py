"""Sums by several groupings from one scan, for an engine that can share it between them."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain

import numpy as np

from svyduck.engines.session import Session
from svyduck.engines.templates import render
from svyduck.inference.arrays import Array, Integers
from svyduck.totals.groupings import plan_groupings
from svyduck.totals.scan_entries import LacksCodes, could_lose_rows, first_entries, split_entries
from svyduck.totals.vector import (
    MANY_ROWS,
    Factors,
    Found,
    cell_count,
    cells_within,
    grouping_sql,
    union,
)

_Grouping = tuple[Factors, dict[int, list[Factors]]]
"""Its factors, and for the place of each value that it sums, the margins that it gives."""


def shared_scan(
    session: Session, rows: str, row_count: int, by_value: dict[str, list[Factors]], function: str
) -> Found:
    """Each value's sums in its margins, of which at least one has a factor."""
    values, groupings = list(by_value), _groupings(list(by_value.values()), row_count)
    starts = first_entries([(cell_count(factors) + 1) * len(sums) for factors, sums in groupings])
    columns = {f"cell{k}": _cell(factors, row_count) for k, (factors, _) in enumerate(groupings)}
    columns |= {f"term{j}": f"CAST({value} AS DOUBLE)" for j, value in enumerate(values)}
    parts = [
        (_key(f"cell{k}", factors, row_count), starts[k], list(sums))
        for k, (factors, sums) in enumerate(groupings)
    ]
    sql = render("shared_scan", rows=rows, columns=columns, groupings=parts, sum=function)

    found: Found = {}
    summed = split_entries(session.numbers(sql), starts)
    for grouping, (entries, totals) in zip(groupings, summed, strict=True):
        factors, sums = grouping
        cells = entries[:: len(sums)] // len(sums) - 1
        if (cells < 0).any() and could_lose_rows(factors, chain(*sums.values())):
            raise LacksCodes
        by_value_and_cell = totals.reshape(-1, len(sums)).T
        with np.errstate(invalid="ignore", over="ignore"):  # a trial step may leave the range
            for margin, place, rolled_up in _rolled_up(grouping, cells, by_value_and_cell):
                found[margin, values[place]] = rolled_up
    return found


def _groupings(wanted: list[list[Factors]], row_count: int) -> list[_Grouping]:
    factors = union(*(margin for margins in wanted for margin in margins))
    place_of = {factor: place for place, factor in enumerate(factors)}
    by_place = tuple(
        tuple(tuple(place_of[factor] for factor in margin) for margin in margins)
        for margins in wanted
    )
    runs = cell_count(tuple(factor for factor in factors if factor.in_runs))
    plan = plan_groupings(tuple(factor.size for factor in factors), by_place, row_count, runs)

    def named(places: tuple[int, ...]) -> Factors:
        return tuple(factors[place] for place in places)

    return [
        (named(places), {value: list(map(named, margins)) for value, margins in sums.items()})
        for places, sums in plan.items()
    ]


def _cell(factors: Factors, row_count: int) -> str:
    """Few rows are stored, and have no dictionary that would repay a list for each factor."""
    if row_count < MANY_ROWS:
        factors = tuple(replace(factor, from_dictionary=False) for factor in factors)
    return grouping_sql(factors)


def _key(cell: str, factors: Factors, row_count: int) -> str:
    count = cell_count(factors)
    if 8 * count > row_count:
        # DuckDB would clear an array for all the cells, which is wasted here. It hashes a DOUBLE.
        return f"CAST({cell} AS DOUBLE)"
    return cell


def _rolled_up(
    grouping: _Grouping, cells: Integers, totals: Array
) -> Iterator[tuple[Factors, int, tuple[Integers, Array]]]:
    """From a column of `totals` for each cell, in order. Cell -1 has rows that lack a category."""
    factors, sums = grouping
    columns_of: dict[Factors, dict[int, int]] = {}
    for column, (place, margins) in enumerate(sums.items()):
        for margin in margins:
            columns_of.setdefault(margin, {})[place] = column
    for place, column in columns_of.pop((), {}).items():
        yield (), place, (np.zeros(1, dtype=int), totals[column].sum(keepdims=True))
    first = np.count_nonzero(cells < 0)
    for margin, columns in columns_of.items():
        coarse = cells_within(margin, factors, cells[first:])
        # Narrow numbers are sorted several times as fast.
        order = np.argsort(coarse.astype(np.min_scalar_type(cell_count(margin))), kind="stable")
        coarse = coarse[order]
        starts = np.flatnonzero(np.append(len(coarse) > 0, coarse[1:] != coarse[:-1]))
        occupied = coarse[starts]
        for place, column in columns.items():
            # This adds pairwise, and so keeps the digits of compensated sums.
            yield margin, place, (occupied, np.add.reduceat(totals[column, first:][order], starts))
