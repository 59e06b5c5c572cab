"""The cells of a table of any number of variables."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import polars as pl

from svyduck.analysis.categories import Categories
from svyduck.analysis.needs import Coded, Needs
from svyduck.analysis.no_rows import no_rows_with
from svyduck.analysis.reading import Reading
from svyduck.designs.base import Totals
from svyduck.errors import ExpressionError, listing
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
        return tuple(listed.count for listed in self.categories)


def ask_cells(needs: Needs, texts: list[str], names: list[str]) -> Callable[[Reading], Table]:
    """`names` are for the variables' columns in the labels."""
    return ask_cells_of(needs, needs.coded(texts), names)


def ask_cells_of(
    needs: Needs, variables: list[Coded], names: list[str]
) -> Callable[[Reading], Table]:
    _check_variables(variables)
    factors = tuple(variable.factor for variable in reversed(variables))
    cells, known = needs.totals(factors=factors), in_a_cell(factors)
    size, count = needs.totals("1", known)[0], needs.count(known)

    def answer(reading: Reading) -> Table:
        totals = reading.totals()
        if not totals.n[:, count].any():
            raise no_rows_with(reading.dataset, [variable.text for variable in variables])
        entries = np.array(cells).reshape([variable.factor.size for variable in variables])
        present = [np.unique(at) for at in np.nonzero(totals.values[:, entries].any(axis=0))]
        codes = np.indices([len(places) for places in present]).reshape(len(variables), -1)
        categories, labels = [], []
        for k, variable in enumerate(variables):
            categories.append(variable.categories.subset(present[k].tolist()))
            labels.append(categories[k].values(reading.session)[codes[k]].alias(names[k]))
        entries = entries[np.ix_(*present)].ravel()
        return Table(totals, categories, entries, size, count, pl.DataFrame(labels))

    return answer


def _check_variables(coded: list[Coded]) -> None:
    texts = listing(variable.text for variable in coded)
    if len({variable.sql for variable in coded}) < len(coded):
        raise ExpressionError(f"A table needs different variables, but {texts} repeat variable.")
    if (cells := cell_count(tuple(variable.factor for variable in coded))) > MAX_CELLS:
        raise ExpressionError(
            f"The table of {texts} has {cells:,} cells, but the limit is {MAX_CELLS:,}. "
            "Group some categories."
        )
