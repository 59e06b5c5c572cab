"""Link functions: the mean and its derivatives as SQL in the linear predictor `eta`."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from typing import Literal

import numpy as np
from scipy import special

from svyduck.engines.templates import Floor
from svyduck.expressions.quoting import double

LinkName = Literal[
    "identity", "log", "logit", "probit", "cloglog", "inverse", "inverse-square", "sqrt"
]
Steps = list[dict[str, str]]
"""Named expressions in layers. Each may use those of earlier layers."""


@dataclass(frozen=True)
class Link:
    """The way from the linear predictor to the mean, with its first two derivatives."""

    steps: Callable[[], Steps]
    """They end by defining `mu`."""
    slope: str
    curvature: str
    forward: Callable[[float], float]
    approximate: str
    """SQL for the link of {0}, good enough for a starting value."""
    mean_range: tuple[float, float] = (-math.inf, math.inf)
    has_units: bool = False
    """Whether eta changes scale with the response."""
    valid: str = "TRUE"
    binomial: dict[str, str] = field(default_factory=dict)
    """The binomial's terms, written so that they hold far into both tails."""


def _logistic_steps() -> Steps:
    return [
        # Short of overflow, one formula keeps the digits of both probabilities.
        Floor("capped", "eta", 700),
        {"odds": "exp(-capped)"},
        {"mu": "1 / (1 + odds)"},
        {"rest": "odds * mu"},
    ]


@cache
def mills_polynomial(variable: str) -> str:
    """(x + 4)·(1 - Φ(x))/φ(x) for x ≥ 0 as a polynomial in t = (x - 4)/(x + 4): there is no erf."""

    t = np.cos(np.pi * (np.arange(22) + 0.5) / 22)
    x = 4 * (1 + t) / (1 - t)
    scaled = (x + 4) * math.sqrt(math.pi / 2) * special.erfcx(x / math.sqrt(2))
    series = np.polynomial.chebyshev.chebfit(t, scaled, len(t) - 1)
    highest, *others = np.polynomial.chebyshev.cheb2poly(series)[::-1]
    sql = double(highest)
    for coefficient in others:
        sql = f"({double(coefficient)} + {variable} * {sql})"
    return sql


def _probit_steps() -> Steps:
    log_density = f"-eta * eta / 2 - {double(math.log(2 * math.pi) / 2)}"
    return [
        {"t": "(abs(eta) - 4) / (abs(eta) + 4)", "log_density": log_density},
        {"mills": f"{mills_polynomial('t')} / (abs(eta) + 4)", "density": "exp(log_density)"},
        {"tail": "density * mills"},
        {
            "mu": "CASE WHEN eta < 0 THEN tail ELSE 1 - tail END",
            "up": "CASE WHEN eta < 0 THEN 1 / mills ELSE density / (1 - tail) END",
            "down": "CASE WHEN eta < 0 THEN density / (1 - tail) ELSE 1 / mills END",
        },
    ]


def _cloglog_steps() -> Steps:
    return [
        {"hazard": "exp(greatest(least(eta, 600), -600))"},
        # 1 - exp(-hazard) would lose a small probability, and there is no expm1.
        {"half": "tanh(hazard / 2)", "rest": "exp(-hazard)"},
        {"mu": "2 * half / (1 + half)"},
        {"up": "hazard * rest / mu"},
    ]


def _power(mean: str) -> Callable[[], Steps]:
    return lambda: [{"mu": mean}]


_LOGIT = "ln({0} / (1 - {0}))"
_WRONG = "(CASE WHEN eta < 0 THEN y ELSE 1 - y END)"
_POSITIVE = (0.0, math.inf)

LINKS = {
    "identity": Link(_power("eta"), "1e0", "0e0", lambda mu: mu, "{0}", has_units=True),
    "log": Link(_power("exp(eta)"), "mu", "mu", math.log, "ln({0})", _POSITIVE),
    "logit": Link(
        _logistic_steps,
        slope="mu * rest",
        curvature="mu * rest * (rest - mu)",
        forward=lambda mu: math.log(mu / (1 - mu)),
        approximate=_LOGIT,
        mean_range=(0, 1),
        binomial={
            "score": "(y * odds - (1 - y)) * mu",
            "observed": "mu * rest",
            "expected": "mu * rest",
            "deviance": "2 * (ln(1 + odds) + capped - y * eta)",
        },
    ),
    "probit": Link(
        _probit_steps,
        slope="density",
        curvature="-eta * density",
        forward=lambda mu: float(special.ndtri(mu)),
        approximate=f"{_LOGIT} / 1.7e0",
        mean_range=(0, 1),
        binomial={
            "score": "y * up - (1 - y) * down",
            "observed": "y * up * (up + eta) + (1 - y) * down * (down - eta)",
            "expected": "up * down",
            "deviance": f"-2 * ({_WRONG} * (log_density + ln(mills))"
            f" + (1 - {_WRONG}) * ln(1 - tail))",
        },
    ),
    "cloglog": Link(
        _cloglog_steps,
        slope="hazard * rest",
        curvature="hazard * rest * (1 - hazard)",
        forward=lambda mu: math.log(-math.log1p(-mu)),
        approximate="ln(-ln(1 - {0}))",
        mean_range=(0, 1),
        binomial={
            "score": "y * up - (1 - y) * hazard",
            "observed": "y * up * (up + hazard - 1) + (1 - y) * hazard",
            "expected": "up * hazard",
            "deviance": "2 * ((1 - y) * hazard - y * ln(mu))",
        },
    ),
    "inverse": Link(
        _power("1 / eta"),
        "-mu * mu",
        "2 * mu * mu * mu",
        lambda mu: 1 / mu,
        "1 / {0}",
        has_units=True,
    ),
    "inverse-square": Link(
        _power("1 / sqrt(greatest(eta, 0))"),
        slope="-mu * mu * mu / 2",
        curvature="3 * mu * mu * mu * mu * mu / 4",
        forward=lambda mu: mu**-2,
        approximate="1 / ({0} * {0})",
        mean_range=_POSITIVE,
        has_units=True,
        valid="eta > 0",
    ),
    "sqrt": Link(
        _power("eta * eta"), "2 * eta", "2e0", math.sqrt, "sqrt({0})", _POSITIVE, True, "eta > 0"
    ),
}
