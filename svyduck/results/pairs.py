"""The differences between all pairs of a table's rows."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import polars as pl

from svyduck.errors import SvyduckError
from svyduck.inference.arrays import Array, Integers
from svyduck.results.columns import row_names

MAX_ROWS = 1_000


@dataclass(frozen=True)
class Pairs:
    """Each is the row `later` less the row `earlier`. Called, it gives their covariance."""

    names: list[str]
    values: Array
    variances: Array
    notes: list[str | None]
    earlier: Integers
    later: Integers
    of_rows: Array

    @classmethod
    def of(cls, table: pl.DataFrame, covariance: Callable[[], Array], rounding: float) -> "Pairs":
        if not 2 <= len(table) <= MAX_ROWS:
            raise SvyduckError(
                f"pairwise compares from 2 to {MAX_ROWS:,} rows, but this table has "
                f"{len(table):,}. Choose the groups with by= and .where(...), or use contrast()."
            )
        earlier, later = np.triu_indices(len(table), 1)
        labels, estimate, matrix = row_names(table), table["estimate"].to_numpy(), covariance()
        labels = [f"({label})" if " - " in label else label for label in labels]
        both = matrix[later, later] + matrix[earlier, earlier]
        variances = both - 2 * matrix[later, earlier]
        variances[np.abs(variances) <= max(rounding, 1e-15) * both] = 0
        notes = table["note"].to_list()
        pairs = list(zip(later.tolist(), earlier.tolist(), strict=True))
        return cls(
            [f"{labels[j]} - {labels[i]}" for j, i in pairs],
            estimate[later] - estimate[earlier],
            variances,
            [next((f"{labels[k]}: {notes[k]}" for k in pair if notes[k]), None) for pair in pairs],
            earlier,
            later,
            np.nan_to_num(matrix),
        )

    def __call__(self, rows: Integers, weights: Array | None) -> Array:
        identity = np.eye(len(self.of_rows))
        slopes = identity[self.later[rows]] - identity[self.earlier[rows]]
        slopes = slopes if weights is None else weights @ slopes
        return np.asarray(slopes @ self.of_rows @ slopes.T)
