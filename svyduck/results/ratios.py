"""From a table of logarithms to one of ratios."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from svyduck.inference.arrays import Array, Integers
from svyduck.results.columns import beside, labels_of, noted, with_figures
from svyduck.results.context import Context


@np.errstate(over="ignore", invalid="ignore")
def exponentiated(table: pl.DataFrame, nuisance: tuple[str, ...]) -> pl.DataFrame:
    """A flag or a design effect is not true of the ratios, so it is left out."""
    labels = labels_of(table)
    figures = table[:, labels.width :].drop("quality", "deff", strict=False)
    if nuisance:
        is_ratio = ~table["term"].is_in(nuisance)
        blanked = ("estimate", "se", "lower", "upper", "statistic", "p_value")
        figures = figures.with_columns(pl.when(is_ratio).then(name).alias(name) for name in blanked)
        figures = noted(figures, ~is_ratio.to_numpy(), "not a logarithm: see the fit's own table")
    columns = {name: np.exp(figures[name].to_numpy()) for name in ("estimate", "lower", "upper")}
    columns["se"] = columns["estimate"] * figures["se"].to_numpy()
    overflows = np.isinf(list(columns.values())).any(axis=0)
    finite = {name: np.where(np.isinf(values), np.nan, values) for name, values in columns.items()}
    reason = "too large for exp: rescale the variable"
    return beside(labels, noted(with_figures(figures, **finite), np.asarray(overflows), reason))


def context_of(logarithms: Context) -> Context:
    return replace(
        logarithms.retitled(logarithms.ratio_name or "Exponentials"),
        nulls=logarithms.nulls,
        is_exponentiated=True,
        picture=logarithms.picture,
        ratio_name=None,
        coefficients=logarithms.coefficients,
        groups=logarithms.group_count,
        scale_name=logarithms.ratio_name,
    )


@dataclass(frozen=True)
class Scaled:
    """The covariance of some estimates, each multiplied by its factor."""

    plain: Callable[[Integers, Array | None], Array]
    factors: Array

    def __call__(self, rows: Integers, weights: Array | None) -> Array:
        factors = self.factors[rows]
        if weights is None:
            return np.asarray(self.plain(rows, None) * factors * factors[:, None])
        return self.plain(rows, weights * factors)
