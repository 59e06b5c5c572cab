"""Estimates of survival, whose limits are formed on the scale of ln(-ln S)."""

from typing import Self

import numpy as np
import polars as pl

from svyduck.inference.arrays import Array
from svyduck.inference.intervals import t_quantile
from svyduck.results.columns import beside, labels_of, noted, with_figures
from svyduck.results.context import Context
from svyduck.results.estimates import Covariance, Estimates, Imputations

_NO_LIMITS = "no limits where survival is 0 or 1"


@np.errstate(all="ignore")
def log_log_limits(survival: Array, se: Array, t: Array) -> tuple[Array, Array]:
    """S to the power exp(±t·se/(S·|ln S|))."""
    inside = np.where((survival > 0) & (survival < 1), survival, np.nan)
    factor = np.exp(t * se / (inside * -np.log(inside)))
    return inside**factor, inside ** (1 / factor)


def with_log_log_limits(table: pl.DataFrame, confidence: float) -> pl.DataFrame:
    labels = labels_of(table)
    figures = table[:, labels.width :]
    survival, se, df = (figures[name].to_numpy() for name in ("estimate", "se", "df"))
    lower, upper = log_log_limits(survival, se, t_quantile(df, confidence))
    figures = with_figures(figures, lower=lower, upper=upper)
    return beside(labels, noted(figures, np.isnan(lower) & ~np.isnan(se), _NO_LIMITS))


class Survivals(Estimates):
    """They keep their kind of limits when they are pooled."""

    def _as_pooled(
        self, table: pl.DataFrame, covariance: Covariance, context: Context, parts: Imputations
    ) -> Self:
        table = with_log_log_limits(table, context.confidence)
        return super()._as_pooled(table, covariance, context, parts)
