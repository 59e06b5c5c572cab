"""Chooses a few small groupings that one scan feeds, and from which every wanted sum follows.

A table of all the factors' cells leaves the processor's cache. Several small ones take more
additions, but each is quicker. Factors and values are known here by their places alone.
"""

import math
from functools import lru_cache

import numpy as np

from svyduck.inference.arrays import Mask

Places = tuple[int, ...]
"""Some of the factors."""
Groupings = dict[Places, dict[int, list[Places]]]
"""For each grouping, the values that it sums, and the margins that it gives of each."""

_CELL_BUDGETS = (512, 2_048, 8_192, 32_768)
# A table of so many sums stays in a core's own cache, and one of the second size mostly does.
_MOST_CACHED, _MOST_PARTLY_CACHED = 32_768, 131_072
# However many rows there are, no more sums go to Python unless the coarsest groupings have them.
_MOST_FETCHED = 131_072
# Costs as multiples of adding a row to such a sum. In each row: of finding its cell, and of adding
# it to a sum in a larger table.
_PER_GROUPING, _PER_FACTOR, _PER_PARTLY_CACHED, _PER_UNCACHED = 1.0, 0.5, 1.5, 2.5
# And once: of fetching a sum, and of planning a grouping.
_PER_FETCHED, _PER_PLANNED = 100, 1_500_000
# Rows that follow one another into the same cell wait for each other's additions.
_WELL_SPREAD = 16


def plan_groupings(
    sizes: tuple[int, ...], wanted: tuple[tuple[Places, ...], ...], row_count: int, runs: int = 1
) -> Groupings:
    """`sizes` are the factors', and `wanted` has each value's margins. No grouping is empty.

    Only one cell in `runs` is in use at a time.
    """
    return min(_candidates(sizes, wanted), key=lambda plan: _cost(sizes, plan, row_count, runs))


@lru_cache(maxsize=32)
def _candidates(sizes: tuple[int, ...], wanted: tuple[tuple[Places, ...], ...]) -> list[Groupings]:
    whole = math.prod(sizes)
    budgets = dict.fromkeys(min(budget, whole) for budget in _CELL_BUDGETS)
    plans = [_plan(sizes, wanted, budget) for budget in budgets]
    most = max(_MOST_FETCHED, _sums_held(sizes, plans[0]))
    return [plan for plan in plans if _sums_held(sizes, plan) <= most]


def _sums_held(sizes: tuple[int, ...], plan: Groupings) -> int:
    return sum(_cells(sizes, grouping) * len(values) for grouping, values in plan.items())


def _cost(sizes: tuple[int, ...], plan: Groupings, row_count: int, runs: int) -> float:
    cost = float(_PER_FETCHED * _sums_held(sizes, plan) + _PER_PLANNED * len(plan))
    for grouping, values in plan.items():
        in_use = _cells(sizes, grouping) * len(values) / runs
        additions = len(values) * _per_addition(in_use)
        cost += row_count * (_PER_GROUPING + _PER_FACTOR * len(grouping) + additions)
    return cost


def _per_addition(sums: float) -> float:
    if sums <= _MOST_CACHED:
        return 1.0
    return _PER_PARTLY_CACHED if sums <= _MOST_PARTLY_CACHED else _PER_UNCACHED


def _plan(sizes: tuple[int, ...], wanted: tuple[tuple[Places, ...], ...], budget: int) -> Groupings:
    every = dict.fromkeys(margin for margins in wanted for margin in margins if margin)
    groupings = _cover(sizes, tuple(every), budget)
    homes = {margins: _homes(margins, groupings, len(sizes)) for margins in set(wanted)}
    overall = ((),)
    if wanted.count(overall) * _cells(sizes, groupings[0]) > _MOST_CACHED // 2:
        # They need no factor, but without one DuckDB would store the rows before summing them.
        spread = np.abs(np.log(sizes) - math.log(_WELL_SPREAD))
        homes[overall] = {(int(spread.argmin()),): [()]}
    plan: Groupings = {}
    for value, margins in enumerate(wanted):
        for grouping, given in homes[margins].items():
            plan.setdefault(grouping, {})[value] = given
    return plan


@lru_cache(maxsize=64)
def _cover(sizes: tuple[int, ...], wanted: tuple[Places, ...], budget: int) -> list[Places]:
    """Sets of factors, smallest first, such that each wanted margin lies within one.

    Each starts from a margin, and adds the factor that completes the most others for its size.
    Only a margin itself may have more cells than the budget.
    """
    largest_first = sorted(wanted, key=lambda margin: -_cells(sizes, margin))
    margins = _members(largest_first, len(sizes))
    groupings, counts = [], np.array(sizes, dtype=float)
    while len(margins):
        chosen = margins[0].copy()
        lacking = (margins & ~chosen).sum(axis=1)
        while True:
            fits = ~chosen & (counts * counts[chosen].prod() <= budget)
            gains = fits * margins[lacking == 1].sum(axis=0) / np.log1p(counts)
            if not gains.any():
                break
            chosen[gains.argmax()] = True
            lacking -= margins[:, gains.argmax()]
        groupings.append(tuple(np.flatnonzero(chosen).tolist()))
        margins = margins[lacking > 0]
    return sorted(groupings, key=lambda grouping: _cells(sizes, grouping))


def _homes(
    margins: tuple[Places, ...], groupings: list[Places], factors: int
) -> dict[Places, list[Places]]:
    """Few groupings that have all the margins between them. A tie goes to the first."""
    outside = ~_members(groupings, factors)
    is_within = _members(list(margins), factors).astype(float) @ outside.T == 0
    homes = {}
    while is_within.any():
        best = is_within.sum(axis=0).argmax()
        given = np.flatnonzero(is_within[:, best])
        homes[groupings[best]] = [margins[k] for k in given]
        is_within[given] = False
    return homes


def _members(sets: list[Places], factors: int) -> Mask:
    members = np.zeros((len(sets), factors), dtype=bool)
    for row, places in enumerate(sets):
        members[row, list(places)] = True
    return members


def _cells(sizes: tuple[int, ...], places: Places) -> int:
    return math.prod(sizes[place] for place in places)
