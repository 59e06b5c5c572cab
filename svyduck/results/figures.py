"""Estimates and their variances as numbers, and the table that limits and tests make of them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from svyduck.designs.base import Summary
from svyduck.inference.arrays import Array, Integers, Mask
from svyduck.inference.intervals import Interval, proportion_limits
from svyduck.results.columns import beside, estimate_columns, noted, with_figures
from svyduck.results.context import Layout, Picture

Notes = NDArray[Any]
"""Text or None for each row."""
_OUTSIDE = "outside 0 to 1, because of negative weights"
_TOO_FEW = "too few rows for limits"
NO_LOGIT = "no logit limits at 0 or 1: use interval='korn-graubard'"
ON_LIMITS = (_OUTSIDE, _TOO_FEW, NO_LOGIT)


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
    kind: str
    layout: Layout
    labels: pl.DataFrame
    values: Array
    variances: Array
    df: Array
    n: Integers
    notes: Notes
    summary: Summary
    pooled_title: str | None = None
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
    captions: Sequence[str] = ()
    """Any to add to the design's."""
    picture: Picture | None = None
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
            table = with_share_limits(table, self.interval, confidence, self.simple_variances)
        if self.deff is not None:
            table = with_figures(table, deff=table["se"].to_numpy() ** 2 / self.deff.variances)
            reasons = pl.Series(self.deff.notes.tolist(), dtype=pl.String)
            table = table.with_columns(pl.col("note").fill_null(reasons))
        return beside(self.labels, with_figures(table, **self.more))


def with_share_limits(
    table: pl.DataFrame, interval: Interval, confidence: float, simple_variances: Array | None
) -> pl.DataFrame:
    p, se, df, n = (table[c].cast(pl.Float64).to_numpy() for c in ("estimate", "se", "df", "n"))
    se = se * (p * (1 - p) != 0)
    lower, upper = proportion_limits(interval, p, se, df, n, confidence, simple_variances)
    table = with_figures(table, se=se, lower=lower, upper=upper)
    table = noted(table, (p < 0) | (p > 1), _OUTSIDE)
    return noted(table, np.isnan(lower), NO_LOGIT if interval == "logit" else _TOO_FEW)
