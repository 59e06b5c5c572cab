"""Log-linear models for a vector of proportions, including those whose fit has zeros."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from svyduck.inference.arrays import Array, Mask, independent_columns
from svyduck.inference.newton import Evaluation, Information, NoOptimum, minimize


@dataclass(frozen=True)
class Multinomial:
    """The deviance of p(θ) ∝ exp(x·θ + offset) for observed proportions."""

    x: Array
    observed: Array
    offset: Array
    is_quadratic: bool = False

    def evaluate(self, theta: Array, information: Information | None) -> Evaluation:
        logs = special.log_softmax(self.x @ theta + self.offset)
        fitted = np.exp(logs)
        matrix = covariance_under(self.x, fitted) if information else None
        score = self.x.T @ (self.observed - fitted)
        return Evaluation(-2 * float(self.observed @ logs), score, matrix)

    def movement(self, step: Array) -> float:
        return float(np.abs(self.x @ step).max())


@dataclass(frozen=True)
class MultinomialFit:
    """A log-linear model's estimate, on the cells where it is above zero."""

    support: Mask
    """The cells whose fitted proportion is above zero."""
    used: Mask
    """The columns that are independent there, and so have an entry in θ."""
    theta: Array
    fitted: Array
    deviance: float


def covariance_under(x: Array, p: Array) -> Array:
    """Of the columns of x, in a population with the cell proportions p."""
    centred = x - p @ x
    return centred.T @ (centred * p[:, None])


def independent_of_constant(x: Array) -> Mask:
    with_constant = np.column_stack([np.ones(len(x)), x])
    return independent_columns(with_constant, np.full(x.shape[1] + 1, 1e-8))[0][1:]


def fit_multinomial(x: Array, observed: Array, offset: Array | None = None) -> MultinomialFit:
    offset = np.zeros(len(x)) if offset is None else offset
    support = _support(x, observed > 0)
    used = independent_of_constant(x[support])
    model = Multinomial(x[np.ix_(support, used)], observed[support], offset[support])
    best = minimize(model, np.zeros(used.sum()), tolerance=1e-9)
    fitted = np.zeros(len(x))
    fitted[support] = special.softmax(model.x @ best.theta + model.offset)
    return MultinomialFit(support, used, best.theta, fitted, best.deviance)


def estimable(x: Array, support: Mask) -> Mask:
    """The coefficients that the supported cells determine. Others are infinite or arbitrary."""
    rows = x[support]
    values, vectors = np.linalg.eigh(covariance_under(rows, np.full(len(rows), 1 / len(rows))))
    return np.asarray(np.linalg.norm(vectors[:, values < 1e-11], axis=1) < 1e-5)


def _support(x: Array, occupied: Mask) -> Mask:
    """An empty cell is fitted as zero if some direction lowers it, raising no cell and leaving
    the occupied ones alone. A linear program finds all such cells at once."""
    if occupied.all() or estimable(x, occupied).all():
        return np.ones(len(x), dtype=bool)
    from scipy import optimize, sparse

    full = sparse.csr_array(np.column_stack([np.ones(len(x)), x]))
    empty, width = np.flatnonzero(~occupied), full.shape[1]
    drops = sparse.eye_array(len(x), format="csr")[:, empty]
    changes: Any = sparse.hstack([full, drops], format="csr")
    lowered = optimize.linprog(
        np.append(np.zeros(width), -np.ones(len(empty))),
        A_ub=changes[empty],
        b_ub=np.zeros(len(empty)),
        A_eq=changes[np.flatnonzero(occupied)],
        b_eq=np.zeros(len(x) - len(empty)),
        bounds=[(None, None)] * width + [(0, 1)] * len(empty),
    )
    if lowered.x is None:
        raise NoOptimum("slow", np.zeros(x.shape[1]))
    support = np.ones(len(x), dtype=bool)
    support[empty] = lowered.x[width:] < 0.5
    return support
