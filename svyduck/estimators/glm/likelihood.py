"""A model's weighted deviance and its derivatives, each evaluation being a pass in SQL."""

from dataclasses import dataclass, replace

import numpy as np

from svyduck.designs.base import Batch, Scores
from svyduck.engines.session import Session
from svyduck.engines.templates import select
from svyduck.estimators.glm.basis import Basis, Expansion
from svyduck.estimators.glm.families import Distribution
from svyduck.inference.arrays import Array, symmetric
from svyduck.inference.newton import Evaluation, Information
from svyduck.totals.products import moments


@dataclass(frozen=True)
class Specification:
    """All that defines the deviance as a function of θ, apart from the rows."""

    distribution: Distribution
    expansion: Expansion
    basis: Basis
    has_offset: bool
    unit: float
    """A change in the linear predictor that counts as large."""
    row_count: int

    def mean_layers(self, theta: Array, row_count: int = 0) -> list[dict[str, str]]:
        """With no `row_count`, the rows keep their order and may lack categories."""
        linear = self.expansion.vector.dot_layers(theta @ self.basis.to_vector.T, "dot", row_count)
        eta = {"eta": "dot + offsets" if self.has_offset else "dot"}
        return [*self.expansion.layers, *linear, eta, *self.distribution.link.steps()]

    def scores(self, theta: Array) -> Scores:
        layers = [*self.mean_layers(theta, self.row_count), self.distribution.terms()]
        return Scores(layers, self.expansion.vector, "score", self.distribution.valid)

    def targets(self, theta: Array) -> Array:
        return np.zeros((*theta.shape[:-1], self.expansion.vector.size))

    def jacobians(self, batch: Batch, thetas: Array) -> Array:
        return (
            batch.products(replace(self.scores(thetas), multiplier="observed"))
            @ self.basis.to_vector
        )


@dataclass(frozen=True)
class Likelihood:
    """Everything is per unit of weight, so that the weights' scale never matters."""

    model: Specification
    session: Session
    rows: str
    n: int
    weight: float

    @property
    def is_quadratic(self) -> bool:
        return self.model.distribution.is_linear

    def evaluate(self, theta: Array, information: Information | None) -> Evaluation:
        scores, to_vector = self.model.scores(theta).over(self.rows), self.model.basis.to_vector
        weighted = {"w_score": "w * score"}
        if information:
            weighted["w_information"] = f"w * ({information})"
        found = moments(
            self.session,
            select(scores.rows, weighted, keep=True),
            self.n,
            scores.vector,
            scalars=["w * deviance"],
            multipliers=["w_score"],
            weight="w_information" if information else None,
        )
        weight, [deviance] = self.weight, found.scalars
        with np.errstate(invalid="ignore", over="ignore"):  # a trial step may leave the range
            matrix = None if found.matrix is None else to_vector.T @ found.matrix @ to_vector
            return Evaluation(
                deviance / weight,
                to_vector.T @ found.totals[0] / weight,
                None if matrix is None else symmetric(matrix / weight),
            )

    def movement(self, step: Array) -> float:
        return self.model.expansion.bound(self.model.basis.to_vector @ step) / self.model.unit


@dataclass(frozen=True)
class Shrunken:
    """A likelihood pulled slightly towards a centre, so that it always has a maximum."""

    likelihood: Likelihood
    centre: Array
    strength: float
    is_quadratic: bool = False

    def evaluate(self, theta: Array, information: Information | None) -> Evaluation:
        plain, away = self.likelihood.evaluate(theta, information), theta - self.centre
        ridge = self.strength * np.eye(len(theta))
        return Evaluation(
            plain.deviance + self.strength * float(away @ away),
            plain.score - self.strength * away,
            None if plain.information is None else plain.information + ridge,
        )

    def movement(self, step: Array) -> float:
        return self.likelihood.movement(step)
