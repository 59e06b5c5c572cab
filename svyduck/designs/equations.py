"""Estimating equations, as a design needs them for a variance."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from svyduck.designs.batch import Batch, Scores
from svyduck.engines.session import Session
from svyduck.inference.arrays import Array
from svyduck.totals.vector import RowValues, product


class Equations(ABC):
    """Equations U(θ) = 0 in the weights. Given a matrix, each takes a row of it for a replicate."""

    @property
    def is_quadratic(self) -> bool:
        """Whether they are the slope of a quadratic in θ, so that one Newton step solves them."""
        return False

    @abstractmethod
    def scores(self, theta: Array) -> Scores:
        """The derivative of U in a row's weight, which for a plain total is the row's own term."""

    def scores_among(self, session: Session, rows: str, theta: Array) -> Scores:
        """The same, for equations in which a row's term depends on the other rows."""
        return self.scores(theta)

    def totals(self, batch: Batch, thetas: Array) -> Array:
        """U under each set of weights. Equations whose terms depend on the weights say how."""
        return batch.totals(self.scores(thetas))

    @abstractmethod
    def jacobians(self, batch: Batch, thetas: Array) -> Array:
        """Minus the derivative of U in θ, under each set of weights."""

    def totals_and_jacobians(self, batch: Batch, theta: Array) -> tuple[Array, Array]:
        """Some equations can sum both in one pass."""
        return self.totals(batch, theta), self.jacobians(batch, theta)


@dataclass(frozen=True)
class Patterns:
    """Rows whose terms depend on the `keys` alone, which have about `count` combinations."""

    rows: str
    keys: Sequence[str]
    count: int
    share: str = "1"
    """What each row's weight is to be multiplied by."""


class Root(Protocol):
    """An estimate, and the way from it to what is reported."""

    @property
    def theta(self) -> Array: ...

    @property
    def to_coefficients(self) -> Array: ...


@dataclass(frozen=True)
class Solution:
    """The root of some equations over `rows`, with what a design needs for its variance.

    Linearization is influence·Cov(Σ w·scores)·influence'. A replicate design solves them again.
    """

    theta: Array
    rows: str
    equations: Equations
    influence: Array
    to_coefficients: Array
    """From θ to what is reported, of which a replicate may determine only some."""
    patterns: Patterns | None = None
    """If given, a replicate's weights may be summed within them before it is solved."""


@dataclass(frozen=True)
class Linearization:
    """Some estimates whose error is `influence` times that of the weighted total of `scores`."""

    rows: str
    scores: Scores
    influence: Array

    def weighted_scores(self) -> RowValues:
        scores = self.scores.over(self.rows)
        unused = frozenset(np.flatnonzero(~self.influence.any(axis=0)).tolist())
        return replace(scores, multiplier=product("w", scores.multiplier), unused=unused)
