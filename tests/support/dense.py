"""The textbook calculations on dense arrays, which the SQL must agree with."""

from dataclasses import dataclass

import numpy as np
from scipy import optimize, special, stats


@dataclass
class Level:
    """One stage: each row's stratum, unit, and population count of units (inf if unknown)."""

    strata: np.ndarray
    units: np.ndarray
    population: np.ndarray


def total_covariance(values, levels, lonely="error"):
    """Of the column totals of `values`, which are already weighted."""
    level, size = levels[0], values.shape[1]
    groups = [np.flatnonzero(level.strata == h) for h in np.unique(level.strata)]
    all_units = sum(len(np.unique(level.units[rows])) for rows in groups)
    own, later, alone = np.zeros((size, size)), np.zeros((size, size)), 0
    for rows in groups:
        members = [rows[level.units[rows] == unit] for unit in np.unique(level.units[rows])]
        totals = np.array([values[member].sum(axis=0) for member in members])
        n = len(members)
        fraction = n / level.population[rows[0]]
        if n > 1:
            centred = totals - totals.mean(axis=0)
            own += (1 - fraction) * n / (n - 1) * centred.T @ centred
        elif fraction < 1:
            assert lonely != "error"
            alone += 1
            if lonely == "adjust":
                centred = totals - values.sum(axis=0) / all_units
                own += (1 - fraction) * centred.T @ centred
        for member in members if levels[1:] and fraction > 0 else []:
            inner = [Level(*(a[member] for a in vars(one).values())) for one in levels[1:]]
            later += fraction * total_covariance(values[member], inner, lonely)
    if lonely == "average" and alone < len(groups):
        own *= len(groups) / (len(groups) - alone)
    return own + later


def degrees_of_freedom(level, used):
    pairs = set(zip(level.strata[used], level.units[used], strict=True))
    return len(pairs) - len(set(level.strata[used]))


MEANS = {
    "identity": (lambda e: e, np.ones_like),
    "log": (np.exp, np.exp),
    "logit": (special.expit, stats.logistic.pdf),
    "probit": (stats.norm.cdf, stats.norm.pdf),
    "cloglog": (lambda e: -np.expm1(-np.exp(e)), lambda e: np.exp(e - np.exp(e))),
    "inverse": (lambda e: 1 / e, lambda e: -(e**-2)),
    "inverse-square": (lambda e: e**-0.5, lambda e: -0.5 * e**-1.5),
    "sqrt": (np.square, lambda e: 2 * e),
}
VARIANCES = {
    "gaussian": np.ones_like,
    "binomial": lambda m: m * (1 - m),
    "poisson": lambda m: m,
    "gamma": np.square,
    "inverse-gaussian": lambda m: m**3,
}
DEVIANCES = {
    "gaussian": lambda y, m: (y - m) ** 2,
    "binomial": lambda y, m: -2 * (special.xlogy(y, m) + special.xlogy(1 - y, 1 - m)),
    "poisson": lambda y, m: 2 * (special.xlogy(y, y / m) - y + m),
    "gamma": lambda y, m: 2 * ((y - m) / m - np.log(y / m)),
    "inverse-gaussian": lambda y, m: (y - m) ** 2 / (y * m**2),
}
LINK_OF_MEAN = {
    "identity": lambda m: m,
    "log": np.log,
    "logit": special.logit,
    "probit": stats.norm.ppf,
    "cloglog": lambda m: np.log(-np.log(1 - m)),
    "inverse": lambda m: 1 / m,
    "inverse-square": lambda m: m**-2,
    "sqrt": np.sqrt,
}


class Glm:
    """Fisher scoring by least squares. The observed information is a finite difference."""

    def __init__(self, x, y, w, family="gaussian", link="identity", offset=0.0):
        mean, slope = MEANS[link]
        variance = VARIANCES[family]

        def score(eta):
            return (y - mean(eta)) * slope(eta) / variance(mean(eta))

        eta = np.full(len(y), LINK_OF_MEAN[link](np.average(y, weights=w)))
        for _ in range(200):
            root = np.sqrt(w * slope(eta) ** 2 / variance(mean(eta)))
            working = eta - offset + (y - mean(eta)) / slope(eta)
            self.beta = np.linalg.lstsq(x * root[:, None], working * root, rcond=None)[0]
            proposed = x @ self.beta + offset
            if np.abs(proposed - eta).max() <= 1e-13 * np.abs(eta).max():
                break
            eta = np.maximum(proposed, eta / 2) if link == "inverse-square" else proposed
        h = 1e-5 * np.abs(eta).mean()
        observed = (score(eta - h) - score(eta + h)) / (2 * h)
        self.information = {
            "observed": x.T @ (x * (w * observed)[:, None]),
            "expected": x.T @ (x * (root**2)[:, None]),
        }
        self.scores = x * (w * score(eta))[:, None]
        self.deviance = w @ DEVIANCES[family](y, mean(eta))

    def covariance(self, levels, lonely="error", information="observed"):
        bread = np.linalg.inv(self.information[information])
        return bread @ total_covariance(self.scores, levels, lonely) @ bread


def matrix(frame, *terms):
    """An intercept, then each numeric column, or each text column's dummies but the first."""
    columns = [np.ones(len(frame))]
    for term in terms:
        values = frame[term].to_numpy()
        is_text = values.dtype == object
        columns += [values == v for v in np.unique(values)[1:]] if is_text else [values]
    return np.column_stack(columns).astype(float)


def linearized(statistic, w):
    """A function of the weights, and w times its derivative in each, by the complex step."""
    steps = w + 1e-20j * np.diag(w)
    return np.atleast_1d(statistic(w)), np.array(
        [np.atleast_1d(statistic(s)).imag for s in steps]
    ) * 1e20


def average(y, w, rows=True):
    return (y * w * rows).sum() / (w * rows).sum()


def quantile(y, w, q, rule="step"):
    if not 0 <= q <= 1:
        return np.nan
    values, places = np.unique(y, return_inverse=True)
    shares = np.cumsum(np.bincount(places, w)) / w.sum()
    first = np.argmax(shares >= q - 1e-12)  # negative weights may take F past q more than once
    if rule == "linear":
        around = slice(max(first - 1, 0), first + 1)
        return np.interp(q, shares[around], values[around])
    return values[first]


# Weighting steps give the weight of one copy of each row, where the sample has t copies of it.


def indicators(values):
    return (values[:, None] == np.unique(values)) * 1.0


def nonresponse(w, t, responded, classes):
    x = indicators(classes)
    return w * responded * (x @ (x.T @ (w * t) / (x.T @ (w * t * responded))))


def calibrated(w, t, x, totals, factor=lambda u: 1 + u, c=1.0):
    eta = np.zeros(len(w))
    for _ in range(100):
        slope = factor(eta.real + 1e-20j).imag * 1e20
        hessian = x.T @ (x * ((w * t).real * slope / c)[:, None])
        step = x @ np.linalg.solve(hessian, totals - x.T @ (w * t * factor(eta))) / c
        eta = eta + step
        if np.abs(step).max() < 1e-12:
            return w * factor(eta)
    raise AssertionError("The dense calibration did not converge.")


def trimmed(w, t, lower, upper):
    def clipped(k):
        return np.clip(k * w.real, lower, upper) * (w != 0)

    k = optimize.brentq(lambda k: t.real @ (clipped(k) - w.real), 0, 1e6, xtol=1e-14)
    free = clipped(k) == k * w.real
    if free[w != 0].any():
        k = t @ (w - clipped(k) * ~free) / (t @ (w * free))
    return np.where(free, k * w, clipped(k.real))


def newton(equations, theta):
    """A root that carries a complex step in the weights through."""
    theta = np.array(theta, dtype=float)
    for _ in range(25):
        steps = 1e-6 * np.eye(len(theta))
        slopes = np.array(
            [(equations(theta.real + h) - equations(theta.real - h)).real / 2e-6 for h in steps]
        ).T
        step = np.linalg.solve(slopes, equations(theta))
        theta = theta - step
        if np.abs(step.real).max() < 1e-9:
            break
    return theta
