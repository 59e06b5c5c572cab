"""The columns of a table of estimates."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import polars as pl
from scipy import special

from svyduck.inference.arrays import Array, Integers, Mask
from svyduck.inference.intervals import t_quantile

NO_DF = "no degrees of freedom, so no standard error"

Adjustment = Literal["holm", "bonferroni", "none"]


@dataclass(frozen=True)
class Nulls:
    """The value that each row is tested against, and how the p-values allow for their number."""

    values: Array
    adjust: Adjustment = "none"

    def adjusted(self, p_values: Array) -> Array:
        tested = np.argsort(p_values)[: np.isfinite(p_values).sum()]
        adjusted = p_values.copy()
        if self.adjust == "bonferroni":
            adjusted *= len(tested)
        elif self.adjust == "holm":
            remaining = np.arange(len(tested), 0, -1)
            adjusted[tested] = np.maximum.accumulate(remaining * p_values[tested])
        return np.minimum(adjusted, 1)


def estimate_columns(
    estimate: Array,
    variance: Array,
    df: Array,
    n: Integers,
    confidence: float,
    notes: Sequence[str | None] | None = None,
    *,
    tested: bool = False,
    nulls: Nulls | None = None,
) -> pl.DataFrame:
    """The standard columns. NaN marks what cannot be estimated, and `tested` adds t tests."""
    se = np.sqrt(np.where((df > 0) & ~np.isnan(estimate) & (variance >= 0), variance, np.nan))
    margin = t_quantile(df, confidence) * se
    columns = {"estimate": estimate, "se": se, "lower": estimate - margin}
    columns |= {"upper": estimate + margin, "df": df}
    tests = {}
    if tested:
        nulls = nulls or Nulls(np.zeros(len(estimate)))
        statistic = (estimate - nulls.values) / np.where(se > 0, se, np.nan)
        p_value = 2 * special.stdtr(np.where(df > 0, df, np.nan), -np.abs(statistic))
        tests = {"statistic": statistic, "p_value": nulls.adjusted(p_value)}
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


def labels_as_text(table: pl.DataFrame) -> pl.DataFrame:
    trimmed = pl.selectors.float().cast(pl.String).str.strip_suffix(".0")
    return labels_of(table).with_columns(trimmed).cast(pl.String).fill_null("null")


def row_names(table: pl.DataFrame, *, with_variables: bool = False) -> list[str]:
    """Each row's labels, but for those that all rows share."""
    labels = labels_as_text(table)
    varying = [series for series in labels if series.n_unique() > 1] or labels.get_columns()[-1:]
    if with_variables:
        varying = [s if s.name == "term" else (f"{s.name} = " + s).alias(s.name) for s in varying]
    return [", ".join(row) for row in pl.DataFrame(varying).rows()]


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


def crossed(outer: pl.DataFrame | None, inner: pl.DataFrame | pl.Series | None) -> pl.DataFrame:
    """Every row of `inner` within each of `outer`. Either may be lacking."""
    inner = inner.to_frame() if isinstance(inner, pl.Series) else inner
    if outer is None or not outer.width:
        return pl.DataFrame() if inner is None else inner
    if inner is None or not inner.width:
        return outer
    places = np.arange(len(outer) * len(inner))
    return beside(outer[places // len(inner)], inner[places % len(inner)])
