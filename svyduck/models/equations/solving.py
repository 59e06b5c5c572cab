"""solve(): Binder's general form, Σ w·u(θ) = v(θ), for equations that the user writes."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from svyduck.analysis.base import Analysis, Origin
from svyduck.analysis.needs import Needs
from svyduck.analysis.reading import Reading
from svyduck.designs.base import Summary
from svyduck.designs.batch import Batch, Scores
from svyduck.designs.equations import Solution
from svyduck.engines.templates import aggregate
from svyduck.errors import (
    ExpressionError,
    check_confidence,
    is_number,
)
from svyduck.expressions.calculus import (
    Node,
    constant,
    derivative,
    evaluate,
)
from svyduck.inference.arrays import Array
from svyduck.inference.restrictions import Restriction
from svyduck.inference.roots import NoSolution, System, find_root
from svyduck.models.base import (
    Coefficients,
    Model,
    Refit,
    Restricted,
    equally_weighted,
)
from svyduck.models.equations.program import (
    Parameters,
    Program,
    scores_at,
    weighted_means,
)
from svyduck.models.fit import Fit

Target = str | float


@dataclass(frozen=True)
class SolveAnalysis(Analysis["_Root", Fit]):
    """solve()'s arguments."""

    texts: Sequence[str]
    targets: Sequence[Any]
    parameters: Parameters
    confidence: float

    @classmethod
    def of(
        cls,
        equations: str | Sequence[str],
        start: Mapping[str, float],
        equals: Target | Sequence[Target] | None,
        confidence: float,
    ) -> "SolveAnalysis":
        check_confidence(confidence)
        parameters = Parameters.of(start)
        texts: list[Any] = list(equations) if isinstance(equations, list | tuple) else [equations]
        targets = list(equals) if isinstance(equals, list | tuple) else [equals]
        targets = [0] * len(texts) if equals is None else targets
        if not len(texts) == len(targets) == len(parameters.names):
            raise ExpressionError(
                f"There must be as many equations ({len(texts)}) as parameters in start "
                f"({len(parameters.names)}) and entries in equals ({len(targets)})."
            )
        return cls(texts, targets, parameters, confidence)

    def ask(self, needs: Needs) -> Callable[[Reading], "_Root"]:
        on_rows = self.ask_rows(needs, None)
        return lambda reading: self._solve(on_rows(reading))

    def result(self, numbers: "_Root", origin: Origin) -> Fit:
        return Fit(numbers, origin.context(numbers.title, numbers.summary, self.confidence), origin)

    def ask_rows(
        self, needs: Needs, root: "_Root | None"
    ) -> Callable[[Reading], "EquationsOnRows"]:
        program = Program(needs.dataset, self.parameters)
        row_terms = [program.read(text) for text in self.texts]
        targets = [_read_target(program, given) for given in self.targets]
        self.parameters.require_used([*row_terms, *targets])
        program.ask(needs, row_terms)
        return partial(EquationsOnRows, root, program, row_terms, targets)

    def _solve(self, equations: "EquationsOnRows") -> "_Root":
        sample, size = equations.sample, len(self.texts)
        sample.session.announce("Solving")
        theta, system = equations.solve(self.parameters.start)
        sample.session.announce("Estimating variances")
        influence = np.linalg.inv(system.jacobian) / equations.weight
        solution = Solution(theta, equations.rows, equations, influence, np.eye(size))
        variance = sample.covariance(solution)
        coefficients = Coefficients(
            names=self.parameters.names,
            kept=np.ones(size, dtype=bool),
            notes=variance.notes or [None] * size,
            theta=theta,
            to_coefficients=np.eye(size),
            covariance=variance.values,
            terms=self.parameters,
            n=sample.summary.n,
            deviance=None,
        )
        return _Root(self.title, sample.summary, coefficients, self, system)

    @property
    def title(self) -> str:
        pairs = zip(self.texts, self.targets, strict=True)
        return "; ".join(f"Σ w·({text}) = {target}" for text, target in pairs)


def _read_target(program: Program, given: Any) -> Node:
    node = constant(given) if is_number(given) else program.read(given)
    if any(isinstance(key, str) for key in node.leaves):
        raise ExpressionError(
            f"In equals, {given!r} must be an expression in the parameters alone. "
            "Move whatever varies by row into the equation."
        )
    return node


def _evaluate_all(nodes: Sequence[Node], theta: Array) -> Array:
    values = [evaluate(node, lambda j: theta[..., j]) + 0 * theta[..., 0] for node in nodes]
    return np.stack(values, axis=-1)


@dataclass(frozen=True)
class _Root(Model):
    """A user's equations, solved."""

    title: str
    summary: Summary
    coefficients: Coefficients
    analysis: SolveAnalysis
    system: System

    @property
    def kind(self) -> str:
        return "estimating equations"

    def ask_again(self, needs: Needs, method: str) -> Callable[[Reading], Refit]:
        return self.analysis.ask_rows(needs, self)


class EquationsOnRows(Refit):
    """Their values and derivatives. `root` is None until they have been solved."""

    def __init__(
        self,
        root: _Root | None,
        program: Program,
        row_terms: list[Node],
        targets: list[Node],
        reading: Reading,
    ) -> None:
        self._solved, self._program, self._parameters = root, program, program.parameters
        self._terms, self._targets, size = row_terms, targets, len(row_terms)
        self._slopes = [derivative(term, j) for term in row_terms for j in range(size)]
        self._target_slopes = [derivative(target, j) for target in targets for j in range(size)]
        self.sums = [*row_terms, *(term * term for term in row_terms), *self._slopes]
        self.sample, self.rows, self.to_vector = reading.sample, program.rows(reading), np.eye(size)
        self.weight = reading.session.fetch(aggregate(self.rows, {"weight": "sum(w)"})).item()

    @property
    def _model(self) -> _Root:
        assert self._solved is not None
        return self._solved

    def system(self, theta: Array, rows: str, weight: float) -> System:
        means = weighted_means(self.sample.session, rows, self.sums, theta)
        return self.as_system(means, theta, weight)

    def as_system(self, means: Array, theta: Array, weight: float) -> System:
        size = len(theta)
        slopes = _evaluate_all(self._target_slopes, theta)
        with np.errstate(invalid="ignore"):
            jacobian = (slopes / weight - means[2 * size :]).reshape(size, size)
            return System(
                means[:size] - self.targets(theta) / weight,
                np.sqrt(np.abs(means[size : 2 * size])),
                jacobian,
            )

    def solve(self, start: Array) -> tuple[Array, System]:
        theta, system = self._warm_root(start)
        signed = self.with_starting_signs(theta)
        if (signed != theta).any():
            system = self.system(signed, self.rows, self.weight)
        return signed, system

    def with_starting_signs(self, theta: Array) -> Array:
        return self._parameters.with_starting_signs(theta, [*self._terms, *self._targets])

    def _warm_root(self, start: Array) -> tuple[Array, System]:
        starts = [start]
        if pilot := self._program.pilot(self.sample):
            with suppress(NoSolution):  # a subsample may have no solution when the data do
                starts.insert(
                    0, find_root(lambda t: self.system(t, pilot, self.weight), start, 1e-3)[0]
                )
        for warm in starts[:-1]:
            with suppress(NoSolution):
                return find_root(lambda t: self.system(t, self.rows, self.weight), warm)
        return self._root(start, self.rows, self.weight)

    def _root(self, start: Array, rows: str, weight: float) -> tuple[Array, System]:
        try:
            return find_root(lambda theta: self.system(theta, rows, weight), start)
        except NoSolution as failure:
            if failure.reason == "start":
                self._program.refuse_infinite(rows)
            raise self._parameters.no_solution(failure, "An equation") from None

    def targets(self, theta: Array) -> Array:
        return _evaluate_all(self._targets, theta)

    def scores(self, theta: Array) -> Scores:
        return scores_at(self._terms, theta)

    def jacobians(self, batch: Batch, thetas: Array) -> Array:
        slopes = _evaluate_all(self._target_slopes, thetas) - batch.totals(
            scores_at(self._slopes, thetas)
        )
        return slopes.reshape(batch.count, len(self._terms), -1)

    def jacobian(self, theta: Array) -> Array:
        return self.system(theta, self.rows, self.weight).jacobian

    def restrict(self, restriction: Restriction, near: Array) -> Restricted:
        """Fixing a parameter releases an equation: its own, if the rest can then be solved."""
        fixed, system = int(np.abs(restriction.rows[0]).argmax()), self._model.system
        theta = restriction.nearest(near, np.eye(len(near)))
        pull = np.abs(np.linalg.inv(system.jacobian)[fixed]) * np.abs(system.jacobian).dot(
            np.sqrt(np.abs(np.diag(self._model.coefficients.covariance)))
        )
        released = fixed if pull[fixed] > 1e-6 * pull.max() else int(pull.argmax())

        def reduced(others: Array) -> System:
            full = self.system(np.insert(others, fixed, theta[fixed]), self.rows, self.weight)
            jacobian = np.delete(np.delete(full.jacobian, released, 0), fixed, 1)
            return System(
                np.delete(full.values, released), np.delete(full.sizes, released), jacobian
            )

        try:
            others = find_root(reduced, np.delete(theta, fixed))[0] if len(theta) > 1 else theta[:0]
        except NoSolution:
            raise self._parameters.no_solution(
                NoSolution("slow", theta, np.ones(len(theta))), ""
            ) from None
        return Restricted(np.insert(others, fixed, theta[fixed]), 0.0)

    def unweighted(self) -> tuple[Array, Array]:
        if not all(target.equals(0) for target in self._targets):
            raise self._model.refusal(
                "compare_unweighted", "With equals, they need weights that sum to a population."
            )
        theta, system = self._root(
            self._model.coefficients.theta, equally_weighted(self.rows), self.sample.summary.n
        )
        return theta, system.jacobian

    def fitted(self) -> str:
        raise self._model.refusal("A comparison with predictions", "They have none for a row.")
