"""Tests on the estimated proportions of a table (Rao and Scott 1981, 1984; Nathan 1981)."""

import numpy as np

from svyduck.errors import SvyduckError
from svyduck.inference.arrays import Array, is_positive_definite
from svyduck.inference.hypotheses import (
    Evidence,
    Outcome,
    design_effects,
    rao_scott,
    require_df,
    wald,
)

# The design effects are eigenvalues, which take time in the cube of this and memory in its square.
MAX_RESTRICTIONS = 6_400


def check_size(restrictions: int) -> None:
    if restrictions > MAX_RESTRICTIONS:
        raise SvyduckError(
            f"This test has {restrictions:,} degrees of freedom, but the limit is "
            f"{MAX_RESTRICTIONS:,}. Group some categories."
        )


def goodness_of_fit(
    p: Array, covariance: Array, shares: Array, n: int, k: float, method: str, tail: str
) -> Outcome:
    require_df(k)
    # The proportions sum to 1, so the last says nothing more.
    free, covariance = shares[:-1], covariance[:-1, :-1]
    effects = design_effects(covariance, (np.diag(free) - np.outer(free, free)) / n)
    if method == "pearson":
        return rao_scott("Pearson", _pearson(p, shares, n), effects, k, tail)
    return wald(p[:-1] - free, covariance, k, effects, adjusted=method == "adjusted-wald")


def pearson_independence(p: Array, covariance: Array, n: int, k: float, tail: str) -> Outcome:
    """`p` is the table, and the design effects are those of its log odds ratios."""
    expected = np.outer(p.sum(axis=1), p.sum(axis=0)).ravel()
    odds_ratios = np.kron(*(_differences(size) for size in p.shape))
    # As in R and Stata, an empty cell carries no information. If that leaves an odds ratio with
    # none at all, the proportions expected under independence are used.
    for cells in (p.ravel(), expected):
        slopes = odds_ratios * np.divide(1, cells, out=np.zeros_like(cells), where=cells > 0)
        simple = slopes @ odds_ratios.T / n
        if is_positive_definite(simple, 1e12):
            break
    effects = design_effects(slopes @ covariance @ slopes.T, simple)
    return rao_scott("Pearson", _pearson(p.ravel(), expected, n), effects, k, tail)


def excess_over_independence(totals: Array, covariance: Array) -> Evidence:
    """The differences between the cells' totals and those expected under independence."""
    rows, columns = totals.sum(axis=1) / totals.sum(), totals.sum(axis=0) / totals.sum()
    excess = totals - totals.sum() * np.outer(rows, columns)
    slopes = np.kron(*((np.eye(len(share)) - share[:, None])[:-1] for share in (rows, columns)))
    return Evidence(excess[:-1, :-1].ravel(), slopes @ covariance @ slopes.T)


def _pearson(p: Array, expected: Array, n: int) -> float:
    return n * float(((p - expected) ** 2 / expected).sum())


def _differences(size: int) -> Array:
    return np.diff(np.eye(size), axis=0)
