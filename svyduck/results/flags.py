"""Agencies' rules for what is reliable enough to publish."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from svyduck.errors import SvyduckError, is_number
from svyduck.inference.arrays import Array
from svyduck.inference.intervals import clopper_pearson, effective_size, korn_graubard_size
from svyduck.results.columns import noted

_COMPLEMENT = "the complement, 1 minus this, is not reliable"


def check_nchs(proportions: bool, limits: object, min_n: object) -> None:
    for option, value in {"limits": limits, "min_n": min_n}.items():
        if value is not None:
            raise SvyduckError(f"{option}= applies to the rule 'statcan' only. Leave it out.")
    if not proportions:
        raise SvyduckError(
            "The rule 'nchs' is for proportions. Use it on proportion(), crosstab() or the mean "
            "of a condition such as 'y = 1', or use the rule 'statcan'."
        )


@np.errstate(divide="ignore", invalid="ignore")
def nchs(figures: pl.DataFrame, simple_variances: Array | None) -> pl.DataFrame:
    """The 2017 standard, which always judges by the 95% Korn-Graubard interval."""
    p, se, df, n = (figures[c].cast(pl.Float64).to_numpy() for c in ("estimate", "se", "df", "n"))
    size = effective_size(p, se, n, simple_variances)
    extreme = (p == 0) | (p == 1)
    # With no variance to be unsure of, NCHS makes no allowance for few degrees of freedom.
    trials = np.where(extreme, size, korn_graubard_size(size, df, n, 0.95))
    lower, upper = clopper_pearson(p, trials, 0.95)
    width = upper - lower

    def is_narrow(share: Array) -> np.ndarray:
        return np.asarray((width <= 0.05) | ((width < 0.30) & (width / share <= 1.30)))

    # A size that is 30 but for rounding must not fall short.
    presented = (np.minimum(size, n) >= 30 * (1 - 1e-12)) & is_narrow(p)
    poor_complement = presented & ~is_narrow(1 - p)
    doubtful = (df < 8) | extreme | poor_complement
    quality = np.where(presented, np.where(doubtful, "review", "ok"), "suppress")
    return noted(figures, poor_complement, _COMPLEMENT).with_columns(quality=pl.Series(quality))


@np.errstate(divide="ignore", invalid="ignore")
def statcan(
    figures: pl.DataFrame, limits: Sequence[float] | None, min_n: int | None
) -> pl.DataFrame:
    limits = (0.165, 0.333) if limits is None else limits
    is_pair = isinstance(limits, list | tuple) and len(limits) == 2 and all(map(is_number, limits))
    if not (is_pair and 0 < limits[0] <= limits[1]):
        raise SvyduckError(f"limits={limits!r} must be two rising numbers, such as (0.15, 0.35).")
    min_n = 30 if min_n is None else min_n
    if not (is_number(min_n) and min_n >= 0):
        raise SvyduckError(f"min_n={min_n!r} must be a number of rows, such as 10.")
    caution, unreliable = np.array(limits) / (100 if limits[0] > 1 else 1)
    variation = figures["se"].to_numpy() / np.abs(figures["estimate"].to_numpy())
    quality = np.where(variation <= caution, "A", np.where(variation <= unreliable, "E", "F"))
    quality[figures["n"].to_numpy() < min_n] = "F"
    return figures.with_columns(quality=pl.Series(quality))
