"""Confidence limits."""

from typing import Literal, get_args

import numpy as np
from scipy import special

from svyduck.inference.arrays import Array

Interval = Literal["logit", "wald", "wilson", "korn-graubard"]
INTERVALS = get_args(Interval)


def t_quantile(df: Array, confidence: float) -> Array:
    distinct, places = np.unique(df, return_inverse=True)
    usable = np.where(distinct > 0, distinct, np.nan)
    return np.asarray(-special.stdtrit(usable, (1 - confidence) / 2)[places])


@np.errstate(divide="ignore", invalid="ignore")
def effective_size(p: Array, se: Array, n: Array, simple_variances: Array | None = None) -> Array:
    """n over the design effect, which is p(1 - p)/variance unless p is standardized.

    It is n where a simple random sample would show no variance, as when p is 0 or 1.
    """
    spread = p * (1 - p) if simple_variances is None else n * simple_variances
    return np.where((spread == 0) & ~np.isnan(se), n, spread / se**2)


def korn_graubard_size(size: Array, df: Array, n: Array, confidence: float) -> Array:
    """An effective size, made smaller for few degrees of freedom."""
    ratio = t_quantile(n - 1, confidence) / t_quantile(df, confidence)
    return np.asarray(np.minimum(size * ratio**2, n))


def clopper_pearson(p: Array, trials: Array, confidence: float) -> tuple[Array, Array]:
    tail, events, others = (1 - confidence) / 2, trials * p, trials * (1 - p)
    lower = np.where(events == 0, 0, special.betaincinv(events, others + 1, tail))
    upper = np.where(others == 0, 1, special.betaincinv(events + 1, others, 1 - tail))
    return lower, upper


@np.errstate(divide="ignore", invalid="ignore")
def proportion_limits(
    interval: Interval,
    p: Array,
    se: Array,
    df: Array,
    n: Array,
    confidence: float,
    simple_variances: Array | None = None,
) -> tuple[Array, Array]:
    """Only Wald's exist for a share below 0 or above 1, which negative weights can give."""
    t = t_quantile(df, confidence)
    if interval == "wald":
        return p - t * se, p + t * se
    p = np.where((p >= 0) & (p <= 1), p, np.nan)
    if interval == "logit":
        margin = t * se / (p * (1 - p))
        return special.expit(special.logit(p) - margin), special.expit(special.logit(p) + margin)
    if interval == "korn-graubard":
        size = korn_graubard_size(effective_size(p, se, n, simple_variances), df, n, confidence)
        return clopper_pearson(p, size, confidence)
    pull = t**2 / effective_size(p, se, n)
    centre, margin = p + pull / 2, np.sqrt(pull * p * (1 - p) + pull**2 / 4)
    lower, upper = (centre - margin) / (1 + pull), (centre + margin) / (1 + pull)
    known = ~np.isnan(pull)
    return np.where(known & (p == 0), 0, lower), np.where(known & (p == 1), 1, upper)
