"""Asks for the columns that a formula uses, with categories as codes, and checks their values."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from svyduck.analysis.categories import Categories, find_categories
from svyduck.analysis.needs import Needs
from svyduck.analysis.no_rows import no_rows
from svyduck.analysis.reading import Reading
from svyduck.designs.base import Sample
from svyduck.designs.equations import Patterns
from svyduck.designs.request import FEWEST_UNCOPIED
from svyduck.engines.session import Session
from svyduck.engines.templates import aggregate, layered, select
from svyduck.errors import ExpressionError
from svyduck.expressions.formula import Atom, Terms
from svyduck.expressions.quoting import array, stored_without_nan
from svyduck.expressions.scope import Kind
from svyduck.models.cells import at_both_ends, has_few_cells, store_cells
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
class Known:
    """What a model's passes found of its rows, before any fitting."""

    n: int
    total_weight: float
    ranges: dict[str, ValueRange]
    categories: dict[str, Categories]
    are_few: bool
    """Whether they were summed into cells."""


@dataclass(frozen=True)
class ModelRows:
    """`rows` has the response `y`, the weight `w`, `offsets` if any, and a column per variable."""

    session: Session
    sample: Sample
    rows: str
    summed: str
    """The same or, if they have few combinations, their cells. Sums of w times a term agree."""
    summed_count: int
    draw_pilot: Callable[[], str | None]
    total_weight: float
    ranges: dict[str, ValueRange]
    terms: Terms
    numbers: dict[Atom, NumberColumns]
    factors: dict[Atom, tuple[Factor, Categories]]

    @property
    def pilot(self) -> str | None:
        """About PILOT_ROWS of the rows, if `summed` has many more. They are drawn on first use."""
        return self.draw_pilot()

    @property
    def n(self) -> int:
        return self.sample.summary.n

    @property
    def response(self) -> ValueRange:
        return self.ranges["y"]

    @property
    def offset(self) -> ValueRange | None:
        return self.ranges.get("offsets")

    def known(self) -> Known:
        categories = {
            factor.column.removesuffix("_present"): listed
            for factor, listed in self.factors.values()
        }
        return Known(self.n, self.total_weight, self.ranges, categories, self.summed != self.rows)

    def patterns(self) -> Patterns | None:
        """For equations that are linear in the response, as those of a glm are."""
        keys = [factor.column for factor, _ in self.factors.values()]
        keys += [column for number in self.numbers.values() for column in number.names]
        keys += ["offsets"] if self.offset else []
        if self.summed != self.rows:
            return Patterns(self.rows, ["y", *keys], self.summed_count)
        y, replicates = self.response, self.sample.summary.replicates
        if not replicates or not keys or y.low == y.high or not _is_large(self.sample):
            return None
        return at_both_ends(self.session, self.rows, self.n, keys, (y.low, y.high))

    def columns(self) -> list[ModelColumn]:
        categories = {atom: listed for atom, (_, listed) in self.factors.items()}
        return model_columns(self.terms, categories, self.numbers)


class ModelVariables:
    """A formula's variables, once they have been asked for."""

    def __init__(
        self, needs: Needs, response: str, terms: Terms, known: Known | None = None
    ) -> None:
        """`known` is what an earlier reading of the same rows found, which spares its passes."""
        dataset, self._terms, self._known = needs.dataset, terms, known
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

        self._layer: dict[str, str] = {}
        self._columns: dict[str, None] = {}
        complete = []
        for name, variable in variables.items():
            if name in coded:
                column = needs.column(self._categories[name].code(dataset, variable, searched))
                self._layer[name] = column
            else:  # numbers are stored as narrow as they came, and widened as they are read
                is_number = variable.type.kind.is_number
                column = needs.column(
                    variable.with_nan or variable.sql if is_number else numbers[name]
                )
                self._layer[name] = f"CAST({column} AS DOUBLE)"
            self._columns[column] = None
            has_nan = variable.with_nan and name not in coded
            complete.append(f"{stored_without_nan(column) if has_nan else column} IS NOT NULL")
        self._are_few = known.are_few if known else None
        if known is None and (count := dataset.binding.fixed_rows or 0) >= FEWEST_UNCOPIED:
            values = {column: needs.columns[column] for column in self._columns}
            rows = select(dataset.rows, values, dataset.domain)
            self._are_few = has_few_cells(dataset.session, rows, list(values), count)
        needs.rows(" AND ".join(complete), "few" if known or self._are_few else "many")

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
        known = self._known
        session, sample, columns = reading.session, reading.uncounted(), list(self._columns)
        names, atoms = self._names, self._terms.atoms
        numbers = {a: number_columns(a, names[a]) for a in atoms if names[a] in self._roles}
        derived = {name: sql for number in numbers.values() for name, sql in number.layer.items()}
        if self._terms.offsets:
            derived["offsets"] = " + ".join(names[atom] for atom in self._terms.offsets)
        layers = [self._layer, derived]

        are_few = self._are_few
        if are_few is None and _is_large(sample):
            are_few = has_few_cells(session, sample.rows, columns, sample.summary.rows)
        cells = store_cells(session, sample.rows, columns) if are_few else None
        table = cells.table if cells else None
        if known is None:
            rows = layered(table or sample.rows, layers)
            ranges, total_weight, found = find_ranges(session, rows, [*self._roles, *derived])
            if not found:
                raise no_rows(reading.dataset, list(self._variables.values()))
            self._refuse_infinite(ranges)
            sample = sample.counted(cells.rows if cells else found)
        else:
            ranges, total_weight, sample = known.ranges, known.total_weight, sample.counted(known.n)

        n, renumbered = sample.summary.n, dict[str, str]()
        summed, count = layered(table or sample.rows, layers), cells.count if cells else n
        subsample = cache(partial(sample.subsample, n // PILOT_ROWS, columns))

        def pilot() -> str | None:
            is_large = not cells and n >= 4 * PILOT_ROWS
            return layered(subsample(), [*layers, renumbered]) if is_large else None

        if known:
            kept = known.categories
        else:
            kept = _occupied(session, [*filter(None, [pilot()]), summed], count, self._categories)
        renumbered, factors = _as_factors(self._categories, kept, not sample.is_stored)
        return ModelRows(
            session,
            sample,
            layered(sample.rows, [*layers, renumbered]),
            layered(summed, [renumbered]),
            count,
            pilot,
            total_weight,
            ranges,
            self._terms,
            numbers,
            {atom: factors[names[atom]] for atom in atoms if names[atom] in factors},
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


def _is_large(sample: Sample) -> bool:
    return sample.summary.rows * (1 + (sample.summary.replicates or 0)) >= 4 * PILOT_ROWS


def find_ranges(
    session: Session, rows: str, columns: list[str]
) -> tuple[dict[str, ValueRange], float, int]:
    """Each column's range and weighted mean, the total weight, and the number of rows."""
    wanted = {"total_weight": "sum(w)", "n": "count(*)"}
    for j, sql in enumerate(columns):
        wanted |= {f"low{j}": f"min({sql})", f"high{j}": f"max({sql})"}
        wanted[f"mean{j}"] = f"sum(w * {sql}) / sum(w)"
    figures = session.fetch(aggregate(rows, wanted)).row(0, named=True)
    ranges = {}
    for j, sql in enumerate(columns if figures["n"] else []):
        low, high = figures[f"low{j}"], figures[f"high{j}"]
        ranges[sql] = ValueRange(low, high, min(max(figures[f"mean{j}"], low), high))
    return ranges, figures["total_weight"], figures["n"]


def _occupied(
    session: Session, tables: list[str], n: int, categories: dict[str, Categories]
) -> dict[str, Categories]:
    """The categories that have a row. `tables` ends with all the rows."""
    if not categories:
        return {}
    vector = RowVector([Block((Factor(name, c.count),)) for name, c in categories.items()])
    for rows in tables:
        counts = moments(session, rows, n, vector, multipliers=["1"]).totals[0]
        if counts.all():
            break
    return {
        name: listed.subset(np.flatnonzero(counts[span]).tolist())
        for (name, listed), (_, span) in zip(categories.items(), vector.spans(), strict=True)
    }


def _as_factors(
    listed: dict[str, Categories], kept: dict[str, Categories], from_files: bool
) -> tuple[dict[str, str], dict[str, tuple[Factor, Categories]]]:
    """With a layer of new codes for the variables that have lost a category."""
    renumbered, factors = {}, {}
    for name, categories in kept.items():
        column = name
        if categories.count < listed[name].count:
            column, texts = f"{name}_present", set(categories.texts)
            codes = np.cumsum([text in texts for text in listed[name].texts])
            renumbered[column] = f"{array(map(str, codes))}[{name}]"
        factor = Factor(column, categories.count)
        factors[name] = factor.from_files() if from_files else factor, categories
    return renumbered, factors
