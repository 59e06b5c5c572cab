"""What a layout or codebook says about a file's variables."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import Enum
from numbers import Integral

from svyduck.errors import SourceError

MAX_WIDTH = 1_000_000


class Declared(Enum):
    """A variable's type, if the layout gives one."""

    NUMBER = "number"
    TEXT = "text"
    EITHER = "either"


@dataclass(frozen=True)
class Entry:
    """A variable, at positions that count from 1. A delimited file's have none, and are 0."""

    name: str
    first: int
    last: int
    decimals: int = 0
    """Implied ones, for a value that has no decimal point of its own."""
    declared: Declared = Declared.EITHER
    label: str = ""
    value_labels: tuple[tuple[str, str], ...] = ()
    in_household: bool = False
    """In a hierarchical file, whether it is on the household's record and not the person's."""
    caution: str = ""


@dataclass(frozen=True)
class Hierarchy:
    """A file in which each household's record is followed by those of its persons."""

    record_type: Entry
    household: str
    person: str
    key: Entry | None
    """It is on both kinds of record."""


@dataclass(frozen=True)
class Codebook:
    """The variables of a file, and any name and encoding that are given for it."""

    entries: tuple[Entry, ...]
    hierarchy: Hierarchy | None = None
    file_name: str | None = None
    encoding: str | None = None

    def check_positions(self, origin: object) -> None:
        if not self.entries:
            raise SourceError(f"{origin} gives no variables.")
        seen = set()
        for entry in self.entries:
            if not (1 <= entry.first <= entry.last <= MAX_WIDTH and 0 <= entry.decimals <= 30):
                raise SourceError(
                    f"In {origin}, {entry.name!r} runs from {entry.first} to {entry.last}, with "
                    f"{entry.decimals} decimals. Positions count from 1 to {MAX_WIDTH:,}, and give "
                    "the first and the last character, not a width."
                )
            if entry.name.casefold() in seen:
                raise SourceError(f"{origin} gives {entry.name!r} twice. Remove or rename one.")
            seen.add(entry.name.casefold())
        if sum(entry.last - entry.first + 2 for entry in self.entries) > MAX_WIDTH:
            raise SourceError(f"The fields of {origin} pass the limit of {MAX_WIDTH:,} characters.")


def codebook_of(layout: Mapping[str, object]) -> Codebook:
    entries = []
    for name, given in layout.items():
        numbers = tuple(given) if isinstance(given, list | tuple) else ()
        are_whole = all(isinstance(n, Integral) and not isinstance(n, bool) for n in numbers)
        if not (isinstance(name, str) and name and len(numbers) in (2, 3) and are_whole):
            raise SourceError(
                f"In layout, {name!r}: {given!r} must be a name with (first, last) or "
                "(first, last, decimals), counted from 1."
            )
        first, last, decimals = [*map(int, numbers), 0][:3]
        entries.append(Entry(name, first, last, decimals))
    codebook = Codebook(tuple(entries))
    codebook.check_positions("the layout")
    return codebook
