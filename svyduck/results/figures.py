"""Estimates and their variances as numbers, and the table that limits and tests make of them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from svyduck.designs.base import Summary
from svyduck.inference.arrays import Array, Integers, Mask
from svyduck.inference.intervals import Interval, proportion_limits
from svyduck.results.columns import beside, estimate_columns, noted, with_figures

Notes = NDArray[Any]
"""Text or None for each row."""


def with_note(notes: Notes, rows: Mask, reason: str) -> Notes:
    """Gives the reason in those of the rows that have none yet."""
    notes = notes.copy()
    notes[rows & ~notes.astype(bool)] = reason
    return notes


def no_notes(count: int) -> Notes:
    return np.full(count, None, dtype=object)


@dataclass(frozen=True)
class SimpleSample:
    """The variances that a design effect is measured against, and why any is NaN."""

    variances: Array
    notes: Notes


@dataclass(frozen=True)
class Figures:
    """Each array has an entry for each row of `labels`. NaN marks what cannot be estimated."""

    title: str
    labels: pl.DataFrame
    values: Array
    variances: Array
    df: Array
    n: Integers
    notes: Notes
    summary: Summary
    note: str | None = None
    """What the design says of all the variances."""
    covariance: Array | None = None
    are_shares: bool = False
    tested: bool = False
    interval: Interval | None = None
    """For shares whose limits are formed in this way."""
    from_data: Mapping[str, Array] = field(default_factory=dict)
    """Limits that had to be found in the data, and the standard error that they imply."""
    simple_variances: Array | None = None
    """For standardized shares: those that simple random samples of the classes would give."""
    deff: SimpleSample | None = None
    more: Mapping[str, Integers] = field(default_factory=dict)
    """Counts to be shown after the other columns."""

    def table(self, confidence: float) -> pl.DataFrame:
        table = estimate_columns(
            self.values,
            self.variances,
            self.df,
            self.n,
            confidence,
            self.notes.tolist(),
            tested=self.tested,
        )
        table = with_figures(table, **self.from_data)
        if self.interval is not None:
            table = self._with_share_limits(table, self.interval, confidence)
        if self.deff is not None:
            table = with_figures(table, deff=table["se"].to_numpy() ** 2 / self.deff.variances)
            reasons = pl.Series(self.deff.notes.tolist(), dtype=pl.String)
            table = table.with_columns(pl.col("note").fill_null(reasons))
        return beside(self.labels, with_figures(table, **self.more))

    def _with_share_limits(
        self, table: pl.DataFrame, interval: Interval, confidence: float
    ) -> pl.DataFrame:
        p, n = self.values, self.n.astype(float)
        se = table["se"].to_numpy() * (p * (1 - p) != 0)
        lower, upper = proportion_limits(
            interval, p, se, self.df, n, confidence, self.simple_variances
        )
        table = with_figures(table, se=se, lower=lower, upper=upper)
        table = noted(table, (p < 0) | (p > 1), "outside 0 to 1, because of negative weights")
        reason = "too few rows for limits"
        if interval == "logit":
            reason = "no logit limits at 0 or 1: use interval='korn-graubard'"
        return noted(table, np.isnan(lower), reason)
