"""A fitted regression, as the methods of a Fit need it."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import polars as pl

from svyduck.analysis.needs import Needs
from svyduck.analysis.reading import Reading
from svyduck.designs.base import Summary
from svyduck.designs.batch import Batch, Scores
from svyduck.designs.equations import Solution
from svyduck.engines.session import Session
from svyduck.engines.templates import layered
from svyduck.expressions.quoting import double
from svyduck.inference.anchoring import Anchored, Approach, restricted_approaches
from svyduck.inference.arrays import Array
from svyduck.inference.newton import Evaluation, NoOptimum, Optimum, minimize_from_any
from svyduck.inference.restrictions import Restriction
from svyduck.inference.warm_start import Evaluated
from svyduck.models.base import (
    Coefficients,
    Departures,
    Formula,
    Model,
    Predicted,
    Predictions,
    Profile,
    Refit,
    Restricted,
    Scale,
    equally_weighted,
)
from svyduck.models.likelihood import Likelihood, MeanDeviance
from svyduck.models.matrix import ModelMatrix
from svyduck.models.model_rows import Known, ModelRows
from svyduck.models.outcomes.ordinal import Ordinal
from svyduck.models.regression.failures import no_estimate
from svyduck.models.regression.parallel import unequal_slopes
from svyduck.models.regression.specification import Specification
from svyduck.models.response import Parameterization, ResponseModel
from svyduck.sources.dataset import Dataset
from svyduck.totals.vector import RowVector, product


@dataclass(frozen=True)
class Regression(Model):
    """A regression at its estimate."""

    title: str
    summary: Summary
    coefficients: Coefficients
    asked: Specification
    matrix: ModelMatrix
    parameters: Parameterization
    likelihood: Likelihood
    known: Known
    optimum: Optimum

    @property
    def kind(self) -> str:
        return self.asked.response.kind

    @property
    def labels(self) -> pl.DataFrame:
        response = self.asked.response
        return response.labels(response.columns(self.matrix.columns))

    @property
    def is_linear(self) -> bool:
        return self.likelihood.is_quadratic

    @property
    def is_binary(self) -> bool:
        return self.asked.response.is_binary

    @property
    def is_ordinal(self) -> bool:
        return isinstance(self.asked.response, Ordinal)

    @property
    def nuisance(self) -> tuple[str, ...]:
        return self.asked.response.nuisance

    @property
    def coding(self) -> tuple[Hashable, ...]:
        return self.known.coding

    @property
    def ratio_name(self) -> str | None:
        return self.asked.response.ratio_name

    @property
    def references(self) -> dict[str, str]:
        return self.matrix.references

    def profile(self) -> Profile | None:
        return _Quadratic(self.optimum) if self.is_linear else None

    def ask_again(self, needs: Needs, method: str) -> Callable[[Reading], Refit]:
        variables = self.asked.ask(needs, self.known)
        return lambda reading: _RegressionRefit(self, variables.read(reading))

    def formula(self, method: str, scale: Scale) -> Formula:
        response = self.asked.response
        means = response.means if scale == "response" else response.link_means
        return Formula(self.matrix, means(self.parameters))

    def predictions(
        self, dataset: Dataset, method: str, kept: Sequence[str], scale: Scale = "response"
    ) -> Predictions:
        matrix, means = self.matrix, self.formula(method, scale).means
        layers = [layer for p in means.predictors for layer in p.layers(self.optimum.theta, 0)]
        rows = layered(matrix.over(dataset, kept), matrix.expansion.layers + layers + means.layers)
        undefined = f"WHEN {means.predictors[0].name} IS NOT NULL THEN {double(np.nan)}"
        each = []
        for prediction in means.predictions:
            used = [p for p in means.predictors if p.name in prediction.slopes]
            blocks = [
                replace(block, value=product(f"({prediction.slopes[p.name]})", block.value))
                for p in used
                for block in p.vector.blocks
            ]
            value = f"CASE WHEN {means.valid} THEN {prediction.value} {undefined} END"
            each.append(Predicted(value, RowVector(blocks), np.vstack([p.to_vector for p in used])))
        return Predictions(rows, each, means.outcomes, matrix.determined)


def solution_of(
    data: ModelRows,
    response: ResponseModel,
    likelihood: Likelihood,
    parameters: Parameterization,
    theta: Array,
    bread: Array,
) -> Solution:
    likelihood = replace(likelihood, row_count=data.n)
    inverse = np.asarray(np.linalg.inv(bread), dtype=float)
    influence = inverse @ likelihood.to_vector.T / data.total_weight
    patterns = data.patterns(is_linear_in_response=response.is_linear_in_response)
    equations = response.equations(likelihood, data.total_weight)
    return Solution(theta, data.rows, equations, influence, parameters.to_coefficients, patterns)


@dataclass(frozen=True)
class _Quadratic(Profile):
    """A linear model's deviance is known everywhere from its Hessian, without the rows."""

    optimum: Optimum

    def restrict(self, restriction: Restriction, near: Array) -> Restricted:
        theta, information = self.optimum.theta, self.optimum.information
        move = restriction.nearest(theta, information) - theta
        return Restricted(theta + move, float(move @ information @ move))


class _RegressionRefit(Refit):
    """The model on its rows, which have been read again."""

    def __init__(self, model: Regression, data: ModelRows) -> None:
        self.sample, self.rows, self._model = data.sample, data.rows, model
        self.to_vector = model.likelihood.to_vector
        self._reached: list[tuple[Restriction, Approach]] = []
        self._equations = model.asked.response.equations(model.likelihood, data.total_weight)
        self._data, self._deviance = data, MeanDeviance.of(model.likelihood, data)
        data.session.announce("Fitting again")

    def prepare(self, restrictions: Sequence[Restriction]) -> None:
        if self._model.is_linear or not self._anchored:
            return
        best = self._model.optimum
        searches = [
            (restriction.nearest(best.theta, best.information), restriction.free_directions())
            for restriction in restrictions
        ]
        reached = restricted_approaches(
            self._deviance.evaluate_each, self._anchored, best, searches
        )
        self._reached = list(zip(restrictions, reached, strict=True))

    def restrict(self, restriction: Restriction, near: Array) -> Restricted:
        model = self._model
        if model.is_linear:
            return _Quadratic(model.optimum).restrict(restriction, near)
        starts = [restriction.nearest(near, model.optimum.information)]
        starts += [
            restriction.nearest(start, np.eye(len(near))) for start in model.parameters.starts
        ]
        best = None
        for prepared, reached in self._reached:
            if prepared is restriction:
                best, starts = reached.optimum, [reached.theta, *starts]
        best = best or self._minimize(self._deviance, starts, restriction.free_directions())
        return Restricted(best.theta, best.deviance - model.optimum.deviance)

    @cached_property
    def _anchored(self) -> Anchored | None:
        pilot, best = MeanDeviance.of_pilot(self._model.likelihood, self._data), self._model.optimum
        if pilot is None:
            return None
        whole = Evaluation(best.deviance, np.zeros_like(best.theta), best.information)
        there = Evaluated(best.theta, pilot.evaluate(best.theta, "observed"))
        return Anchored(pilot, best.theta, whole, there)

    def jacobian(self, theta: Array) -> Array:
        if self._model.is_linear:
            return self._model.optimum.information
        return self._information(self._deviance, theta)

    def scores(self, theta: Array) -> Scores:
        return self._model.likelihood.scores(theta)

    def scores_among(self, session: Session, rows: str, theta: Array) -> Scores:
        return self._model.likelihood.scores_among(session, rows, theta)

    def jacobians(self, batch: Batch, thetas: Array) -> Array:
        return self._equations.jacobians(batch, thetas)

    def totals(self, batch: Batch, thetas: Array) -> Array:
        return self._equations.totals(batch, thetas)

    def unweighted(self) -> tuple[Array, Array]:
        data, rows = self._data, equally_weighted(self.rows)
        plain = MeanDeviance(self._model.likelihood, data.session, rows, data.n, data.n)
        theta = self._minimize(plain, [self._model.optimum.theta], None).theta
        return theta, self._information(plain, theta)

    def solution(self) -> Solution:
        model = self._model
        bread, theta = model.deviance_for("A variance").information, model.optimum.theta
        response, parameters = model.asked.response, model.parameters
        return solution_of(self._data, response, model.likelihood, parameters, theta, bread)

    def unequal_slopes(self) -> Departures:
        model = self._model
        return unequal_slopes(self._data, model.matrix, model.likelihood, model.optimum.theta)

    def fitted(self) -> str:
        if self._model.asked.response.is_category:
            raise self._model.refusal(
                "A comparison with predictions", "Its response is a category: see margins()."
            )
        return layered(self.rows, self._model.likelihood.layers(self._model.optimum.theta))

    def _information(self, deviance: MeanDeviance, theta: Array) -> Array:
        information = deviance.evaluate(theta, self._model.asked.information).information
        assert information is not None
        return information

    def _minimize(
        self, deviance: MeanDeviance, starts: list[Array], directions: Array | None
    ) -> Optimum:
        try:
            return minimize_from_any(deviance, starts, directions)
        except NoOptimum as failure:
            model, response = self._model, self._model.asked.response
            columns = response.columns(model.matrix.columns)
            raise no_estimate(failure, response, columns, model.parameters) from None
