"""Stores the rows that a model uses, with categories as codes, and checks their values."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from svyduck.designs.base import Sample, Sampling
from svyduck.engines.session import Session
from svyduck.engines.templates import aggregate, layered, select
from svyduck.errors import ExpressionError
from svyduck.estimators.categories import Categories, find_categories
from svyduck.estimators.coding import MAX_COEFFICIENTS
from svyduck.estimators.no_rows import no_rows
from svyduck.expressions.formula import Atom, Terms
from svyduck.expressions.quoting import array
from svyduck.expressions.scope import Kind
from svyduck.sources.dataset import Dataset, Variable
from svyduck.totals.products import moments
from svyduck.totals.vector import Block, Factor, RowVector

PILOT_ROWS = 100_000


@dataclass(frozen=True)
class Spread:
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
    spreads: dict[str, Spread]
    numbers: dict[Atom, str]
    factors: dict[Atom, tuple[Factor, Categories]]

    @property
    def n(self) -> int:
        return self.sample.summary.n

    @property
    def response(self) -> Spread:
        return self.spreads["y"]

    @property
    def offset(self) -> Spread | None:
        return self.spreads.get("offsets")


def store_model_rows(
    dataset: Dataset, sampling: Sampling, response: str, terms: Terms
) -> ModelRows:
    session = dataset.session
    variables = {"response": dataset.measurement(response)}
    roles, names = {"response": "response"}, {}
    for place, atom in enumerate([*terms.atoms, *terms.offsets]):
        variable = dataset.measurement(atom.text, exact=atom.categorical)
        if variable.sql == variables["response"].sql and not atom.offset:
            raise ExpressionError(f"{atom.label!r} is the response, so it cannot also be a term.")
        is_factor = atom.categorical or variable.type.kind in (Kind.TEXT, Kind.BOOLEAN)
        names[atom] = f"code{place}" if is_factor and not atom.offset else f"x{place}"
        variables[names[atom]] = variable
        if not is_factor or atom.offset:
            roles[names[atom]] = "offset" if atom.offset else "predictor"
    sample, categories = _store(dataset, sampling, variables, roles)

    wide = {name: "y" if name == "response" else f"{name}_value" for name in roles}
    layers = [{wide[name]: f"CAST({name} AS DOUBLE)" for name in roles}]
    if terms.offsets:
        layers.append({"offsets": " + ".join(wide[names[atom]] for atom in terms.offsets)})
    rows, n = layered(sample.rows, layers), sample.summary.n
    columns = [column for layer in layers for column in layer]
    spreads, found = find_spreads(session, rows, columns, {"total_weight": "sum(w)"})
    for name, variable in variables.items():
        if name in roles and math.isinf(spreads[wide[name]].largest):
            raise ExpressionError(
                f"The {roles[name]} {variable.text!r} is infinite in some rows. Look for a "
                "division by zero or the logarithm of zero, and leave them out with .where(...)."
            )

    pilot = sample.subsample(n // PILOT_ROWS) if n >= 4 * PILOT_ROWS else None
    renumbered, present = _drop_absent(session, [pilot, rows] if pilot else [rows], n, categories)
    return ModelRows(
        session,
        sample,
        layered(rows, [renumbered]),
        layered(pilot, [*layers, renumbered]) if pilot else None,
        found["total_weight"],
        spreads,
        {atom: wide[names[atom]] for atom in terms.atoms if names[atom] in roles},
        {atom: present[names[atom]] for atom in terms.atoms if names[atom] in categories},
    )


def _store(
    dataset: Dataset, sampling: Sampling, variables: dict[str, Variable], roles: dict[str, str]
) -> tuple[Sample, dict[str, Categories]]:
    """Variables with a role are numbers, and the others are coded."""
    numbers = {name: variables[name].as_number(role) for name, role in roles.items()}
    coded = {name: variable for name, variable in variables.items() if name not in roles}
    dataset.session.announce("Finding categories")
    categories, searched = _categories(dataset, coded, numbers)
    dataset.session.announce("Reading rows")
    # Numbers are stored as narrow as they came, and widened as they are read.
    columns = {
        n: variables[n].sql if variables[n].type.kind.is_number else sql
        for n, sql in numbers.items()
    }
    columns |= {name: categories[name].code(dataset, one, searched) for name, one in coded.items()}
    sample = sampling.hold(dataset, columns, " AND ".join(f"{c} IS NOT NULL" for c in columns))
    if sample.summary.n == 0:
        raise no_rows(dataset, list(variables.values()))
    return sample, categories


def _categories(
    dataset: Dataset, variables: dict[str, Variable], numbers: dict[str, str]
) -> tuple[dict[str, Categories], str]:
    """The categories, and the condition on the rows that were searched for them."""
    keys = {name: variable.as_key("predictor") for name, variable in variables.items()}
    complete = " AND ".join(f"{sql} IS NOT NULL" for sql in (keys | numbers).values())
    # Ignoring missing values spares reading the other columns; the extra categories drop out later.
    for condition in (dataset.domain, f"{dataset.domain} AND {complete}"):
        rows = select(dataset.rows, keys, condition)
        found = find_categories(dataset.session, rows, variables, MAX_COEFFICIENTS)
        crowded = [name for name in found if found[name].count > MAX_COEFFICIENTS]
        if not crowded:
            return found, condition
    raise ExpressionError(
        f"{variables[crowded[0]].text!r} has {found[crowded[0]].count:,} categories, but the limit "
        f"is {MAX_COEFFICIENTS:,} coefficients. Group its values, or cast it to a number."
    )


def find_spreads(
    session: Session, rows: str, columns: list[str], also: dict[str, str] | None = None
) -> tuple[dict[str, Spread], dict[str, Any]]:
    """Each column's range and weighted mean, and other aggregates from the same scan."""
    wanted = dict(also or {})
    for j, sql in enumerate(columns):
        wanted |= {f"low{j}": f"min({sql})", f"high{j}": f"max({sql})"}
        wanted[f"mean{j}"] = f"sum(w * {sql}) / sum(w)"
    found = session.fetch(aggregate(rows, wanted)).row(0, named=True)
    spreads = {}
    for j, sql in enumerate(columns):
        low, high = found[f"low{j}"], found[f"high{j}"]
        spreads[sql] = Spread(low, high, min(max(found[f"mean{j}"], low), high))
    return spreads, found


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
    for (name, all_found), (_, span) in zip(categories.items(), vector.spans(), strict=True):
        occupied = counts[span] > 0
        column = name if occupied.all() else f"{name}_present"
        if column != name:
            renumbered[column] = f"{array(map(str, np.cumsum(occupied)))}[{name}]"
        kept = all_found.subset(np.flatnonzero(occupied).tolist())
        present[name] = Factor(column, kept.count), kept
    return renumbered, present
