"""More of the population's true values. Nothing here uses svyduck."""

from functools import cache

import numpy as np
from population import LARGE, Population
from scipy import optimize, special, stats

KNOTS, CURVE_AT, CURVE_FROM = [0.7, 1.2, 2.2], 2.0, 1.0
TIME = 0.4


@cache
def _column(name: str) -> np.ndarray:
    return Population(LARGE)[name]


def _best(log_likelihood, start) -> np.ndarray:
    found = optimize.minimize(lambda b: -log_likelihood(b).mean(), start, jac="3-point", tol=1e-7)
    assert np.abs(found.jac).max() < 1e-5
    return found.x


@cache
def margin() -> float:
    """Of the logistic model, with everyone in group 4."""
    b = Population(LARGE).logit
    return special.expit(b[0] + b[1] * _column("x") + b[-1]).mean()


@cache
def curve() -> float:
    def basis(x):
        low, middle, high = (np.maximum(x - knot, 0) ** 3 for knot in KNOTS)
        bend = (low - high) / (KNOTS[2] - KNOTS[0]) - (middle - high) / (KNOTS[2] - KNOTS[1])
        return np.column_stack([np.ones(len(x)), x, bend])

    x, sign = basis(_column("x")), 2.0 * _column("sick") - 1
    b = _best(lambda b: special.log_expit(sign * (x @ b)), np.zeros(3))
    return np.diff(basis(np.array([CURVE_FROM, CURVE_AT])) @ b).item()


@cache
def multinomial() -> float:
    """The slope of the highest level against the lowest."""
    x, level = _column("x"), _column("level")

    def log_likelihood(b):
        etas = np.column_stack([0 * x, b[:3] + x[:, None] * b[3:]])
        return special.log_softmax(etas, axis=1)[np.arange(len(x)), level]

    return _best(log_likelihood, np.zeros(6))[-1]


@cache
def ordinal() -> float:
    x, level = _column("x"), _column("level")

    def log_likelihood(b):
        cuts = np.array([-np.inf, *(b[1] + np.cumsum([0, *np.exp(b[2:])])), np.inf])
        return np.log(
            special.expit(cuts[level + 1] - b[0] * x) - special.expit(cuts[level] - b[0] * x)
        )

    return _best(log_likelihood, np.zeros(4))[0]


@cache
def negative_binomial() -> tuple[float, float]:
    """The slope and θ."""
    x, visits = _column("x"), _column("visits")

    def log_likelihood(b):
        theta = np.exp(b[2])
        return stats.nbinom.logpmf(visits, theta, theta / (theta + np.exp(b[0] + b[1] * x)))

    b = _best(log_likelihood, np.zeros(3))
    return b[1], np.exp(b[2])


def _at_risk(values: np.ndarray) -> np.ndarray:
    """For each person, the total over those whose time is no earlier."""
    time = _column("time")
    order = np.argsort(time)
    return np.cumsum(values[order][::-1])[::-1][np.searchsorted(time[order], time)]


@cache
def cox() -> float:
    x, died = _column("x"), _column("died")
    [b] = _best(lambda b: died * (b * x - np.log(_at_risk(np.exp(b * x)))), [0.5])
    return b


@cache
def kaplan_meier() -> tuple[float, float]:
    """Survival to TIME, and the median."""
    time, died = _column("time"), _column("died")
    times, first, deaths = np.unique(time[died], return_index=True, return_counts=True)
    survival = np.cumprod(1 - deaths / _at_risk(np.ones(len(time)))[died][first])
    return survival[times <= TIME][-1], times[survival <= 0.5][0]


@cache
def incomes() -> dict[str, float]:
    y = np.sort(_column("income"))
    low, median, high = np.quantile(y, [0.2, 0.5, 0.8], method="inverted_cdf")
    return {
        "gini": 2 * (y * (np.arange(len(y)) + 0.5)).sum() / len(y) / y.sum() - 1,
        "s80s20": y[y > high].sum() / y[y <= low].sum(),
        "rate": (y < 0.6 * median).mean(),
    }
