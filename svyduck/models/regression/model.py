"""A fitted generalized linear model, as the methods of a Fit need it."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from svyduck.analysis.needs import Needs
from svyduck.analysis.reading import Reading
from svyduck.designs.base import Summary
from svyduck.designs.equations import Batch, Scores
from svyduck.engines.templates import layered
from svyduck.expressions.quoting import double
from svyduck.inference.anchoring import Anchored, Approach, restricted_approaches
from svyduck.inference.arrays import Array
from svyduck.inference.newton import Evaluation, Information, NoOptimum, Optimum
from svyduck.inference.restrictions import Restriction
from svyduck.models.base import (
    Coefficients,
    Model,
    Predictions,
    Profile,
    Refit,
    Restricted,
    equally_weighted,
)
from svyduck.models.glm.failures import no_estimate
from svyduck.models.glm.families import Distribution
from svyduck.models.glm.solver import minimize_from_any
from svyduck.models.likelihood import Likelihood, MeanDeviance
from svyduck.models.matrix import ModelMatrix
from svyduck.models.model_rows import Known, ModelRows
from svyduck.models.model_variables import ModelVariables
from svyduck.sources.dataset import Dataset


@dataclass(frozen=True)
class Glm(Model):
    """A generalized linear model at its estimate."""

    title: str
    summary: Summary
    coefficients: Coefficients
    response: str
    distribution: Distribution
    matrix: ModelMatrix
    likelihood: Likelihood
    known: Known
    information: Information
    optimum: Optimum
    starts: list[Array]

    @property
    def kind(self) -> str:
        return (
            f"a {self.distribution.family_name} model with the {self.distribution.link_name} link"
        )

    @property
    def is_linear(self) -> bool:
        return self.distribution.is_linear

    @property
    def coding(self) -> tuple[Hashable, ...]:
        return self.matrix.coding

    def profile(self) -> Profile | None:
        return _Quadratic(self.optimum) if self.is_linear else None

    def ask_again(self, needs: Needs, method: str) -> Callable[[Reading], Refit]:
        variables = ModelVariables(needs, self.response, self.matrix.terms, self.known)
        return lambda reading: _GlmRefit(self, variables.read(reading))

    def predictions(self, dataset: Dataset, method: str, kept: Sequence[str]) -> Predictions:
        link, matrix = self.distribution.link, self.matrix
        layers = replace(self.likelihood, row_count=0).layers(self.optimum.theta)
        rows = layered(
            matrix.over(dataset, kept), [{"y": "0e0"}, *layers[:-1], {"slope": link.slope}]
        )
        # Some links' steps would give a missing or invalid eta a mean.
        valid = f"isfinite(eta) AND {link.valid} AND {self.distribution.family.possible}"
        mean = f"CASE WHEN {valid} THEN mu WHEN eta IS NOT NULL THEN {double(np.nan)} END"
        rows = f"(SELECT * REPLACE ({mean} AS mu) FROM {rows})"
        return Predictions(rows, matrix.expansion.vector, matrix.basis.to_vector, matrix.determined)


@dataclass(frozen=True)
class _Quadratic(Profile):
    """A linear model's deviance is known everywhere from its Hessian, without the rows."""

    optimum: Optimum

    def restrict(self, restriction: Restriction, near: Array) -> Restricted:
        theta, information = self.optimum.theta, self.optimum.information
        move = restriction.nearest(theta, information) - theta
        return Restricted(theta + move, float(move @ information @ move))


class _GlmRefit(Refit):
    """The model on its rows, which have been read again."""

    def __init__(self, model: Glm, data: ModelRows) -> None:
        self.sample, self.rows, self._model = data.sample, data.rows, model
        self.to_vector = model.likelihood.to_vector
        self._reached: list[tuple[Restriction, Approach]] = []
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
        starts += [restriction.nearest(start, np.eye(len(near))) for start in model.starts]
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
        return Anchored(pilot, best.theta, whole, pilot.evaluate(best.theta, "observed"))

    def jacobian(self, theta: Array) -> Array:
        if self._model.is_linear:
            return self._model.optimum.information
        return self._information(self._deviance, theta)

    def scores(self, theta: Array) -> Scores:
        return self._model.likelihood.scores(theta)

    def jacobians(self, batch: Batch, thetas: Array) -> Array:
        return self._model.likelihood.jacobians(batch, thetas)

    def unweighted(self) -> tuple[Array, Array]:
        data, rows = self._data, equally_weighted(self.rows)
        plain = MeanDeviance(self._model.likelihood, data.session, rows, data.n, data.n)
        theta = self._minimize(plain, [self._model.optimum.theta], None).theta
        return theta, self._information(plain, theta)

    def fitted(self) -> str:
        return layered(self.rows, self._model.likelihood.layers(self._model.optimum.theta))

    def _information(self, deviance: MeanDeviance, theta: Array) -> Array:
        information = deviance.evaluate(theta, self._model.information).information
        assert information is not None
        return information

    def _minimize(
        self, deviance: MeanDeviance, starts: list[Array], directions: Array | None
    ) -> Optimum:
        try:
            return minimize_from_any(deviance, starts, directions)
        except NoOptimum as failure:
            raise no_estimate(failure, self._model.matrix, self._model.distribution) from None
