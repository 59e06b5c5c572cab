"""Dense fits of the other outcomes, from their log-likelihoods alone."""

import dense
import numpy as np
from scipy import special

CDFS = {
    "logit": lambda v: 1 / (1 + np.exp(-v)),
    "probit": lambda v: special.erfc(-v / 2**0.5) / 2,
    "cloglog": lambda v: -np.expm1(-np.exp(v)),
}


def multinomial_shares(x, theta):
    odds = np.exp(np.column_stack([np.zeros(len(x)), x @ theta.reshape(-1, x.shape[1]).T]))
    return odds / odds.sum(axis=1, keepdims=True)


def ordinal_shares(x, theta, link="logit"):
    below = CDFS[link](theta[x.shape[1] :] - (x @ theta[: x.shape[1]])[:, None])
    return np.diff(np.column_stack([np.zeros(len(x)), below, np.ones(len(x))]))


def of_shares(shares, y):
    return lambda theta: np.log(shares(theta)[np.arange(len(y)), y])


def negative_binomial(x, y):
    def each_row(theta):
        mu, size = np.exp(x @ theta[:-1]), theta[-1]
        rising = special.loggamma(y + size) - special.loggamma(size)
        return rising + size * np.log(size) + y * np.log(mu) - (y + size) * np.log(size + mu)

    return each_row


def scores(each_row, theta):
    return np.array([each_row(theta + 1e-20j * step).imag * 1e20 for step in np.eye(len(theta))]).T


def information(each_row, w, theta):
    gaps = [
        scores(each_row, theta - h) - scores(each_row, theta + h) for h in 1e-5 * np.eye(len(theta))
    ]
    return np.array([w @ gap for gap in gaps]) / 2e-5


def maximize(each_row, w, start):
    return dense.newton(lambda theta: w @ scores(each_row, theta), start)


def on_design(case, each_row, start):
    """The estimate as a function of the base weights, which carries a complex step through."""
    w0 = case.final(case.w)
    best = maximize(each_row, w0, start)
    influence = np.linalg.solve(information(each_row, w0, best), scores(each_row, best).T)

    def estimate(w):
        w = case.final(w)
        return best + 1j * influence @ w.imag if np.iscomplexobj(w) else maximize(each_row, w, best)

    return estimate
