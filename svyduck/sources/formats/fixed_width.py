"""Converts fixed-width text. Its fields are cut out a block at a time, and typed as a CSV's are."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from svyduck.engines.session import Session
from svyduck.errors import SourceError
from svyduck.sources.formats.codebook import Codebook, Entry, Hierarchy
from svyduck.sources.formats.column_types import Table, write_typed
from svyduck.sources.formats.data_file import READ_ERRORS, DataFile, unreadable
from svyduck.sources.formats.decoding import find_encoding, text_blocks
from svyduck.sources.formats.fields import Field
from svyduck.sources.formats.lines import cut_last_lines, without_skipped
from svyduck.sources.formats.options import ReadOptions

Records = NDArray[Any]
"""A row for each line, and a column for each byte or character."""

_SEPARATOR = "\x1f"
_MOST_CHARACTERS = 8_000_000


def convert_fixed(
    session: Session,
    file: DataFile,
    codebook: Codebook,
    options: ReadOptions,
    target: Path,
    cautions: list[str],
) -> list[Field]:
    clean, entries = target.with_name("clean.csv"), codebook.entries
    try:
        encoding = find_encoding(file, options.encoding, cautions, codebook.encoding)
        cutter = _Cutter(file, codebook, encoding)
        with clean.open("wb") as out:
            for block in without_skipped(file, text_blocks(file, encoding), options.skip):
                out.writelines(cutter.delimited(block))
    except READ_ERRORS as error:
        raise unreadable(file, error) from None
    cut_last_lines(file, clean, options.skip)
    names = [entry.name for entry in entries]
    table = Table(file, clean, names, _SEPARATOR, quote="", entries=entries, is_fixed_width=True)
    fields = write_typed(session, table, options, target)
    return [
        _unless_beyond(*pair, file, cutter.longest) for pair in zip(fields, entries, strict=True)
    ]


def _unless_beyond(field: Field, entry: Entry, file: DataFile, longest: int) -> Field:
    if entry.first <= longest:
        return field
    caution = (
        f"The layout puts {entry.name!r} at {entry.first}, but no line of {file} is longer than "
        f"{longest}, so it is always missing. Check that the layout is this file's."
    )
    return replace(field, traits=replace(field.traits, caution=caution))


class _Cutter:
    """Turns blocks of lines into delimited UTF-8. It carries a household from one to the next."""

    def __init__(self, file: DataFile, codebook: Codebook, encoding: str) -> None:
        self._file, self._encoding, self._hierarchy = file, encoding, codebook.hierarchy
        self._width = width = max(entry.last for entry in codebook.entries)
        self._household: Records | None = None
        self._counts_bytes: bool | None = None
        self._plain_lengths: set[int] = set()
        self.longest = 0
        # A line is built from its record, then its household's, then a separator and a line feed.
        separator = width * (2 if self._hierarchy else 1)
        places: list[int] = []
        for entry in codebook.entries:
            start = entry.first - 1 + (width if entry.in_household else 0)
            places += [*range(start, start + entry.last - entry.first + 1), separator]
        self._places = np.array([*places[:-1], separator + 1])

    def delimited(self, block: str) -> Iterator[bytes]:
        if "\t" in block or _SEPARATOR in block:
            raise SourceError(
                f"{self._file} has tabs or control characters, so its positions are unclear. "
                "If it is delimited, leave layout= out. Otherwise replace them with spaces."
            )
        lines = [line for line in block.split("\n") if line and not line.isspace()]
        if len(self._plain_lengths) < 100:
            self._plain_lengths.update(len(line) for line in lines[:1000] if line.isascii())
        at_once = max(_MOST_CHARACTERS // max(self._width, len(self._places)), 1)
        for start in range(0, len(lines), at_once):
            yield self._cut(lines[start : start + at_once], block.isascii())

    def _cut(self, lines: list[str], is_ascii: bool) -> bytes:
        if self._household is not None and self._household.max() > 127:
            is_ascii = False
        if not is_ascii and self._positions_are_bytes(lines):
            lines = [line.encode(self._encoding).decode("latin-1") for line in lines]
        self.longest = max(self.longest, *map(len, lines))
        code, unit = ("ascii", np.uint8) if is_ascii else ("utf-32-le", np.uint32)
        padded = "".join([line[: self._width].ljust(self._width) for line in lines])
        records = np.frombuffer(padded.encode(code), unit).reshape(len(lines), self._width)
        parts = self._persons(records, self._hierarchy) if self._hierarchy else [records]
        ends = np.broadcast_to(np.array([ord(_SEPARATOR), ord("\n")], unit), (len(parts[0]), 2))
        cut = np.hstack([*parts, ends]).take(self._places, axis=1).tobytes()
        if is_ascii:
            return cut
        text = cut.decode(code)
        if self._counts_bytes:
            text = text.encode("latin-1").decode(self._encoding)
        return text.encode()

    def _positions_are_bytes(self, lines: list[str]) -> bool:
        """Where a letter takes several bytes, SAS counts those and an editor counts letters."""
        if self._counts_bytes is not None or self._encoding.startswith(("utf-16", "utf-32")):
            return bool(self._counts_bytes)
        sizes = [(len(line), len(line.encode(self._encoding))) for line in lines]
        wide = [size for size in sizes if size[0] != size[1]]
        if not wide:
            return False
        # The right measure makes the lines as long as one another.
        unlike = [len(self._plain_lengths | {size[k] for size in wide}) for k in (0, 1)]
        if unlike[0] == unlike[1] and not self._same_either_way(lines):
            raise SourceError(
                f"{self._file} has letters of several bytes, and its lines do not show whether "
                "positions count bytes or letters. Pad the lines to one length, or save the file "
                "in a one-byte encoding and give encoding=."
            )
        if unlike[0] != unlike[1]:
            self._counts_bytes = unlike[1] < unlike[0]
        return bool(self._counts_bytes)

    def _same_either_way(self, lines: list[str]) -> bool:
        return all(line[: self._width].isascii() for line in lines)

    def _persons(self, records: Records, hierarchy: Hierarchy) -> list[Records]:
        """The persons' records, and beside each that of its household."""
        if self._household is not None:
            records = np.vstack([self._household.astype(records.dtype), records])
        is_household = _has(records, hierarchy.record_type, hierarchy.household)
        is_person = _has(records, hierarchy.record_type, hierarchy.person)
        latest = np.maximum.accumulate(np.where(is_household, np.arange(len(records)), -1))
        persons, households = records[is_person], records[latest[is_person]]
        key = _span(hierarchy.key) if hierarchy.key else slice(0)
        if (latest[is_person] < 0).any() or (persons[:, key] != households[:, key]).any():
            raise SourceError(
                f"In {self._file}, a person's record does not follow that of their household. "
                "Use the extract as it came, without sorting or filtering its lines."
            )
        if latest[-1] >= 0:
            self._household = records[[latest[-1]]]
        return [persons, households]


def _span(entry: Entry) -> slice:
    return slice(entry.first - 1, entry.last)


def _has(records: Records, entry: Entry, code: str) -> NDArray[np.bool_]:
    width = entry.last - entry.first + 1
    spellings = {code.ljust(width), code.rjust(width), code.zfill(width)}
    wanted = np.array([list(map(ord, text[:width])) for text in spellings])
    return np.asarray((records[:, None, _span(entry)] == wanted).all(axis=2).any(axis=1))
