"""Estimating equations, as a design needs them for a variance."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from svyduck.engines.session import Session
from svyduck.engines.templates import layered
from svyduck.expressions.quoting import double
from svyduck.inference.arrays import Array
from svyduck.totals.products import Moments, moments
from svyduck.totals.vector import REPLICATE, Factor, RowValues, RowVector, product


@dataclass(frozen=True)
class Scores:
    """A row's terms in some equations: `multiplier` times `vector`, after adding `layers`."""

    layers: list[dict[str, str]]
    vector: RowVector
    multiplier: str = "1"
    valid: str = "TRUE"
    """False in a row where the model is not defined, although its terms could be computed."""

    def over(self, rows: str) -> RowValues:
        return RowValues(layered(rows, self.layers), self.vector, self.multiplier)


@dataclass(frozen=True)
class Batch:
    """Rows repeated under `count` sets of weights. Results have a first axis for those."""

    session: Session
    rows: str
    expand: Callable[[str], str]
    n: int
    count: int
    shared: bool
    """Whether all have the same parameters, so that a row's scores need computing only once."""
    weight: str = "replicate_weight"

    def reweighted(self) -> str:
        """The repeated rows, with each set's weight as `w`."""
        return f"(SELECT * REPLACE ({self.weight} AS w) FROM {self.expand(self.rows)})"

    def totals(self, scores: Scores) -> Array:
        return moments(
            self.session,
            self._weighted(scores),
            self.n * self.count,
            scores.vector,
            multipliers=["batch_weight"],
            by=Factor(REPLICATE, self.count),
        ).totals[0]

    def products(self, scores: Scores, factors: Sequence[Sequence[str]] | None = None) -> Array:
        """Σ weight·multiplier·x·x', where each pair of blocks may have a factor of its own."""
        return np.asarray(self.moments(scores, [], factors).matrix)

    def moments(
        self,
        scores: Scores,
        multipliers: Sequence[Sequence[str]],
        factors: Sequence[Sequence[str]] | None,
    ) -> Moments:
        """The `products`, and in the same pass some totals with a multiplier for each block."""
        weight: str | list[list[str]] = "batch_weight"
        if factors is not None:
            weight = [[product("batch_weight", factor) for factor in row] for row in factors]
        return moments(
            self.session,
            self._weighted(scores),
            self.n * self.count,
            scores.vector,
            multipliers=[[product("batch_weight", m) for m in each] for each in multipliers],
            weight=weight,
            by=Factor(REPLICATE, self.count),
        )

    def _weighted(self, scores: Scores) -> str:
        if self.shared:
            rows = self.expand(scores.over(self.rows).rows)
        else:
            rows = scores.over(self.expand(self.rows)).rows
        term = product(f"({self.weight})", scores.multiplier)
        if scores.valid != "TRUE":
            # NaN stops the search from going there. A row without weight has no say.
            undefined = f"CASE WHEN ({self.weight}) = 0 THEN 0e0 ELSE {double(math.nan)} END"
            term = f"CASE WHEN {scores.valid} THEN {term} ELSE {undefined} END"
        return layered(rows, [{"batch_weight": term}])


class Equations(ABC):
    """Equations U(θ) = 0 in the weights. Given a matrix, each takes a row of it for a replicate."""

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
