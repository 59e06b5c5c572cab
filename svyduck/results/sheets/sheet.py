"""A table laid out for a reader, as plain data that every format can write."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any


@dataclass(frozen=True)
class Cell:
    """Text, which a spreadsheet shows as `number` in its `pattern` if it is a plain one."""

    text: str = ""
    number: float | None = None
    pattern: str = ""
    is_figure: bool = False
    """Whether it was made from numbers, and not from a user's text."""
    mark: str = ""
    """It points to a note."""
    source: int | None = None
    """The row of the result that it shows."""

    @property
    def marked(self) -> str:
        return f"{self.text} [{self.mark}]" if self.mark else self.text


@dataclass(frozen=True)
class Row:
    """A heading has text in its first cell only, apart from any test of the rows below it."""

    cells: list[Cell]
    is_heading: bool = False
    is_indented: bool = False


@dataclass(frozen=True)
class Sheet:
    """`spanners` has an entry for each of the `heads`. Equal neighbours are one heading."""

    title: str
    heads: list[str]
    rows: list[Row]
    notes: list[str] = field(default_factory=list)
    spanners: list[str] = field(default_factory=list)
    description: str = ""
    is_title_needed: bool = False
    """Whether it says something that the table does not, such as a model's formula."""

    def retitled(self, title: str | None) -> "Sheet":
        if title is None or title == self.title:
            return self
        notes = (
            [f"{self.title}.", *self.notes] if self.is_title_needed and self.title else self.notes
        )
        return replace(self, title=title, notes=notes, is_title_needed=False)

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> "Sheet":
        """The inverse of dataclasses.asdict."""
        rows = [Row(**row | {"cells": [Cell(**c) for c in row["cells"]]}) for row in plain["rows"]]
        return replace(cls(**plain), rows=rows)

    @property
    def flat_heads(self) -> list[str]:
        """For a format that has one row of them."""
        pairs = zip(self.spanners or [""] * len(self.heads), self.heads, strict=True)
        return [": ".join(filter(None, pair)) for pair in pairs]

    @property
    def are_figures(self) -> list[bool]:
        """By column."""
        return [any(row.cells[k].is_figure for row in self.rows) for k in range(len(self.heads))]

    def spans(self) -> Iterator[tuple[str, int, int]]:
        """Each spanner's text, first column and width. Nothing, if there are none."""
        start = 0
        for end in range(1, len(self.spanners) + 1 if any(self.spanners) else 0):
            if end == len(self.spanners) or self.spanners[end] != self.spanners[start]:
                yield self.spanners[start], start, end - start
                start = end

    def widths(self) -> list[int]:
        """Of each column, in characters. A head may wrap between its words."""
        return [
            max(
                [
                    *(len(word) for word in head.split()),
                    min(len(head), 12),
                    *(
                        len(row.cells[k].marked) + 2 * (row.is_indented and not k)
                        for row in self.rows
                    ),
                ]
            )
            for k, head in enumerate(self.heads)
        ]


@dataclass(frozen=True)
class Image:
    """A plot, as PNG."""

    title: str
    png: bytes
    inches: float
    """Its width."""
    description: str = ""


def printable(text: str) -> str:
    """A category must not be able to move a terminal's cursor, or spoil a file's XML."""
    return "".join(c if c.isprintable() or c == "\xa0" else repr(c)[1:-1] for c in text)
