"""What both kinds of scan for grouped sums share: their numbered result, and how they can fail."""

from collections.abc import Iterable, Sequence
from itertools import accumulate

import numpy as np

from svyduck.inference.arrays import Array, Integers
from svyduck.totals.vector import Factors


class LacksCodes(Exception):
    """Some row may have been left out of a margin, for lack of another factor's code."""


def could_lose_rows(grouping: Factors, margins: Iterable[Factors]) -> bool:
    """Whether a row with no cell in the grouping could still have one in some of its margins."""
    return any(0 < len(margin) < len(grouping) for margin in margins)


def first_entries(lengths: Sequence[int]) -> list[int]:
    """Of parts that are numbered one after another."""
    return [0, *accumulate(lengths)][:-1]


def split_entries(table: dict[str, Array], starts: Sequence[int]) -> list[tuple[Integers, Array]]:
    """For each part of a table of (entry, total), its entries from 0 in order, and their totals."""
    order = np.argsort(table["entry"])
    entries, totals = table["entry"][order].astype(int), table["total"][order]
    ends = np.searchsorted(entries, starts[1:])
    parts = zip(starts, np.split(entries, ends), np.split(totals, ends), strict=True)
    return [(own - start, sums) for start, own, sums in parts]
