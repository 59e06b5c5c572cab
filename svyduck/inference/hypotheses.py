"""Wald and Rao-Scott tests, from small matrices."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, get_args

import numpy as np

from svyduck.errors import SvyduckError, check_choice
from svyduck.inference.arrays import Array, is_positive_definite, symmetric
from svyduck.inference.tails import exact_tail, f_tail, saddlepoint_tail

Tail = Literal["satterthwaite", "exact", "saddlepoint", "first-order", "conservative"]
ModelTest = Literal["lrt", "wald", "adjusted-wald"]
TableTest = Literal["pearson", "wald", "adjusted-wald"]
TAILS = get_args(Tail)
WALD_METHODS = ("wald", "adjusted-wald")


@dataclass(frozen=True)
class Outcome:
    """A test's figures, with the statistic on the F scale."""

    method: str
    statistic: float
    df: float
    denominator_df: float
    p_value: float
    design_effects: tuple[float, ...] = ()


class Evidence(NamedTuple):
    """Estimates that are zero under a hypothesis."""

    difference: Array
    covariance: Array


class Untestable(SvyduckError):
    """The data cannot test this hypothesis, though they may test others."""


def check_method(method: str, tail: str, rao_scott_method: str) -> None:
    check_choice("method", method, (rao_scott_method, *WALD_METHODS))
    check_choice("tail", tail, TAILS)
    if method in WALD_METHODS and tail != TAILS[0]:
        raise SvyduckError(
            f"tail={tail!r} applies to method={rao_scott_method!r} only. "
            "A Wald test uses the F distribution: leave tail out."
        )


def wald(
    difference: Array, covariance: Array, k: float, effects: Array | None = None, *, adjusted: bool
) -> Outcome:
    """W/p as F(p, k), or W(k-p+1)/(pk) as F(p, k-p+1), where W = d'V⁻¹d."""
    p = len(difference)
    require_df(k)
    # A variance that is only rounding error shows as a design effect near zero.
    vanishes = effects is not None and effects[-1] < 1e-12 * max(effects[0], 1)
    if vanishes or not is_positive_definite(covariance, 1e11) or (adjusted and k - p + 1 <= 0):
        raise Untestable(
            f"A Wald test of {p} restrictions is not possible: their covariance is singular or "
            f"rests on too few degrees of freedom ({k:g}). "
            "Test fewer at once, with none implied by the others, or use a Rao-Scott test."
        )
    statistic = float(difference @ np.linalg.solve(covariance, difference)) / p
    if adjusted and math.isfinite(k):
        statistic, k = statistic * (k - p + 1) / k, k - p + 1
    method = "adjusted Wald" if adjusted else "Wald"
    listed = () if effects is None else tuple(effects.tolist())
    return Outcome(method, statistic, p, k, f_tail(statistic, p, k), listed)


def pooled_wald(
    imputations: Sequence[Evidence], k: float, *, adjusted: bool, tail: str = TAILS[0]
) -> Outcome:
    """Li, Raghunathan and Rubin's (1991) D1, whose denominator df are no more than k."""
    if tail != TAILS[0]:
        raise SvyduckError(
            f"tail={tail!r} does not apply to pooled imputations, which use D1. Leave it out."
        )
    if len({len(each.difference) for each in imputations}) > 1:
        raise Untestable("The imputations have different categories. Merge the rarest.")
    differences = np.array([each.difference for each in imputations])
    m, p = differences.shape
    within = np.mean([each.covariance for each in imputations], axis=0)
    mean = differences.mean(axis=0)
    plain = wald(mean, within, k, adjusted=adjusted)
    gaps = differences - mean
    r = (1 + 1 / m) * float(np.trace(gaps @ np.linalg.solve(within, gaps.T))) / (m - 1) / p
    t, df = p * (m - 1), plain.denominator_df
    if r > 1e-100:
        own = 4 + (t - 4) * (1 + (1 - 2 / t) / r) ** 2
        df = min(df, own if t > 4 else t * (1 + 1 / p) * (1 + 1 / r) ** 2 / 2)
    statistic = plain.statistic / (1 + r)
    method = f"{plain.method}, pooled over {m} imputations (D1)"
    return Outcome(method, statistic, p, df, f_tail(statistic, p, df))


def design_effects(covariance: Array, simple_covariance: Array) -> Array:
    """Eigenvalues of V₀⁻¹V, largest first, where V₀ is the covariance under simple sampling."""
    root = np.linalg.cholesky(symmetric(simple_covariance))
    whitened = np.linalg.solve(root, np.linalg.solve(root, covariance).T)
    values = np.linalg.eigvalsh(symmetric(np.asarray(whitened, dtype=float)))
    return np.asarray(np.maximum(values[::-1], 0), dtype=float)


def rao_scott(name: str, chi_square: float, effects: Array, k: float, tail: str) -> Outcome:
    """Refers a statistic Λ, distributed as Σ λ χ²₁, to one of the tails."""
    require_df(k)
    total, p = float(effects.sum()), len(effects)
    if not total > 1e-12:
        raise Untestable(
            "There is nothing to test: the estimates have no sampling variance under this design."
        )
    chi_square = max(chi_square, 0.0)
    statistic, df = chi_square / total, float(p)
    if tail == "satterthwaite":
        df = total**2 / float(effects @ effects)
        k = k * df
        p_value = f_tail(statistic, df, k)
    elif tail == "exact":
        p_value = exact_tail(chi_square, effects, k)
    elif tail == "saddlepoint":
        p_value = saddlepoint_tail(chi_square, effects, k)
    else:
        k = math.inf
        divisor = total / p if tail == "first-order" else float(effects[0])
        p_value = f_tail(chi_square / divisor / p, p, k)
    method = f"Rao-Scott {name}, {tail} tail"
    return Outcome(method, statistic, df, k, p_value, tuple(effects.tolist()))


def require_df(k: float) -> None:
    if not k > 0:
        raise Untestable(
            "A test needs degrees of freedom. Widen the domain, or fix df= on the design."
        )
