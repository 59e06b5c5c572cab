"""Asks for the columns that a formula uses, with categories as codes, and checks their values."""

import math
from dataclasses import dataclass

import numpy as np

from svyduck.analysis.categories import Categories, find_categories
from svyduck.analysis.needs import Needs
from svyduck.analysis.no_rows import no_rows
from svyduck.analysis.reading import Reading
from svyduck.designs.base import Sample
from svyduck.engines.session import Session
from svyduck.engines.templates import aggregate, layered
from svyduck.errors import ExpressionError
from svyduck.expressions.formula import Atom, Terms
from svyduck.expressions.quoting import array
from svyduck.expressions.scope import Kind
from svyduck.models.coding import MAX_COEFFICIENTS, ModelColumn, model_columns
from svyduck.models.curves import NumberColumns, number_columns
from svyduck.sources.dataset import Dataset
from svyduck.sources.variable import Variable
from svyduck.totals.products import moments
from svyduck.totals.vector import Block, Factor, RowVector

PILOT_ROWS = 100_000


@dataclass(frozen=True)
class ValueRange:
    """A column's least and greatest value, and its weighted mean."""

    low: float
    high: float
    mean: float

    @property
    def largest(self) -> float:
        return max(abs(self.low), abs(self.high))


@dataclass(frozen=True)
class ModelRows:
    """`rows` has the response `y`, the weight `w`, `offsets` if any, and a column per variable."""

    session: Session
    sample: Sample
    rows: str
    pilot: str | None
    """About PILOT_ROWS of the rows, if there are many more."""
    total_weight: float
    ranges: dict[str, ValueRange]
    terms: Terms
    numbers: dict[Atom, NumberColumns]
    factors: dict[Atom, tuple[Factor, Categories]]

    @property
    def n(self) -> int:
        return self.sample.summary.n

    @property
    def response(self) -> ValueRange:
        return self.ranges["y"]

    @property
    def offset(self) -> ValueRange | None:
        return self.ranges.get("offsets")

    def columns(self) -> list[ModelColumn]:
        categories = {atom: listed for atom, (_, listed) in self.factors.items()}
        return model_columns(self.terms, categories, self.numbers)


class ModelVariables:
    """A formula's variables, once they have been asked for."""

    def __init__(self, needs: Needs, response: str, terms: Terms) -> None:
        dataset, self._terms = needs.dataset, terms
        self._variables = {"y": dataset.measurement(response)}
        self._roles = {"y": "response"}
        """Those with a role are numbers, and the others are coded."""
        self._names: dict[Atom, str] = {}
        for place, atom in enumerate([*terms.atoms, *terms.offsets]):
            self._add(dataset, atom, place)
        variables = self._variables
        numbers = {name: variables[name].as_number(role) for name, role in self._roles.items()}
        coded = {name: variable for name, variable in variables.items() if name not in numbers}
        dataset.session.announce("Finding categories")
        self._categories, searched = _categories(dataset, coded, numbers)

        self._layer, stored = {}, []
        for name, variable in variables.items():
            if name in coded:
                stored.append(
                    needs.column(self._categories[name].code(dataset, variable, searched))
                )
                self._layer[name] = stored[-1]
            else:  # numbers are stored as narrow as they came, and widened as they are read
                is_number = variable.type.kind.is_number
                stored.append(needs.column(variable.sql if is_number else numbers[name]))
                self._layer[name] = f"CAST({stored[-1]} AS DOUBLE)"
        needs.rows(" AND ".join(f"{column} IS NOT NULL" for column in stored))

    def _add(self, dataset: Dataset, atom: Atom, place: int) -> None:
        variable = dataset.measurement(atom.text, exact=atom.categorical)
        if variable.sql == self._variables["y"].sql and not atom.offset:
            raise ExpressionError(f"{atom.label!r} is the response, so it cannot also be a term.")
        is_factor = atom.categorical or variable.type.kind in (Kind.TEXT, Kind.BOOLEAN)
        is_factor = is_factor and not atom.offset and atom.curve is None
        self._names[atom] = name = f"code{place}" if is_factor else f"x{place}"
        self._variables[name] = variable
        if not is_factor:
            self._roles[name] = "offset" if atom.offset else "predictor"

    def read(self, reading: Reading) -> ModelRows:
        session, sample, n = reading.session, reading.sample, reading.sample.summary.n
        if n == 0:
            raise no_rows(reading.dataset, list(self._variables.values()))
        names, atoms = self._names, self._terms.atoms
        numbers = {a: number_columns(a, names[a]) for a in atoms if names[a] in self._roles}
        derived = {name: sql for number in numbers.values() for name, sql in number.layer.items()}
        if self._terms.offsets:
            derived["offsets"] = " + ".join(names[atom] for atom in self._terms.offsets)
        layers = [self._layer, derived]
        rows = layered(sample.rows, layers)
        ranges, total_weight = find_ranges(session, rows, [*self._roles, *derived])
        self._refuse_infinite(ranges)

        pilot = None
        if n >= 4 * PILOT_ROWS:
            pilot = layered(sample.subsample(n // PILOT_ROWS), layers)
        tables = [pilot, rows] if pilot else [rows]
        renumbered, present = _drop_absent(session, tables, n, self._categories)
        return ModelRows(
            session,
            sample,
            layered(rows, [renumbered]),
            layered(pilot, [renumbered]) if pilot else None,
            total_weight,
            ranges,
            self._terms,
            numbers,
            {atom: present[names[atom]] for atom in atoms if names[atom] in present},
        )

    def _refuse_infinite(self, ranges: dict[str, ValueRange]) -> None:
        for name, role in self._roles.items():
            if math.isinf(ranges[name].largest):
                raise ExpressionError(
                    f"The {role} {self._variables[name].text!r} is infinite in some rows. Look for "
                    "a division by zero or the logarithm of zero, and leave them out with "
                    ".where(...)."
                )


def _categories(
    dataset: Dataset, variables: dict[str, Variable], numbers: dict[str, str]
) -> tuple[dict[str, Categories], str]:
    """The categories, and the condition on the rows that were searched for them."""
    values = [*(variable.sql for variable in variables.values()), *numbers.values()]
    complete = " AND ".join(f"{sql} IS NOT NULL" for sql in values)
    # Ignoring missing values spares reading the other columns; the extra categories drop out later.
    for condition in (dataset.domain, f"{dataset.domain} AND {complete}"):
        coded = list(variables.values())
        listed = find_categories(dataset, coded, "predictor", condition, MAX_COEFFICIENTS)
        crowded = [k for k, categories in enumerate(listed) if categories.count > MAX_COEFFICIENTS]
        if not crowded:
            return dict(zip(variables, listed, strict=True)), condition
    raise ExpressionError(
        f"{coded[crowded[0]].text!r} has {listed[crowded[0]].count:,} categories, but the limit "
        f"is {MAX_COEFFICIENTS:,} coefficients. Group its values, or cast it to a number."
    )


def find_ranges(
    session: Session, rows: str, columns: list[str]
) -> tuple[dict[str, ValueRange], float]:
    """Each column's range and weighted mean, and the total weight."""
    wanted = {"total_weight": "sum(w)"}
    for j, sql in enumerate(columns):
        wanted |= {f"low{j}": f"min({sql})", f"high{j}": f"max({sql})"}
        wanted[f"mean{j}"] = f"sum(w * {sql}) / sum(w)"
    figures = session.fetch(aggregate(rows, wanted)).row(0, named=True)
    ranges = {}
    for j, sql in enumerate(columns):
        low, high = figures[f"low{j}"], figures[f"high{j}"]
        ranges[sql] = ValueRange(low, high, min(max(figures[f"mean{j}"], low), high))
    return ranges, figures["total_weight"]


def _drop_absent(
    session: Session, tables: list[str], n: int, categories: dict[str, Categories]
) -> tuple[dict[str, str], dict[str, tuple[Factor, Categories]]]:
    """New codes for variables that have categories with no row. `tables` ends with all the rows."""
    if not categories:
        return {}, {}
    vector = RowVector([Block((Factor(name, c.count),)) for name, c in categories.items()])
    for rows in tables:
        counts = moments(session, rows, n, vector, multipliers=["1"]).totals[0]
        if counts.all():
            break
    present, renumbered = {}, {}
    for (name, listed), (_, span) in zip(categories.items(), vector.spans(), strict=True):
        occupied = counts[span] > 0
        column = name if occupied.all() else f"{name}_present"
        if column != name:
            renumbered[column] = f"{array(map(str, np.cumsum(occupied)))}[{name}]"
        kept = listed.subset(np.flatnonzero(occupied).tolist())
        present[name] = Factor(column, kept.count), kept
    return renumbered, present
