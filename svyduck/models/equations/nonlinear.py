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
from svyduck.designs.batch import Batch, Scores
from svyduck.designs.equations import Solution
from svyduck.engines.templates import aggregate, layered, select
from svyduck.errors import ConvergenceError, DesignError, check_choice, check_confidence
from svyduck.expressions.calculus import Node, derivative, leaf, nodes_of
from svyduck.expressions.formula import as_variable, split_formula
from svyduck.expressions.printing import known_where
from svyduck.inference.arrays import Array, Mask
from svyduck.inference.lockstep import run_alone
from svyduck.inference.marquardt import Problem, Squares, least_squares
from svyduck.inference.newton import Information
from svyduck.inference.restrictions import Restriction
from svyduck.inference.roots import NoSolution
from svyduck.models.base import (
    Coefficients,
    Deviance,
    Model,
    Predicted,
    Predictions,
    Refit,
    Restricted,
    Scale,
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
    ) -> Callable[[Reading], "CurveOnRows"]:
        program = Program(needs.dataset, self.parameters)
        response = needs.dataset.measurement(split_formula(self.formula)[0])
        y = leaf(program.column(response, response.as_number("response")))
        curve = self.read_curve(program)
        self.parameters.require_used([curve])
        program.ask(needs, [y - curve])
        return partial(CurveOnRows, self, estimate, program, y, curve)

    @property
    def title(self) -> str:
        return f"{self.formula.strip()}  (nonlinear least squares)"

    def inflation(self, summary: Summary) -> float:
        psus, size = summary.psus or 0, len(self.parameters.names)
        if self.adjust and psus <= size:
            raise DesignError(
                f"adjust=True needs more PSUs than parameters ({size}), but there are {psus}."
            )
        return (psus - 1) / (psus - size) if self.adjust else 1.0

    def read_curve(self, program: Program) -> Node:
        return program.read(as_variable(split_formula(self.formula)[1]))

    def _fit(self, curve: "CurveOnRows") -> "_Curve":
        sample, size = curve.sample, len(self.parameters.names)
        inflation = self.inflation(sample.summary)
        sample.session.announce("Fitting")
        theta, squares = curve.fit(curve.rows, self.parameters.start, curve.pilot())
        sample.session.announce("Estimating variances")
        bread = getattr(squares, self.information)
        influence = np.linalg.inv(bread) / curve.weight
        variance = sample.covariance(Solution(theta, curve.rows, curve, influence, np.eye(size)))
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
        return _Curve(self.title, sample.summary, coefficients, self)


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

    def predictions(
        self, dataset: Dataset, method: str, kept: Sequence[str], scale: Scale = "response"
    ) -> Predictions:
        # The fit has settled which names are parameters.
        program = Program(dataset, self.analysis.parameters, check_names=False)
        curve, theta = self.analysis.read_curve(program), self.coefficients.theta
        gradient = {f"gradient{j}": derivative(curve, j) for j in range(len(theta))}
        columns = {name: name for name in kept} | program.columns
        known = known_where(curve, {name: name for name in program.columns})
        rows = select(dataset.rows, columns or {"no_variables": "1"})
        rows = layered(rows, layers_at({"curve": curve, **gradient}, theta))
        vector = RowVector([Block((), name) for name in gradient])
        mean = Predicted(f"CASE WHEN {known} THEN curve END", vector, np.eye(len(theta)))
        return Predictions(rows, [mean])


class CurveOnRows(Refit):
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
        self.sums = [slope * self._residual for slope in [self._residual, *self._gradient]]
        self.sums += [self._gradient[i] * self._gradient[j] for i, j in pairs]
        self.sums += [bend if bend.equals(0) else bend * self._residual for bend in second.values()]
        steps = [node for node in nodes_of([curve]) if node.name in ("_above", "abs")]
        self._kinked = frozenset().union(*(node.leaves for node in steps))
        self._linear = np.zeros(size, dtype=bool)
        for j in range(size):
            others = [*np.flatnonzero(self._linear), j]
            self._linear[j] = j not in self._kinked and all(second[i, j].equals(0) for i in others)

        self.sample, self.rows, self.to_vector = reading.sample, program.rows(reading), np.eye(size)
        self.sizes = {"weight": "sum(w)", "largest": f"max(abs({y.value}))"}
        self.weight, self.largest = reading.session.fetch(aggregate(self.rows, self.sizes)).row(0)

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
        return self.as_squares(weighted_means(self.sample.session, rows, self.sums, theta))

    def as_squares(self, means: Array) -> Squares:
        size = len(self._gradient)
        matrices = np.zeros((2, size, size))
        matrices[:, *self._pairs] = matrices[:, *self._pairs[::-1]] = means[size + 1 :].reshape(
            2, -1
        )
        return Squares(means[0], means[1 : size + 1], *matrices)

    def fit(self, rows: str, start: Array, pilot: str | None = None) -> tuple[Array, Squares]:
        theta, squares = self._warm_fit(rows, start, pilot)
        signed = self.with_starting_signs(theta)
        return signed, self.squares(signed, rows) if (signed != theta).any() else squares

    def with_starting_signs(self, theta: Array) -> Array:
        return self._analysis.parameters.with_starting_signs(theta, [self._curve])

    def _warm_fit(self, rows: str, start: Array, pilot: str | None) -> tuple[Array, Squares]:
        free = np.ones(len(start), dtype=bool)
        if pilot:
            with suppress(NoSolution):  # a subsample may have no best fit when the data do
                warm = self._search(pilot, start, free, 1e-3)[0]
                return self._search(rows, warm, free)
        return self._minimize(rows, start, free)

    def problem(self, largest: float, n: int) -> Problem:
        """For n rows whose responses are no larger than this."""
        return Problem(self._linear, 1e-14 * largest, 0.25 / n if self._kinked else 0.0)

    def _search(
        self, rows: str, start: Array, free: Mask, tolerance: float = 1e-8
    ) -> tuple[Array, Squares]:
        problem = self.problem(self.largest, self.sample.summary.n)
        search = least_squares(problem, start, free, tolerance)
        return run_alone(search, lambda theta: self.squares(theta, rows))

    def _minimize(self, rows: str, start: Array, free: Mask) -> tuple[Array, Squares]:
        try:
            return self._search(rows, start, free)
        except NoSolution as failure:
            if failure.reason == "start":
                self._program.refuse_infinite(rows)
            raise self._analysis.parameters.no_solution(failure, "The curve") from None

    def scores(self, theta: Array) -> Scores:
        return scores_at([slope * self._residual for slope in self._gradient], theta)

    def jacobians(self, batch: Batch, thetas: Array) -> Array:
        sums = batch.totals(scores_at(self.sums, thetas))
        return np.array([self.as_squares(means).observed for means in sums])

    def jacobian(self, theta: Array) -> Array:
        return np.asarray(getattr(self.squares(theta, self.rows), self._analysis.information))

    def restrict(self, restriction: Restriction, near: Array) -> Restricted:
        theta, squares = self._minimize(self.rows, *start_within(restriction, near))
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


def start_within(restriction: Restriction, near: Array) -> tuple[Array, Mask]:
    """A point that meets it, and the parameters that it leaves free."""
    free = np.abs(restriction.rows).max(axis=0) < 1e-9
    return np.where(free, near, restriction.nearest(np.zeros(len(near)), np.eye(len(near)))), free
