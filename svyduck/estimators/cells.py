"""The cells of a table of any number of variables."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from svyduck.designs.base import Totals
from svyduck.errors import ExpressionError, listing
from svyduck.estimators.categories import Categories
from svyduck.estimators.descriptive.tally import Coded, Tally
from svyduck.estimators.no_rows import no_rows_with
from svyduck.inference.arrays import Integers
from svyduck.totals.vector import cell_count, in_a_cell

MAX_CELLS = 200_000


@dataclass(frozen=True)
class Table:
    """Every combination of the categories that have rows, the last variable varying fastest."""

    totals: Totals
    categories: list[Categories]
    entries: Integers
    """The place of each cell's total."""
    size: int
    """The place of the whole table's total."""
    count: int
    labels: pl.DataFrame

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(found.count for found in self.categories)


def tabulate_cells(tally: Tally, texts: list[str], names: list[str]) -> Table:
    coded = tally.coded(texts)
    _check_variables(coded)
    factors = tuple(one.factor for one in reversed(coded))
    cells, known = tally.totals(factors=factors), in_a_cell(factors)
    size, count = tally.totals("1", known)[0], tally.count(known)
    totals = tally.run()
    if not totals.n[:, count].any():
        raise no_rows_with(tally.dataset, texts)

    entries = np.array(cells).reshape([one.factor.size for one in coded])
    occupied = np.nonzero(totals.values[:, entries].any(axis=0))
    present = [np.unique(places) for places in occupied]
    categories = [one.categories.subset(p.tolist()) for one, p in zip(coded, present, strict=True)]
    codes = np.indices([len(places) for places in present]).reshape(len(coded), -1)
    labels = [
        found.values(tally.dataset.session)[code].alias(name)
        for found, code, name in zip(categories, codes, names, strict=True)
    ]
    return Table(
        totals, categories, entries[np.ix_(*present)].ravel(), size, count, pl.DataFrame(labels)
    )


def _check_variables(coded: list[Coded]) -> None:
    texts = listing(one.text for one in coded)
    if len({one.sql for one in coded}) < len(coded):
        raise ExpressionError(f"A table needs different variables, but {texts} repeat one.")
    if (cells := cell_count(tuple(one.factor for one in coded))) > MAX_CELLS:
        raise ExpressionError(
            f"The table of {texts} has {cells:,} cells, but the limit is {MAX_CELLS:,}. "
            "Group some categories."
        )
