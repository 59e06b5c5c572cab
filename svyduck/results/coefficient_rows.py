"""A model's coefficients as a reader sees them: factors under headings, with references."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from svyduck.results.labels import Labels, variable_in

Path = tuple[str, ...]
"""A row's label, after those of the headings above it."""


@dataclass(frozen=True)
class CoefficientNames:
    """The names of each term's coefficients, and for a factor's first, that of its reference."""

    terms: Mapping[str, Sequence[str]]
    references: Mapping[str, str] = field(default_factory=dict)

    def path(self, name: str, labels: Labels) -> Path:
        term = next((term for term, names in self.terms.items() if name in names), name)
        if label := labels.given.get(name.casefold()):
            return (label,)
        parts = _interacting(term)
        if len(parts) == 1:
            return self._of_one(term, name, labels)
        heading = " × ".join(map(labels.variable, parts))
        own = _interacting(name)
        if name == term or len(own) != len(parts):
            return (heading,) if name == term else (heading, name)
        paths = [self._of_one(part, piece, labels) for part, piece in zip(parts, own, strict=True)]
        return heading, " × ".join(path[-1] for path in paths if path[1:])

    def reference_before(self, name: str, labels: Labels) -> Path | None:
        if name not in self.references:
            return None
        term = next(term for term, names in self.terms.items() if name in names)
        category = self.references[name].removesuffix("] (reference)").removeprefix(f"{term}[")
        return labels.variable(term), labels.value(term, category)

    def _of_one(self, term: str, name: str, labels: Labels) -> Path:
        if category := re.fullmatch(r"\[(?:T\.)?(.*)\]", name.removeprefix(term), re.DOTALL):
            return labels.variable(term), labels.value(term, category[1])
        return (labels.variable(name),)


def matching(text: str, terms: Mapping[str, Sequence[str]], names: Sequence[str]) -> list[str]:
    """The rows' names that a term, its variable, or a row's own name stands for."""
    wanted = variable_in(text).casefold()
    alike = [text] if text in terms else [t for t in terms if variable_in(t).casefold() == wanted]
    return [name for term in alike for name in terms[term]] or [n for n in names if n == text]


def _interacting(text: str) -> list[str]:
    """Split at the colons that are outside all brackets."""
    parts, depth = [""], 0
    for character in text:
        depth += (character in "([") - (character in ")]")
        if character == ":" and not depth:
            parts.append("")
        else:
            parts[-1] += character
    return parts
