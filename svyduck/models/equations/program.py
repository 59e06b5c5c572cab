"""Users' expressions in named parameters: their starting values, their data, and their totals."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from sqlglot import exp

from svyduck.analysis.needs import Needs
from svyduck.analysis.no_rows import no_rows
from svyduck.analysis.reading import Reading
from svyduck.designs.base import Sample
from svyduck.designs.batch import Scores
from svyduck.engines.session import Session
from svyduck.engines.templates import aggregate, layered
from svyduck.errors import ConvergenceError, ExpressionError, is_number, listing, suggestion
from svyduck.expressions.calculus import Node, evaluate
from svyduck.expressions.gaps import tested_for_missing
from svyduck.expressions.printing import as_layers, known_where
from svyduck.expressions.row_functions import RowFunctionReader
from svyduck.inference.arrays import Array
from svyduck.inference.roots import NoSolution
from svyduck.sources.dataset import Dataset
from svyduck.sources.variable import Variable
from svyduck.totals.vector import Block, RowVector, look_up

MAX_PARAMETERS = 100
PILOT_ROWS = 50_000


@dataclass(frozen=True)
class Parameters:
    """The user's names for them, and their starting values."""

    names: list[str]
    start: Array

    @classmethod
    def of(cls, start: Mapping[str, float]) -> "Parameters":
        if not isinstance(start, Mapping) or not 0 < len(start) <= MAX_PARAMETERS:
            raise ExpressionError(
                f"start must name from 1 to {MAX_PARAMETERS} parameters, each with a starting "
                "value, as in {'a': 1, 'b': 0}."
            )
        for name, value in start.items():
            if not (isinstance(name, str) and is_number(value) and math.isfinite(value)):
                raise ExpressionError(f"In start, {name!r}: {value!r} is not a name and a number.")
        if len({name.casefold() for name in start}) < len(start):
            raise ExpressionError(
                f"SQL ignores letter case, so {listing(start)} are not all different. Rename one."
            )
        return cls(list(start), np.array(list(start.values()), dtype=float))

    def meanings(self) -> list[str]:
        return [name.casefold() for name in self.names]

    def bends(self) -> dict[int, frozenset[Hashable]]:
        return {}

    def all(self) -> dict[str, list[int]]:
        return {name: [place] for place, name in enumerate(self.names)}

    def find(self, text: str) -> list[int]:
        places = {name.casefold(): place for place, name in enumerate(self.names)}
        if text.strip().casefold() not in places:
            raise ExpressionError(f"{text!r} is not a parameter. {suggestion(text, self.names)}")
        return [places[text.strip().casefold()]]

    def require_used(self, nodes: Sequence[Node]) -> None:
        used = frozenset().union(*(node.leaves for node in nodes))
        if unused := [name for place, name in enumerate(self.names) if place not in used]:
            raise ExpressionError(
                f"The parameter {listing(unused)} appears in no expression. Remove it from start."
            )

    def with_starting_signs(self, theta: Array, nodes: Sequence[Node]) -> Array:
        """Where a parameter's sign changes nothing, as for s in s ^ 2, it is that of its start."""
        random, theta = np.random.default_rng(0), theta.copy()
        keys = sorted(frozenset().union(*(node.leaves for node in nodes)), key=str)
        point = {key: random.uniform(0.2, 0.9, 16) * (random.random(16) < 0.8) for key in keys}
        for j in np.flatnonzero(theta * self.start < 0).tolist():
            sides = [(point | {j: sign * (point[j] + 0.1)}).__getitem__ for sign in (1, -1)]
            values = [np.hstack([evaluate(node, side) for node in nodes]) for side in sides]
            if (
                np.array_equal(values[0], values[1], equal_nan=True)
                and np.isfinite(values[0]).mean() > 0.5
            ):
                theta[j] = -theta[j]
        return theta

    def no_solution(self, failure: NoSolution, what: str) -> ConvergenceError:
        blamed = [
            n
            for n, b in zip(self.names, failure.blame, strict=True)
            if b >= 0.1 * failure.blame.max()
        ]
        names = listing(blamed or self.names)
        values = ", ".join(f"{n} = {v:.6g}" for n, v in zip(self.names, failure.theta, strict=True))
        return ConvergenceError(
            {
                "start": f"{what} or a derivative in {names} is not finite at the start, {values}. "
                "Look for a division by zero, an overflow, or the logarithm or root of a "
                "negative number, and choose other starting values.",
                "singular": f"The Jacobian is singular at {values}: the data do not determine "
                f"{names} there. Remove a redundant parameter, centre large variables, "
                "or try other starting values.",
                "slow": f"No solution was found: {names} had not settled at {values}. "
                "There may be none with finite values. Try other starting values.",
            }[failure.reason]
        )


class Program:
    """Reads expressions against a dataset, and collects the columns that they need."""

    def __init__(
        self, dataset: Dataset, parameters: Parameters, *, check_names: bool = True
    ) -> None:
        self.dataset, self.parameters = dataset, parameters
        self.columns: dict[str, str] = {}
        self._variables: dict[str, Variable] = {}
        self._names: dict[str, str] = {}
        self._reader = RowFunctionReader(parameters.names, self._data)
        columns = {name.casefold(): name for name in dataset.scope.columns}
        for name in parameters.names if check_names else ():
            if name.casefold() in columns:
                raise ExpressionError(
                    f"{name!r} is a parameter, and {columns[name.casefold()]!r} is a column too, "
                    "so an expression could mean either. Rename the parameter."
                )

    def read(self, text: str) -> Node:
        if not isinstance(text, str):
            raise ExpressionError(f"An expression is SQL text, not {text!r}.")
        return self._reader.read(text)

    def column(self, variable: Variable, sql: str) -> str:
        guarded = sql if variable.is_column else self.dataset.in_domain(sql)
        name = next(
            (k for k, v in self.columns.items() if v == guarded), f"data{len(self.columns)}"
        )
        self.columns[name], self._variables[name] = guarded, variable
        return name

    def ask(self, needs: Needs, nodes: Sequence[Node]) -> None:
        """For the columns so far, in the rows that have what the functions need."""
        self._names = {name: needs.column(sql) for name, sql in self.columns.items()}
        needs.rows(" AND ".join(dict.fromkeys(known_where(node, self._names) for node in nodes)))

    def rows(self, reading: Reading) -> str:
        if not reading.sample.summary.n:
            raise no_rows(self.dataset, list(self._variables.values()))
        return layered(reading.sample.rows, [self._names])

    def pilot(self, sample: Sample) -> str | None:
        """A subsample, if there are many rows."""
        if (n := sample.summary.n) < 4 * PILOT_ROWS:
            return None
        return layered(
            sample.subsample(n // PILOT_ROWS, sorted({*self._names.values()})), [self._names]
        )

    def refuse_infinite(self, rows: str) -> None:
        """For when the start was not finite, which the data may explain."""
        wanted = {name: f"bool_or(isinf({name}))" for name in self.columns}
        are_infinite = self.dataset.session.fetch(aggregate(rows, wanted)).row(0) if wanted else ()
        for name, infinite in zip(wanted, are_infinite, strict=True):
            if infinite:
                raise ExpressionError(
                    f"{self._variables[name].text!r} is infinite in some rows, so nothing is "
                    f"finite at the start of {listing(self.parameters.names)}. "
                    "Leave those rows out with .where(...)."
                )

    def _data(self, part: exp.Expr, text: str, is_condition: bool) -> str:
        dataset = self.dataset
        known = [*dataset.scope.columns, *self.parameters.names]
        for column in part.find_all(exp.Column):
            if not column.table and not dataset.scope.find(column.name):
                raise ExpressionError(
                    f"In {text!r}, {column.name!r} is neither a column nor a parameter in start. "
                    f"{suggestion(column.name, known)}"
                )
        variable = dataset.measurement_within(text, part)
        if is_condition:
            condition = variable.as_condition()
            if not any(tested_for_missing(part.root())):
                dataset.note_filled(variable.text, f"({condition}) IS NULL")
            return self.column(variable, f"CASE WHEN {condition} THEN 1e0 ELSE 0e0 END")
        return self.column(variable, variable.as_number("variable"))


def layers_at(outputs: Mapping[str, Node], theta: Array) -> list[dict[str, str]]:
    return as_layers(
        outputs, lambda key: key if isinstance(key, str) else look_up(theta[..., [key]])
    )


def scores_at(nodes: Sequence[Node], theta: Array) -> Scores:
    terms = {f"equation{k}": node for k, node in enumerate(nodes)}
    return Scores(layers_at(terms, theta), RowVector([Block((), name) for name in terms]))


def weighted_means(session: Session, rows: str, nodes: Sequence[Node], theta: Array) -> Array:
    """Of each function, in one pass. Those that are zero throughout cost nothing."""
    wanted = {f"term{k}": node for k, node in enumerate(nodes) if not node.equals(0)}
    sums = {name: f"sum(w * {name}) / sum(w)" for name in wanted}
    summed = session.fetch(aggregate(layered(rows, layers_at(wanted, theta)), sums)).to_numpy()[0]
    means = np.zeros(len(nodes))
    means[[not node.equals(0) for node in nodes]] = summed
    return means
