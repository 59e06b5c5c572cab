"""The columns that a formula gives a group, which may lack some categories."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from svyduck.analysis.categories import Categories
from svyduck.expressions.formula import Atom, Terms
from svyduck.models.coding import ModelColumn, model_columns
from svyduck.models.curves import NumberColumns


@dataclass(frozen=True)
class GroupColumns:
    """Those that it would have by itself, with their categories' places among all the groups'."""

    columns: list[ModelColumn]
    moved: dict[Atom, str]
    """The factors whose usual reference it lacks, each with a note."""

    @classmethod
    def of(
        cls,
        terms: Terms,
        categories: Mapping[Atom, Categories],
        numbers: Mapping[Atom, NumberColumns],
        present: Mapping[Atom, Sequence[int]],
    ) -> "GroupColumns":
        own = {atom: listed.subset(present[atom]) for atom, listed in categories.items()}
        columns = [
            replace(column, places={atom: present[atom][k] for atom, k in column.places.items()})
            for column in model_columns(terms, own, numbers)
        ]
        moved = {
            atom: f"the reference of {atom.label} is {own[atom].labels[0]!r} here, since the "
            f"group has no {listed.labels[0]!r}"
            for atom, listed in categories.items()
            if atom.reference is None and present[atom][0] != 0
        }
        return cls(columns, moved)

    def notes(self, every: Sequence[ModelColumn]) -> dict[int, str]:
        """By place among `every` coefficient, for those that a moved reference changes."""
        notes = {}
        for atom, note in self.moved.items():
            # A term that has a coefficient for the reference category measures nothing from it.
            terms = {column.term for column in every if atom in column.places}
            terms -= {column.term for column in every if column.places.get(atom) == 0}
            affected = [part for term in terms for part in (set(term), set(term) - {atom})]
            for place, column in enumerate(every):
                if set(column.term) in affected:
                    notes[place] = note
        return notes
