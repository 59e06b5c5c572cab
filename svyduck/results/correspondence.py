"""Correspondence analysis of a two-way table."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from svyduck.errors import SvyduckError
from svyduck.inference.arrays import Array
from svyduck.results import plots
from svyduck.results.formatted import Reportable


class Correspondence(Reportable):
    """Scores for the categories of two variables, with mean 0 and variance 1 in each dimension.

    Attributes:
        correlations: ρ, that of the two variables' scores in each dimension, largest first.
        shares: ρ²/Σρ², the share of the association that each dimension explains.
    """

    def __init__(self, cells: Array, a: pl.Series, b: pl.Series, captions: Sequence[str]) -> None:
        rows, columns = cells.sum(axis=1), cells.sum(axis=0)
        if min(rows.min(), columns.min()) <= 0:
            raise SvyduckError("A category has a share below zero. Use positive weights.")
        # Leaving out the direction of the margins keeps the scores centred even where ρ is 0.
        left, right = (np.linalg.svd(np.sqrt(p)[:, None])[0][:, 1:] for p in (rows, columns))
        scaled = left.T @ (cells / np.sqrt(np.outer(rows, columns))) @ right
        u, values, v = np.linalg.svd(scaled, full_matrices=False)
        masses = np.concatenate([rows, columns])
        scores = np.vstack([left @ u, right @ v.T]) / np.sqrt(masses)[:, None]
        scores *= np.where(scores[0] > 0, -1, 1)
        self.correlations: Array = np.where(values > 1e-12, values, 0)
        self.shares: Array = self.correlations**2 / ((self.correlations**2).sum() or np.nan)
        self._table = pl.DataFrame(
            {
                "variable": [a.name] * len(a) + [b.name] * len(b),
                "category": pl.concat([a.cast(pl.String), b.cast(pl.String)]),
                "share": masses,
                **{f"score{k}": column for k, column in enumerate(scores.T, 1)},
            }
        )
        self._captions = captions

    @property
    def table(self) -> pl.DataFrame:
        """A row for each category: its variable, its share of the table, and its scores."""
        return self._table.clone()

    def plot(self, *, dimension: int = 1, ax: Any = None) -> Any:
        """The windmill plot: the scores on two axes, and the lines y = ρx and x = ρy.

        >>> design.crosstab("race", "obese").correspondence().plot().get_xlabel()
        'race'
        """
        if dimension not in range(1, len(self.shares) + 1):
            raise SvyduckError(f"dimension={dimension!r} must be from 1 to {len(self.shares)}.")
        table = self._table.select("variable", "category", f"score{dimension}")
        rho, share = self.correlations[dimension - 1], self.shares[dimension - 1]
        return plots.windmill(ax, table, rho, share)

    def _view(self) -> tuple[Sequence[str], pl.DataFrame]:
        pairs = enumerate(zip(self.correlations, self.shares, strict=True), 1)
        lines = [f"Dimension {k}: ρ = {r:.4f}, {s:.1%} of the association" for k, (r, s) in pairs]
        return ["Correspondence analysis", *self._captions[1:], *lines], self._table
