"""The columns of a model matrix: their names, and how R's rules code each factor."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass

from svyduck.analysis.categories import Categories
from svyduck.errors import ExpressionError, listing
from svyduck.expressions.formula import Atom, Term, Terms, term_label
from svyduck.models.curves import NumberColumns

MAX_COEFFICIENTS = 2_000


@dataclass(frozen=True)
class ModelColumn:
    """The product of some numeric columns, in the rows that have these categories."""

    name: str
    term: Term
    places: dict[Atom, int]
    numbers: tuple[str, ...] = ()
    bends: frozenset[Atom] = frozenset()
    """The curves of which it has a column other than the straight line."""
    outcome: int | None = None
    """Where each category of the response has its own coefficients, the place of this one's."""


def model_columns(
    terms: Terms, categories: Mapping[Atom, Categories], numbers: Mapping[Atom, NumberColumns]
) -> list[ModelColumn]:
    columns = [ModelColumn("Intercept", (), {})] if terms.intercept else []
    has_constant = terms.intercept
    for index, term in enumerate(terms.terms):
        choices: list[list[ModelColumn]] = []
        for atom in term:
            if atom not in categories:
                choices.append(_number_choices(term, atom, numbers[atom]))
                continue
            # A category is left out only if an earlier term can stand in for it.
            others = set(term) - {atom}
            covered = not others or any(others <= set(t) for t in terms.terms[:index])
            coded = _code(atom, categories[atom], contrast=covered and has_constant)
            choices.append([ModelColumn(name, term, {atom: place}) for name, place in coded])
            has_constant = True
        count = len(columns) + math.prod(map(len, choices))
        if count > MAX_COEFFICIENTS:
            raise ExpressionError(
                f"With {term_label(term)!r} the model has {count:,} coefficients, but the limit "
                f"is {MAX_COEFFICIENTS:,}. Group some categories, or drop the term."
            )
        for reversed_parts in itertools.product(*reversed(choices)):
            parts = reversed_parts[::-1]
            name = ":".join(part.name for part in parts)
            places = {atom: place for part in parts for atom, place in part.places.items()}
            factors = tuple(column for part in parts for column in part.numbers)
            bends = frozenset(atom for part in parts for atom in part.bends)
            columns.append(ModelColumn(name, term, places, factors, bends))
    if not columns:
        raise ExpressionError(
            "The formula has no terms and no intercept: nothing can be estimated."
        )
    return columns


def _number_choices(term: Term, atom: Atom, number: NumberColumns) -> list[ModelColumn]:
    return [
        ModelColumn(name, term, {}, (column,), frozenset([atom] if place else []))
        for place, (column, name) in enumerate(number.names.items())
    ]


def _code(atom: Atom, categories: Categories, contrast: bool) -> list[tuple[str, int]]:
    labels = categories.labels
    reference = 0 if atom.reference is None else categories.find(atom.reference)
    if reference is None:
        raise ExpressionError(
            f"In {atom.label}, the reference {str(atom.reference)!r} is not among the categories "
            f"in the rows used. Choose from {listing(labels)}."
        )
    if not contrast:
        return [(f"{atom.label}[{label}]", place) for place, label in enumerate(labels)]
    if len(labels) == 1:
        raise ExpressionError(
            f"{atom.label!r} has only the category {labels[0]!r} in the rows used, "
            "so it has no effect to estimate. Remove it from the formula."
        )
    return [
        (f"{atom.label}[T.{label}]", place)
        for place, label in enumerate(labels)
        if place != reference
    ]
