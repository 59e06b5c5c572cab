"""The options of sd.read."""

import codecs
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from svyduck.errors import SourceError, is_number
from svyduck.sources.formats.codebook import Codebook

Code = str | float
Missing = Code | Sequence[Code] | Mapping[str, Code | Sequence[Code]]


@dataclass(frozen=True)
class ReadOptions:
    """They are checked when given, and can key a cache."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    missing: tuple[tuple[str | None, tuple[Code, ...]], ...] = ()
    """Codes by column, where None stands for all of them."""
    labels: bool | tuple[str, ...] = False
    layout: Codebook | str | None = None
    """A string is an absolute path, as is `catalog`."""
    catalog: str | None = None
    member: str | None = None
    sheet: str | None = None
    table: str | None = None
    skip: int | tuple[int, ...] | None = None

    def __post_init__(self) -> None:
        try:
            "".encode(self.encoding or "utf-8")
            codecs.getincrementaldecoder(self.encoding or "utf-8")
        except (LookupError, TypeError):
            raise SourceError(
                f"encoding={self.encoding!r} is not known. Give one such as 'cp1252' or 'utf-16'."
            ) from None
        usable = isinstance(self.delimiter, str) and len(self.delimiter) == 1
        if self.delimiter is not None and (not usable or self.delimiter in '"\r\n\0'):
            raise SourceError(f"delimiter={self.delimiter!r} must be one character, such as ';'.")
        if self.decimal not in (None, ".", ","):
            raise SourceError(f"decimal={self.decimal!r} must be '.' or ','.")
        named = isinstance(self.labels, tuple) and all(isinstance(n, str) for n in self.labels)
        if not (named or isinstance(self.labels, bool)):
            raise SourceError(f"labels={self.labels!r} must be True, False or a list of columns.")
        for option in ("member", "sheet", "table"):
            if not isinstance(getattr(self, option), str | None):
                raise SourceError(f"{option}={getattr(self, option)!r} must be a name.")
        is_count = type(self.skip) is int and self.skip >= 0
        is_list = isinstance(self.skip, tuple) and all(type(k) is int and k for k in self.skip)
        if not (self.skip is None or is_count or is_list):
            raise SourceError(
                f"skip={self.skip!r} must be the number of lines above the header, or a list of "
                "line numbers, in which 1 is the first and -1 the last."
            )

    def wants_labels(self, column: str) -> bool:
        return self.labels is True or self.insists_on_labels(column)

    def insists_on_labels(self, column: str) -> bool:
        """Whether the column was named."""
        return isinstance(self.labels, tuple) and any(is_named(column, n) for n in self.labels)

    def codes(self, column: str) -> tuple[Code, ...] | None:
        """None if the user said nothing of this column."""
        applying = [codes for name, codes in self.missing if is_named(column, name)]
        return sum(applying, ()) if applying else None

    def given(self) -> set[str]:
        return {name for name, value in vars(self).items() if value not in (None, False, ())}


def is_named(column: str, name: str | None) -> bool:
    return name is None or name.casefold() == column.casefold()


def as_missing(given: Missing | None) -> tuple[tuple[str | None, tuple[Code, ...]], ...]:
    if given is None:
        return ()
    pairs: list[tuple[str | None, Any]] = [(None, given)]
    if isinstance(given, Mapping):
        pairs = [(str(name), codes) for name, codes in given.items()]
    listed = [
        (n, tuple(c) if isinstance(c, list | tuple | set | range) else (c,)) for n, c in pairs
    ]
    if not all(isinstance(code, str) or is_number(code) for _, codes in listed for code in codes):
        raise SourceError(
            f"missing={given!r} must be a list of numbers or text, or a dict of those by column."
        )
    return tuple(listed)
