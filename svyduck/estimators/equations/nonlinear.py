"""nls(): weighted nonlinear least squares, with Hung's variance."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress

import numpy as np

from svyduck.designs.base import Batch, Scores, Solution, Study
from svyduck.engines.templates import aggregate, layered, select
from svyduck.errors import (
    ConvergenceError,
    DesignError,
    check_choice,
    check_confidence,
    source_changed,
)
from svyduck.estimators.equations.program import (
    Parameters,
    Program,
    layers_at,
    pilot_of,
    scores_at,
    weighted_means,
)
from svyduck.estimators.models.base import (
    Coefficients,
    Deviance,
    Model,
    Predictor,
    Refit,
    Restricted,
    equally_weighted,
    require_same,
)
from svyduck.estimators.models.fit import Fit
from svyduck.expressions.calculus import Node, derivative, leaf, nodes_of
from svyduck.expressions.formula import as_variable, split_formula
from svyduck.expressions.printing import known_where
from svyduck.inference.arrays import Array, Mask
from svyduck.inference.marquardt import Problem, Squares, least_squares
from svyduck.inference.restrictions import Restriction
from svyduck.inference.roots import NoSolution
from svyduck.results.estimates import Context
from svyduck.sources.dataset import Dataset
from svyduck.totals.vector import Block, RowVector


def fit_nls(
    study: Study,
    formula: str,
    start: Mapping[str, float],
    information: str,
    adjust: bool,
    confidence: float,
) -> Fit:
    check_choice("information", information, ("observed", "expected"))
    check_confidence(confidence)
    response, curve = split_formula(formula)
    parameters = Parameters.of(start)
    model, size = _Curve(study, parameters, response, as_variable(curve), information), len(start)
    with study.open() as dataset:
        stored = _Stored(model, dataset)
        psus = stored.sample.summary.psus or 0
        if adjust and psus <= size:
            raise DesignError(
                f"adjust=True needs more PSUs than parameters ({size}), but there are {psus}."
            )
        dataset.session.announce("Fitting")
        theta, squares = stored.fit(stored.rows, parameters.start, pilot_of(stored.sample))
        dataset.session.announce("Estimating variances")
        bread = getattr(squares, information)
        influence = np.linalg.inv(bread) / stored.weight
        solution = Solution(theta, stored.rows, stored, influence, np.eye(len(theta)))
        covariance = stored.sample.covariance(solution)

    summary = stored.sample.summary
    inflation = (psus - 1) / (psus - size) if adjust else 1.0
    deviance = Deviance(squares.deviance, squares.deviance, bread, ())
    model.coefficients = Coefficients(
        parameters.names, np.ones(size, dtype=bool), stored.sample.notes or [None] * size, theta,
        np.eye(size), covariance * inflation, parameters, summary.n, deviance, inflation,
    )  # fmt: skip
    captions = [f"{formula.strip()}  (nonlinear least squares)", *study.captions(summary)]
    return Fit(model, Context.of(summary, captions, stored.statements, confidence))


class _Curve(Model):
    kind = "a nonlinear regression"
    has_terms = False

    def __init__(
        self, study: Study, parameters: Parameters, response: str, curve: str, information: str
    ) -> None:
        self.study, self.parameters, self.information = study, parameters, information
        self.response, self.curve = response, curve

    @contextmanager
    def reopen(self, method: str) -> Iterator[Refit]:
        with self.study.open() as dataset:
            stored = _Stored(self, dataset)
            if stored.sample.summary.n != self.coefficients.n:
                raise source_changed()
            stored.least = stored.squares(self.coefficients.theta, stored.rows).deviance
            floor = (1e-4 * stored.largest) ** 2  # what rounding does to the residuals
            require_same(self.deviance_for(method).mean + floor, stored.least + floor)
            yield stored

    def predictor(self, dataset: Dataset, method: str, kept: Sequence[str]) -> Predictor:
        # The fit has settled which names are parameters.
        program, theta = (
            Program(dataset, self.parameters, check_names=False),
            self.coefficients.theta,
        )
        curve = program.read(self.curve)
        gradient = {f"gradient{j}": derivative(curve, j) for j in range(len(theta))}
        rows = select(
            dataset.rows, {name: name for name in kept} | program.columns | {"slope": "1e0"}
        )
        mean = f"CASE WHEN {known_where(curve)} THEN curve END"
        layers = [*layers_at({"curve": curve, **gradient}, theta), {"mu": mean, "eta": mean}]
        vector = RowVector([Block((), name) for name in gradient])
        return Predictor(layered(rows, layers), vector, np.eye(len(theta)))


class _Stored(Refit):
    least: float
    """The deviance at the estimate."""

    def __init__(self, model: _Curve, dataset: Dataset) -> None:
        self._model, self._program = model, Program(dataset, model.parameters)
        response = dataset.measurement(model.response)
        self._y = leaf(self._program.column(response, response.as_number("response")))
        self._curve = self._program.read(model.curve)
        model.parameters.require_used([self._curve])
        size, self._residual = len(model.parameters.names), self._y - self._curve
        self._gradient = [derivative(self._curve, j) for j in range(size)]
        self._pairs = np.triu_indices(size)
        pairs = list(zip(*(side.tolist() for side in self._pairs), strict=True))
        second = {(i, j): derivative(self._gradient[i], j) for i, j in pairs}
        self._sums = [slope * self._residual for slope in [self._residual, *self._gradient]]
        self._sums += [self._gradient[i] * self._gradient[j] for i, j in pairs]
        self._sums += [one if one.equals(0) else one * self._residual for one in second.values()]
        steps = [node for node in nodes_of([self._curve]) if node.name in ("_above", "abs")]
        self._kinked = frozenset().union(*(node.leaves for node in steps))
        self._linear = np.zeros(size, dtype=bool)
        for j in range(size):
            others = [*np.flatnonzero(self._linear), j]
            self._linear[j] = j not in self._kinked and all(second[i, j].equals(0) for i in others)

        self.study, self.dataset, self.to_vector = model.study, dataset, np.eye(size)
        self.sample = self._program.store(model.study.sampling, [self._residual])
        self.rows = self.sample.rows
        wanted = {"weight": "sum(w)", "largest": f"max(abs({self._y.value}))"}
        self.weight, self.largest = dataset.session.fetch(aggregate(self.rows, wanted)).row(0)

    def squares(self, theta: Array, rows: str) -> Squares:
        return self._as_squares(weighted_means(self.dataset.session, rows, self._sums, theta))

    def _as_squares(self, means: Array) -> Squares:
        size = len(self._gradient)
        matrices = np.zeros((2, size, size))
        matrices[:, *self._pairs] = matrices[:, *self._pairs[::-1]] = means[size + 1 :].reshape(
            2, -1
        )
        return Squares(means[0], means[1 : size + 1], *matrices)

    def fit(self, rows: str, start: Array, pilot: str | None = None) -> tuple[Array, Squares]:
        theta, squares = self._warm_fit(rows, start, pilot)
        signed = self._model.parameters.with_starting_signs(theta, [self._curve])
        return signed, self.squares(signed, rows) if (signed != theta).any() else squares

    def _warm_fit(self, rows: str, start: Array, pilot: str | None) -> tuple[Array, Squares]:
        free = np.ones(len(start), dtype=bool)
        if pilot:
            with suppress(NoSolution):  # a subsample may have no best fit when the data do
                warm = least_squares(self._problem(pilot), start, free, 1e-3)[0]
                return least_squares(self._problem(rows), warm, free)
        return self._minimize(rows, start, free)

    def _problem(self, rows: str) -> Problem:
        slack = 0.25 / self.sample.summary.n if self._kinked else 0.0
        return Problem(
            lambda theta: self.squares(theta, rows), self._linear, 1e-14 * self.largest, slack
        )

    def _minimize(self, rows: str, start: Array, free: Mask) -> tuple[Array, Squares]:
        try:
            return least_squares(self._problem(rows), start, free)
        except NoSolution as failure:
            if failure.reason == "start":
                self._program.refuse_infinite(rows)
            raise self._model.parameters.no_solution(failure, "The curve") from None

    def scores(self, theta: Array) -> Scores:
        return scores_at([slope * self._residual for slope in self._gradient], theta)

    def jacobians(self, batch: Batch, thetas: Array) -> Array:
        sums = batch.totals(scores_at(self._sums, thetas))
        return np.array([self._as_squares(one).observed for one in sums])

    def jacobian(self, theta: Array) -> Array:
        return np.asarray(getattr(self.squares(theta, self.rows), self._model.information))

    def restrict(self, restriction: Restriction, near: Array) -> Restricted:
        free = np.abs(restriction.rows).max(axis=0) < 1e-9
        start = np.where(free, near, restriction.nearest(np.zeros(len(near)), np.eye(len(near))))
        theta, squares = self._minimize(self.rows, start, free)
        if squares.deviance < self.least * (1 - 1e-6):
            values = dict(zip(self._model.parameters.names, theta.round(6).tolist(), strict=True))
            raise ConvergenceError(f"The fit is only a local best. Fit again with start={values}.")
        return Restricted(theta, squares.deviance - self.least)

    def unweighted(self) -> tuple[Array, Array]:
        theta, squares = self.fit(equally_weighted(self.rows), self._model.coefficients.theta)
        return theta, getattr(squares, self._model.information)

    def fitted(self) -> str:
        columns: dict[str, Node] = {"y": self._y, "mu": self._curve}
        columns["deviance"] = self._residual * self._residual
        return layered(self.rows, layers_at(columns, self._model.coefficients.theta))
