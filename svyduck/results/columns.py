"""The columns of a table of estimates."""

from collections.abc import Sequence

import numpy as np
import polars as pl
from scipy import special

from svyduck.inference.arrays import Array, Integers, Mask
from svyduck.inference.intervals import t_quantile

NO_DF = "no degrees of freedom, so no standard error"


def estimate_columns(
    estimate: Array,
    variance: Array,
    df: Array,
    n: Integers,
    confidence: float,
    notes: Sequence[str | None] | None = None,
    *,
    tested: bool = False,
) -> pl.DataFrame:
    """The standard columns. NaN marks what cannot be estimated, and `tested` adds t tests of 0."""
    se = np.sqrt(np.where((df > 0) & ~np.isnan(estimate) & (variance >= 0), variance, np.nan))
    margin = t_quantile(df, confidence) * se
    columns = {"estimate": estimate, "se": se, "lower": estimate - margin}
    columns |= {"upper": estimate + margin, "df": df}
    tests = {}
    if tested:
        statistic = estimate / np.where(se > 0, se, np.nan)
        p_value = 2 * special.stdtr(np.where(df > 0, df, np.nan), -np.abs(statistic))
        tests = {"statistic": statistic, "p_value": p_value}
    table = pl.DataFrame({**columns, "n": n, **tests}, nan_to_null=True)
    note = pl.lit(None, pl.String) if notes is None else pl.Series(notes, dtype=pl.String)
    table = noted(table.with_columns(note=note), (df <= 0) & ~np.isnan(estimate), NO_DF)
    table = noted(table, variance < 0, "the variance estimate is negative")
    return noted(table, tested & (se == 0), "no variance, so no test")


def noted(table: pl.DataFrame, rows: Mask, reason: str) -> pl.DataFrame:
    """Gives the reason in those of the rows that have none yet."""
    if not rows.any():
        return table
    reasons = pl.when(pl.Series(rows)).then(pl.lit(reason))
    return table.with_columns(pl.col("note").fill_null(reasons))


def with_figures(table: pl.DataFrame, **figures: Array | Integers) -> pl.DataFrame:
    """Adds or replaces columns, with NaN as null and the note still last."""
    table = table.with_columns(pl.Series(k, v, nan_to_null=True) for k, v in figures.items())
    return table.select(pl.exclude("note"), "note")


def labels_of(table: pl.DataFrame) -> pl.DataFrame:
    """The columns that say what each row estimates."""
    return table[:, : table.columns.index("estimate")]


def beside(labels: pl.DataFrame, others: pl.DataFrame) -> pl.DataFrame:
    """Joins two frames side by side. A label named like a later column gets the prefix by_."""
    taken, renamed = {*others.columns, *labels.columns}, []
    for series in labels:
        name = series.name
        while name in others.columns or (name != series.name and name in taken):
            name = f"by_{name}"
        taken.add(name)
        renamed.append(series.alias(name))
    return pl.DataFrame([*renamed, *others])
