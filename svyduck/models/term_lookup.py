"""Finds a model's coefficients from the terms that a user names."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

from svyduck.errors import ExpressionError, listing
from svyduck.expressions.formula import Term, parse_terms, term_label
from svyduck.expressions.scope import Scope
from svyduck.models.coding import ModelColumn


@dataclass(frozen=True)
class TermLookup:
    """The terms of a model that was given by a formula."""

    scope: Scope
    columns: Sequence[ModelColumn]

    def meanings(self) -> list[Hashable]:
        """For each coefficient, its term's variables and whether each is categorical."""
        return [
            frozenset((atom.meaning, atom in column.places, atom.curve) for atom in column.term)
            for column in self.columns
        ]

    def bends(self) -> dict[int, frozenset[Hashable]]:
        return {place: column.bends for place, column in enumerate(self.columns) if column.bends}

    def all(self) -> dict[str, list[int]]:
        """Each term but the intercept, with the places of its coefficients."""
        return {term_label(term): places for term, places in self._places().items() if term}

    def find(self, text: str) -> list[int]:
        """By a term's label, a coefficient's name, or terms in a formula's notation."""
        if places := self.all().get(text):
            return places
        if places := [j for j, column in enumerate(self.columns) if column.name == text.strip()]:
            return places
        try:
            wanted = parse_terms(text, self.scope).terms
        except ExpressionError:
            wanted = ()
        matches = [self._match(term) for term in wanted]
        if not matches or not all(matches):
            raise ExpressionError(
                f"{text!r} is not a term of the model. Its terms are {listing(self.all(), 30)}."
            )
        return [place for places in matches for place in places]

    def _places(self) -> dict[Term, list[int]]:
        places: dict[Term, list[int]] = {}
        for place, column in enumerate(self.columns):
            places.setdefault(column.term, []).append(place)
        return places

    def _match(self, wanted: Term) -> list[int]:
        terms = self._places()
        exact = [term for term in terms if set(term) == set(wanted)]
        # race will do for C(race, ref=2), where the model has only one term that it could be.
        meanings = sorted(atom.meaning for atom in wanted)
        loose = [term for term in terms if sorted(atom.meaning for atom in term) == meanings]
        matches = exact or loose
        return terms[matches[0]] if len(matches) == 1 else []
