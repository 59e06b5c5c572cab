"""Leaves out the lines that skip= names, and finds a footer under a table."""

import csv
import itertools
import re
from collections.abc import Iterator
from pathlib import Path

from svyduck.errors import SourceError
from svyduck.sources.formats.data_file import DataFile

Skip = int | tuple[int, ...] | None

_TAIL_BYTES, _LONGEST_FOOTER = 1 << 18, 30
_TOTAL = re.compile(r"(grand |column )?(totals?|totale|totaal|sum|summe|gesamt|insgesamt):?", re.I)
_NOTE = re.compile(
    r"(data )?(sources?|notes?|footnotes?|quelle|fuente|fonte|bron)\b|copyright|©|\*+ ?\w|#+ \w"
    r"|(exported|generated|printed|downloaded) |\(?[\d,.]+ (rows?|records?)\b|end of (file|report)",
    re.I,
)


def without_skipped(file: DataFile, blocks: Iterator[str], skip: Skip) -> Iterator[str]:
    """They stay as empty lines, so that errors give the right number."""
    numbers = range(1, skip + 1) if isinstance(skip, int) else {k for k in skip or () if k > 0}
    last, seen = max(numbers[-1:] if isinstance(numbers, range) else numbers, default=0), 0
    for block in blocks:
        if seen < last:
            lines = block.split("\n")
            block = "\n".join(
                "" if k in numbers else text for k, text in enumerate(lines, seen + 1)
            )
            seen += len(lines) - 1
        yield block
    if seen < last:
        raise SourceError(f"skip= names line {last:,}, but {file} has only {seen:,}.")


def cut_last_lines(file: DataFile, clean: Path, skip: Skip) -> None:
    """Those that `skip` counts from the end, where empty lines do not count."""
    numbers = [k for k in skip if k < 0] if isinstance(skip, tuple) else []
    if not numbers:
        return
    start, lines = _tail(clean)
    filled = [place for place, line in enumerate(lines) if line]
    if -min(numbers) > len(filled):
        raise SourceError(f"skip= names line {min(numbers):,}, which is too far up {file}.")
    for number in numbers:
        lines[filled[number]] = ""
    _rewrite(clean, start, lines)


def cut_footer(clean: Path, delimiter: str, head: str) -> list[str]:
    """Removes a last row of totals and any notes, and returns them. `head` is the file's start."""
    start, lines = _tail(clean)
    filled = [place for place, line in enumerate(lines) if line][-_LONGEST_FOOTER:]
    first = len(lines)
    for place in reversed(filled):
        cells = [cell.strip() for cell in _cells(lines[place], delimiter) if cell.strip()]
        above = itertools.chain(lines[:place], head.split("\n")[:-_LONGEST_FOOTER] if start else ())
        if _is_note(lines[place], cells, delimiter) or _is_total(cells, delimiter, above):
            first = place
        elif len(cells) > 1:  # a lone cell may go on from a note above it
            break
    footer = [line for line in lines[first:] if line]
    if footer:
        _rewrite(clean, start, lines[:first])
    return footer


def _is_note(line: str, cells: list[str], delimiter: str) -> bool:
    if not (cells and _NOTE.match(cells[0]) and line.lstrip('" ').startswith(cells[0][:1])):
        return False
    # A sentence that was not quoted is split at its commas.
    is_sentence = re.match(r"[\w ]+: \S", cells[0]) and f"{delimiter} " in line
    return len(cells) == 1 or bool(is_sentence) or (len(cells) == 2 and cells[0].endswith(":"))


def _is_total(cells: list[str], delimiter: str, above: Iterator[str]) -> bool:
    """A word that other rows have too is one of the categories."""
    if not (cells and _TOTAL.fullmatch(cells[0])):
        return False
    if not all(_TOTAL.fullmatch(cell) or not any(map(str.isalpha, cell)) for cell in cells[1:]):
        return False
    rows = (_cells(line, delimiter) for line in above if cells[0] in line)
    return not any(cells[0] in map(str.strip, row) for row in rows)


def _cells(line: str, delimiter: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return [line, line]


def _tail(clean: Path) -> tuple[int, list[str]]:
    """The last whole lines, and the place in the file where they start."""
    with clean.open("rb") as opened:
        if (start := clean.stat().st_size - _TAIL_BYTES) > 0:
            opened.seek(start)
            opened.readline()
        return opened.tell(), opened.read().decode().split("\n")


def _rewrite(clean: Path, start: int, lines: list[str]) -> None:
    with clean.open("rb+") as opened:
        opened.seek(start)
        opened.write("\n".join([*lines, ""]).encode())
        opened.truncate()
