"""Rubin's rules, for estimates from several imputations or plausible values."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from svyduck.engines.log import Log
from svyduck.errors import SvyduckError
from svyduck.inference.arrays import Array, Integers
from svyduck.results.columns import estimate_columns, labels_of, noted
from svyduck.results.estimates import Covariance, Estimates, combine


def pool(results: Sequence[Estimates]) -> Estimates:
    """Combine m results by Rubin's rules: the mean estimate, with variance T = Ū + (1 + 1/m)·B.

    Ū is the mean of the variances and B the variance of the estimates. The df are Rubin's,
    (m - 1)·(T/(T - Ū))², but never more than those of the results themselves.
    Rows must match, except that their terms may be named differently.

    >>> import svyduck as sd
    >>> sd.pool([design.mean(f"bmi + {k} / 10") for k in range(3)]).table["df"].round(1).to_list()
    [6.1]
    """
    results = list(results) if isinstance(results, Sequence) else []
    if len(results) < 2 or not all(isinstance(result, Estimates) for result in results):
        raise SvyduckError("pool takes a list of two or more results, one for each imputation.")
    tables, m = [result.table for result in results], len(results)
    labels = _labels(tables)
    estimates, errors, dfs, ns = (
        np.array([table[name].to_numpy() for table in tables])
        for name in ("estimate", "se", "df", "n")
    )
    between = (1 + 1 / m) * estimates.var(axis=0, ddof=1)
    total = (errors**2).mean(axis=0) + between
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        df = np.fmin((m - 1) * (total / between) ** 2, dfs.min(axis=0))
    context = results[0]._context
    notes = pl.DataFrame([table["note"].alias(str(k)) for k, table in enumerate(tables)])
    figures = estimate_columns(
        estimates.mean(axis=0),
        total,
        df,
        ns.min(axis=0),
        context.confidence,
        notes.select(pl.coalesce(pl.all())).to_series().to_list(),
        tested="p_value" in tables[0].columns[len(labels.columns) :],
    )
    figures = noted(figures, np.isnan(total), "not estimated in every result")
    log = sum((result._context.log for result in results), Log())
    pooled = context.retitled(f"{m} results pooled by Rubin's rules", log)
    whole_df = min([context.df, *df[~np.isnan(total)].tolist()])
    spread = _Pooled([result._covariance for result in results], estimates)
    context = replace(pooled, df=whole_df, proportions=context.proportions)
    simple = [result._context.simple_variances for result in results]
    if all(variances is not None for variances in simple):
        context = replace(context, simple_variances=np.mean(np.array(simple), axis=0))
    return Estimates(pl.DataFrame([*labels, *figures]), spread, context)


def _labels(tables: list[pl.DataFrame]) -> pl.DataFrame:
    labels = [labels_of(table) for table in tables]
    first = labels[0]
    for other in labels[1:]:
        same = other.shape == first.shape and other.columns == first.columns
        if same and "term" in first.columns:
            # A term that both have must be in the same row.
            moved = (other["term"] != first["term"]) & other["term"].is_in(first["term"].to_list())
            same = not moved.any()
        if not (same and other.drop("term", strict=False).equals(first.drop("term", strict=False))):
            raise SvyduckError(
                "The results to pool have different rows. Use the same groups, categories and "
                "terms, in the same order, for each."
            )
    if "term" not in first.columns:
        return first
    names = [
        ", ".join(dict.fromkeys(row))
        for row in zip(*(labelled["term"] for labelled in labels), strict=True)
    ]
    return first.with_columns(pl.Series("term", names))


@dataclass(frozen=True)
class _Pooled:
    """The covariance within the imputations, and that between them."""

    within: list[Covariance]
    estimates: Array

    def __call__(self, rows: Integers, weights: Array | None) -> Array:
        m, gaps = len(self.within), self.estimates[:, rows] - self.estimates[:, rows].mean(axis=0)
        between = combine(gaps.T @ gaps, weights) * (1 + 1 / m) / (m - 1)
        return np.asarray(
            between + np.mean([covariance(rows, weights) for covariance in self.within], axis=0)
        )
