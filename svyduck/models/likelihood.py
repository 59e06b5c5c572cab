"""A weighted log-likelihood in any number of linear predictors, evaluated by passes in SQL."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from svyduck.designs.batch import Batch, Scores
from svyduck.designs.equations import Equations
from svyduck.engines.session import Session
from svyduck.engines.templates import Floor, Without, aggregate, layered
from svyduck.expressions.calculus import Node, derivative
from svyduck.expressions.printing import as_layers
from svyduck.inference.arrays import Array, symmetric
from svyduck.inference.newton import Evaluation, Information
from svyduck.models.matrix import ModelMatrix
from svyduck.models.model_rows import PILOT_ROWS, ModelRows
from svyduck.totals.products import Moments, moments
from svyduck.totals.vector import Factor, RowVector, product


@dataclass(frozen=True)
class RowTerms:
    """A row's log-likelihood ℓ and its derivatives in the predictors, as columns.

    The `layers` use the predictors' names, and end with `deviance`, which is -2ℓ.
    """

    layers: list[dict[str, str]]
    scores: Sequence[str]
    information: Mapping[Information, Sequence[Sequence[str]]]
    """Minus the second derivatives, or their expectation."""
    valid: str = "TRUE"
    is_quadratic: bool = False
    is_canonical: bool = False
    """Whether the two kinds of information are the same."""
    sums_deviance: bool = True

    @classmethod
    def of(cls, log_likelihood: Node, predictors: Sequence[str]) -> "RowTerms":
        """By differentiating it. Its leaves are the names of the predictors and other columns."""
        outputs, size = {"deviance": log_likelihood * -2}, len(predictors)
        names = [[f"information{min(k, m)}_{max(k, m)}" for m in range(size)] for k in range(size)]
        for k, predictor in enumerate(predictors):
            outputs[f"score{k}"] = score = derivative(log_likelihood, predictor)
            for m in range(k, size):
                outputs[names[k][m]] = -derivative(score, predictors[m])
        scores = [f"score{k}" for k in range(size)]
        return cls.observed(as_layers(outputs, str), scores, names)

    @classmethod
    def observed(
        cls,
        layers: list[dict[str, str]],
        scores: Sequence[str],
        information: Sequence[Sequence[str]],
        valid: str = "TRUE",
    ) -> "RowTerms":
        """With only the observed information."""
        both: dict[Information, Any] = {"observed": information, "expected": information}
        return cls(layers, scores, both, valid, is_canonical=True)


@dataclass(frozen=True)
class LinearPredictor:
    """The column `name`, which is `vector` times to_vector·θ + fixed, plus any offset."""

    name: str
    vector: RowVector
    to_vector: Array
    largest: Sequence[float] = (1.0,)
    """For each block, a bound on the size of its value."""
    fixed: Array | float = 0.0
    unit: float = 1.0
    """A change in it that counts as large."""
    has_offset: bool = False
    uses_terms: bool = False
    """Whether `vector` is the formula's Z."""

    @classmethod
    def of_terms(
        cls, name: str, matrix: ModelMatrix, to_vector: Array, unit: float = 1.0
    ) -> "LinearPredictor":
        z, has_offset = matrix.expansion, bool(matrix.terms.offsets)
        return cls(name, z.vector, to_vector, z.largest, 0.0, unit, has_offset, uses_terms=True)

    def coefficients(self, theta: Array) -> Array:
        return np.asarray(theta @ self.to_vector.T + self.fixed)

    def bound(self, theta: Array) -> float:
        """On its size in the rows that were fitted, at θ or at any row of a matrix of them."""
        if self.has_offset:
            return np.inf
        sizes = np.abs(np.atleast_2d(self.coefficients(theta))).max(axis=0)
        return self.vector.bound(sizes, self.largest)

    def layers(self, theta: Array, row_count: int) -> list[dict[str, str]]:
        dot = f"{self.name}_dot" if self.has_offset else self.name
        layers = self.vector.dot_layers(self.coefficients(theta), dot, row_count)
        return [*layers, {self.name: f"{dot} + offsets"}] if self.has_offset else layers


@dataclass(frozen=True)
class Likelihood(Equations):
    """All that defines the deviance as a function of θ, apart from the rows."""

    expansion_layers: list[dict[str, str]]
    """From the model's rows to Z."""
    predictors: Sequence[LinearPredictor]
    row: RowTerms
    row_count: int
    """Roughly. With none, the rows keep their order and may lack categories."""
    is_sum_over_rows: ClassVar[bool] = True

    @cached_property
    def vector(self) -> RowVector:
        """Every predictor's Z, one after another."""
        return RowVector([block for p in self.predictors for block in p.vector.blocks])

    @cached_property
    def to_vector(self) -> Array:
        return np.vstack([predictor.to_vector for predictor in self.predictors])

    @property
    def is_quadratic(self) -> bool:
        return self.row.is_quadratic

    @property
    def own_error(self) -> float:
        """Roughly, the relative error that its Hessian leaves in standard errors."""
        return 0.0

    def for_subsample(self) -> "Likelihood":
        return replace(self, row_count=PILOT_ROWS)

    def coefficients(self, theta: Array) -> Array:
        """Of the whole vector."""
        return np.hstack([predictor.coefficients(theta) for predictor in self.predictors])

    def turned(self, rotation: Array) -> "Likelihood":
        """For the coefficients rotation'·θ."""
        predictors = [replace(p, to_vector=p.to_vector @ rotation) for p in self.predictors]
        return replace(self, predictors=predictors)

    def term_layers(self, theta: Array) -> list[dict[str, str]]:
        """From Z to the row's terms."""
        layers = [layer for p in self.predictors for layer in p.layers(theta, self.row_count)]
        predictors = {predictor.name: predictor for predictor in self.predictors}
        for layer in self.row.layers:
            if isinstance(layer, Floor):
                layer = layer.given(predictors[layer.column].bound(theta))
            layers.append(layer)
        return layers

    def layers(self, theta: Array) -> list[dict[str, str]]:
        return self.expansion_layers + self.term_layers(theta)

    def scores(self, theta: Array) -> Scores:
        layers, valid = self.layers(theta), self.row.valid
        if len(self.predictors) == 1:
            return Scores(layers, self.vector, self.row.scores[0], valid)
        pairs = zip(self.vector.blocks, self.by_block(self.row.scores), strict=True)
        blocks = [replace(block, value=product(score, block.value)) for block, score in pairs]
        return Scores(layers, RowVector(blocks), valid=valid)

    def jacobians(self, batch: Batch, thetas: Array) -> Array:
        return batch.products(self._terms(thetas), self._observed) @ self.to_vector

    def totals_and_jacobians(self, batch: Batch, theta: Array) -> tuple[Array, Array]:
        summed = batch.moments(self._terms(theta), [self.by_block(self.row.scores)], self._observed)
        return summed.totals[0], np.asarray(summed.matrix) @ self.to_vector

    def summed(
        self,
        session: Session,
        rows: str,
        n: int,
        theta: Array,
        information: Information | None,
        by: Factor | None = None,
    ) -> Moments:
        """One pass for the deviance, the score and any information, in the vector's entries."""
        weighted, factors = {f"w_{name}": f"w * {name}" for name in self.row.scores}, None
        scores = self.by_block(list(weighted))
        if information:
            names = self.row.information[information]
            weighted |= {f"w_{name}": f"w * {name}" for row in names for name in row}
            factors = self.by_block([self.by_block([f"w_{n}" for n in row]) for row in names])
        return moments(
            session,
            layered(rows, [*self.layers(theta), weighted]),
            n,
            self.vector,
            scalars=["w * deviance"] if self.row.sums_deviance else [],
            multipliers=[scores],
            weight=factors,
            by=by,
        )

    def _terms(self, theta: Array) -> Scores:
        return Scores(self.layers(theta), self.vector, valid=self.row.valid)

    @property
    def _observed(self) -> list[list[str]]:
        return self.by_block([self.by_block(row) for row in self.row.information["observed"]])

    def by_block(self, by_predictor: Sequence[Any]) -> list[Any]:
        pairs = zip(self.predictors, by_predictor, strict=True)
        return [value for predictor, value in pairs for _ in predictor.vector.blocks]

    def movement(self, step: Array) -> float:
        return max(p.vector.bound(p.to_vector @ step, p.largest) / p.unit for p in self.predictors)


@np.errstate(invalid="ignore", over="ignore")  # a trial step may leave the range
def per_unit_of_weight(sums: Evaluation, to_vector: Array, weight: float) -> Evaluation:
    """From sums in the vector's entries to means in θ."""
    matrix = None if sums.information is None else to_vector.T @ sums.information @ to_vector
    return Evaluation(
        sums.deviance / weight,
        to_vector.T @ sums.score / weight,
        None if matrix is None else symmetric(matrix / weight),
    )


@dataclass(frozen=True)
class MeanDeviance:
    """A likelihood on some rows. It is per unit of weight, so the weights' scale never matters."""

    likelihood: Likelihood
    session: Session
    rows: str
    n: int
    weight: float

    @classmethod
    def of(cls, likelihood: Likelihood, data: ModelRows) -> "MeanDeviance":
        sized = replace(likelihood, row_count=data.summed_count)
        return cls(sized, data.session, data.summed, data.summed_count, data.total_weight)

    @classmethod
    def of_pilot(
        cls, likelihood: Likelihood, data: ModelRows, weight: float | None = None
    ) -> "MeanDeviance | None":
        """On the subsample, if there is one. `weight` is its total, if that is known."""
        if not data.pilot:
            return None
        weight = weight or data.session.fetch(aggregate(data.pilot, {"w": "sum(w)"})).item()
        sized = likelihood.for_subsample()
        return cls(sized, data.session, data.pilot, PILOT_ROWS, weight) if weight else None

    @property
    def is_quadratic(self) -> bool:
        return self.likelihood.is_quadratic

    def without_value(self) -> "MeanDeviance":
        """For passes that need only the derivatives. Its value means nothing."""
        row = replace(self.likelihood.row, sums_deviance=False)
        return replace(self, likelihood=replace(self.likelihood, row=row))

    def evaluate(self, theta: Array, information: Information | None) -> Evaluation:
        summed = self.likelihood.summed(self.session, self.rows, self.n, theta, information)
        sums = Evaluation(next(iter(summed.scalars), 0.0), summed.totals[0], summed.matrix)
        return per_unit_of_weight(sums, self.likelihood.to_vector, self.weight)

    def evaluate_each(self, thetas: Sequence[Array]) -> list[Evaluation]:
        """The deviance and the score at several points, in one pass."""
        model, names = self.likelihood, []
        if not model.is_sum_over_rows:
            return [self.evaluate(theta, None) for theta in thetas]
        layers = list(model.expansion_layers)
        for k, theta in enumerate(thetas):
            kept = {f"at{k}_{name}": f"w * {name}" for name in ["deviance", *model.row.scores]}
            added = model.term_layers(theta)
            layers += [*added, kept, Without(name for layer in added for name in layer)]
            names.append(list(kept))
        summed = moments(
            self.session,
            layered(self.rows, layers),
            self.n,
            model.vector,
            scalars=[deviance for deviance, *_ in names],
            multipliers=[model.by_block(scores) for _, *scores in names],
        )
        with np.errstate(invalid="ignore", over="ignore"):
            return [
                Evaluation(deviance / self.weight, model.to_vector.T @ total / self.weight, None)
                for deviance, total in zip(summed.scalars, summed.totals, strict=True)
            ]

    def movement(self, step: Array) -> float:
        return self.likelihood.movement(step)
