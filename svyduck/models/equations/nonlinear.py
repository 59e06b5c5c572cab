"""nls(): weighted nonlinear least squares, with Hung's variance."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from typing import get_args

import numpy as np

from svyduck.analysis.base import Analysis, Origin
from svyduck.analysis.needs import Needs
from svyduck.analysis.reading import Reading
from svyduck.designs.base import Summary
from svyduck.designs.equations import Batch, Scores, Solution
from svyduck.engines.templates import aggregate, layered, select
from svyduck.errors import ConvergenceError, DesignError, check_choice, check_confidence
from svyduck.expressions.calculus import Node, derivative, leaf, nodes_of
from svyduck.expressions.formula import as_variable, split_formula
from svyduck.expressions.printing import known_where
from svyduck.inference.arrays import Array, Mask
from svyduck.inference.marquardt import Problem, Squares, least_squares
from svyduck.inference.newton import Information
from svyduck.inference.restrictions import Restriction
from svyduck.inference.roots import NoSolution
from svyduck.models.base import (
    Coefficients,
    Deviance,
    Model,
    Predictions,
    Refit,
    Restricted,
    equally_weighted,
)
from svyduck.models.equations.program import (
    Parameters,
    Program,
    layers_at,
    scores_at,
    weighted_means,
)
from svyduck.models.fit import Fit
from svyduck.sources.dataset import Dataset
from svyduck.totals.vector import Block, RowVector


@dataclass(frozen=True)
class NlsAnalysis(Analysis["_Curve", Fit]):
    """nls()'s arguments."""

    formula: str
    parameters: Parameters
    information: Information
    adjust: bool
    confidence: float

    def __post_init__(self) -> None:
        check_choice("information", self.information, get_args(Information))
        check_confidence(self.confidence)
        split_formula(self.formula)

    def ask(self, needs: Needs) -> Callable[[Reading], "_Curve"]:
        on_rows = self.ask_rows(needs, None)
        return lambda reading: self._fit(on_rows(reading))

    def result(self, numbers: "_Curve", origin: Origin) -> Fit:
        return Fit(numbers, origin.context(numbers.title, numbers.summary, self.confidence), origin)

    def ask_rows(
        self, needs: Needs, estimate: Coefficients | None
    ) -> Callable[[Reading], "_CurveOnRows"]:
        program = Program(needs.dataset, self.parameters)
        response = needs.dataset.measurement(split_formula(self.formula)[0])
        y = leaf(program.column(response, response.as_number("response")))
        curve = self.read_curve(program)
        self.parameters.require_used([curve])
        program.ask(needs, [y - curve])
        return partial(_CurveOnRows, self, estimate, program, y, curve)

    def read_curve(self, program: Program) -> Node:
        return program.read(as_variable(split_formula(self.formula)[1]))

    def _fit(self, curve: "_CurveOnRows") -> "_Curve":
        sample, size = curve.sample, len(self.parameters.names)
        psus = sample.summary.psus or 0
        if self.adjust and psus <= size:
            raise DesignError(
                f"adjust=True needs more PSUs than parameters ({size}), but there are {psus}."
            )
        sample.session.announce("Fitting")
        theta, squares = curve.fit(curve.rows, self.parameters.start, curve.pilot())
        sample.session.announce("Estimating variances")
        bread = getattr(squares, self.information)
        influence = np.linalg.inv(bread) / curve.weight
        variance = sample.covariance(Solution(theta, curve.rows, curve, influence, np.eye(size)))
        inflation = (psus - 1) / (psus - size) if self.adjust else 1.0
        coefficients = Coefficients(
            names=self.parameters.names,
            kept=np.ones(size, dtype=bool),
            notes=variance.notes or [None] * size,
            theta=theta,
            to_coefficients=np.eye(size),
            covariance=variance.values * inflation,
            terms=self.parameters,
            n=sample.summary.n,
            deviance=Deviance(squares.deviance, squares.deviance, bread, ()),
            inflation=inflation,
        )
        title = f"{self.formula.strip()}  (nonlinear least squares)"
        return _Curve(title, sample.summary, coefficients, self)


@dataclass(frozen=True)
class _Curve(Model):
    """A nonlinear regression at its estimate."""

    title: str
    summary: Summary
    coefficients: Coefficients
    analysis: NlsAnalysis
    has_terms = False

    @property
    def kind(self) -> str:
        return "a nonlinear regression"

    def ask_again(self, needs: Needs, method: str) -> Callable[[Reading], Refit]:
        return self.analysis.ask_rows(needs, self.coefficients)

    def predictions(self, dataset: Dataset, method: str, kept: Sequence[str]) -> Predictions:
        # The fit has settled which names are parameters.
        program = Program(dataset, self.analysis.parameters, check_names=False)
        curve, theta = self.analysis.read_curve(program), self.coefficients.theta
        gradient = {f"gradient{j}": derivative(curve, j) for j in range(len(theta))}
        columns = {name: name for name in kept} | program.columns | {"slope": "1e0"}
        known = known_where(curve, {name: name for name in program.columns})
        mean = f"CASE WHEN {known} THEN curve END"
        layers = [*layers_at({"curve": curve, **gradient}, theta), {"mu": mean, "eta": mean}]
        vector = RowVector([Block((), name) for name in gradient])
        return Predictions(
            layered(select(dataset.rows, columns), layers), vector, np.eye(len(theta))
        )


class _CurveOnRows(Refit):
    """The sum of squares and its derivatives. `estimate` is None until it has been fitted."""

    def __init__(
        self,
        analysis: NlsAnalysis,
        estimate: Coefficients | None,
        program: Program,
        y: Node,
        curve: Node,
        reading: Reading,
    ) -> None:
        self._analysis, self._fitted, self._program = analysis, estimate, program
        self._y, self._curve, self._residual = y, curve, y - curve
        size = len(analysis.parameters.names)
        self._gradient = [derivative(curve, j) for j in range(size)]
        self._pairs = np.triu_indices(size)
        pairs = list(zip(*(side.tolist() for side in self._pairs), strict=True))
        second = {(i, j): derivative(self._gradient[i], j) for i, j in pairs}
        self._sums = [slope * self._residual for slope in [self._residual, *self._gradient]]
        self._sums += [self._gradient[i] * self._gradient[j] for i, j in pairs]
        self._sums += [
            bend if bend.equals(0) else bend * self._residual for bend in second.values()
        ]
        steps = [node for node in nodes_of([curve]) if node.name in ("_above", "abs")]
        self._kinked = frozenset().union(*(node.leaves for node in steps))
        self._linear = np.zeros(size, dtype=bool)
        for j in range(size):
            others = [*np.flatnonzero(self._linear), j]
            self._linear[j] = j not in self._kinked and all(second[i, j].equals(0) for i in others)

        self.sample, self.rows, self.to_vector = reading.sample, program.rows(reading), np.eye(size)
        wanted = {"weight": "sum(w)", "largest": f"max(abs({y.value}))"}
        self.weight, self.largest = reading.session.fetch(aggregate(self.rows, wanted)).row(0)

    @property
    def _estimate(self) -> Coefficients:
        assert self._fitted is not None
        return self._fitted

    @cached_property
    def _least(self) -> float:
        return self.squares(self._estimate.theta, self.rows).deviance

    def pilot(self) -> str | None:
        return self._program.pilot(self.sample)

    def squares(self, theta: Array, rows: str) -> Squares:
        return self._as_squares(weighted_means(self.sample.session, rows, self._sums, theta))

    def _as_squares(self, means: Array) -> Squares:
        size = len(self._gradient)
        matrices = np.zeros((2, size, size))
        matrices[:, *self._pairs] = matrices[:, *self._pairs[::-1]] = means[size + 1 :].reshape(
            2, -1
        )
        return Squares(means[0], means[1 : size + 1], *matrices)

    def fit(self, rows: str, start: Array, pilot: str | None = None) -> tuple[Array, Squares]:
        theta, squares = self._warm_fit(rows, start, pilot)
        signed = self._analysis.parameters.with_starting_signs(theta, [self._curve])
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
            raise self._analysis.parameters.no_solution(failure, "The curve") from None

    def scores(self, theta: Array) -> Scores:
        return scores_at([slope * self._residual for slope in self._gradient], theta)

    def jacobians(self, batch: Batch, thetas: Array) -> Array:
        sums = batch.totals(scores_at(self._sums, thetas))
        return np.array([self._as_squares(means).observed for means in sums])

    def jacobian(self, theta: Array) -> Array:
        return np.asarray(getattr(self.squares(theta, self.rows), self._analysis.information))

    def restrict(self, restriction: Restriction, near: Array) -> Restricted:
        free = np.abs(restriction.rows).max(axis=0) < 1e-9
        start = np.where(free, near, restriction.nearest(np.zeros(len(near)), np.eye(len(near))))
        theta, squares = self._minimize(self.rows, start, free)
        if squares.deviance < self._least * (1 - 1e-6):
            values = dict(
                zip(self._analysis.parameters.names, theta.round(6).tolist(), strict=True)
            )
            raise ConvergenceError(f"The fit is only a local best. Fit again with start={values}.")
        return Restricted(theta, squares.deviance - self._least)

    def unweighted(self) -> tuple[Array, Array]:
        theta, squares = self.fit(equally_weighted(self.rows), self._estimate.theta)
        return theta, getattr(squares, self._analysis.information)

    def fitted(self) -> str:
        columns: dict[str, Node] = {"y": self._y, "mu": self._curve}
        columns["deviance"] = self._residual * self._residual
        return layered(self.rows, layers_at(columns, self._estimate.theta))
