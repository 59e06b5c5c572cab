"""Finds a text file's delimiter and header from its first lines."""

import csv
import re
from collections import Counter
from dataclasses import dataclass

from svyduck.errors import SourceError
from svyduck.sources.formats.data_file import DataFile
from svyduck.sources.formats.options import ReadOptions

_DELIMITERS = "\t;|,"
_ROWS_SEEN = 500
_NUMBER = r"[-+]?[\d.,]*\d(?:[eE][-+]?\d+)?"


@dataclass(frozen=True)
class Header:
    """How a delimited file is laid out."""

    delimiter: str
    names: list[str]
    lines_before_rows: int
    padded_quotes: bool
    """Whether several spaces come before an opening quote."""
    unnamed: int = 0
    """How many fields at the end of each row the header lacks. They must be empty."""


@dataclass(frozen=True)
class _Row:
    """One that is not empty."""

    cells: list[str]
    line: int
    """The last that it takes up, from 1."""

    @property
    def width(self) -> int:
        """Without empty cells at the end."""
        return max(place for place, cell in enumerate(self.cells, 1) if cell)

    @property
    def numbers(self) -> int:
        return sum(bool(re.fullmatch(_NUMBER, cell)) for cell in self.cells)


def find_header(file: DataFile, head: str, options: ReadOptions) -> Header:
    lines, given = [f"{line}\n" for line in head.split("\n")[:-1]], options.delimiter
    if declared := re.fullmatch(r'"?sep=(.)"?[,;]*\n', "".join(lines[:1]), re.IGNORECASE):
        lines[0], given = "\n", given or declared[1]
    readings = {delimiter: _rows(lines, delimiter) for delimiter in given or _DELIMITERS}
    delimiter = max(readings, key=lambda candidate: _evidence(readings[candidate]))
    if not (rows := readings[delimiter]):
        raise SourceError(f"{file} is empty. Fetch or save it again.")
    width, place = _usual_width(rows), 0
    if not isinstance(options.skip, int):
        place = next((k for k in range(len(rows)) if not _is_title(rows[k : k + 3], width)), 0)
    header, *body = rows[place:]
    if width == 1 and given is None:
        _refuse_undelimited(file, header, body)
    if header.numbers == sum(map(bool, header.cells)):
        raise SourceError(
            f"{file} has no header: line {header.line}, the first with {width} fields, has only "
            "numbers. Add a line that names each column or, if it is fixed-width, give layout=."
        )

    cells, last_line = header.cells, header.line
    if len(cells) == width - 1 and _has_row_names(body, lines):
        cells = ["", *cells]
    if not isinstance(options.skip, tuple):
        last_line = _last_header_line(file, header, body)
    width = max(width, header.width)
    names = [" ".join(name.split("\n")) for name in (cells + [""] * width)[:width]]
    names = [name or f"column{j}" for j, name in enumerate(names, 1)]
    padded = re.search(rf'(?m)(^|{re.escape(delimiter)})  +"[^"]', head[:100_000]) is not None
    return Header(delimiter, names, last_line, padded, max(width - len(cells), 0))


def _refuse_undelimited(file: DataFile, header: _Row, body: list[_Row]) -> None:
    """One column is possible, but its name is not a record of digits, or several spaced words."""
    first = header.cells[0]
    digits = sum(map(str.isdigit, first))
    is_record = digits >= 6 and 2 * digits > len(first.replace(" ", ""))
    fields = [row.cells[0].split() for row in body]
    is_spaced = bool(fields) and all(
        len(words) > 1 and any(re.fullmatch(_NUMBER, word) for word in words) for words in fields
    )
    if is_record or (is_spaced and len(first.split()) > 1):
        raise SourceError(
            f"{file} has no delimiter, and seems to be fixed-width: it starts {first[:40]!r}. In "
            "sd.read give layout=, or give the .xml codebook of an IPUMS extract as the path. "
            "If single spaces part its fields give delimiter=' ', and if it has one column "
            "delimiter=','."
        )


def _has_row_names(body: list[_Row], lines: list[str]) -> bool:
    """R's write.table starts each row with a name of its own, for which the header has no field."""
    names = [row.cells[0] for row in body]
    are_counted = names == [str(k) for k in range(1, len(body) + 1)]
    are_quoted = all(lines[row.line - 1].startswith('"') for row in body)
    has_more = any(row.width == len(row.cells) for row in body)
    header_is_quoted = body and lines[body[0].line - 2].startswith('"')
    is_as_r_writes = are_quoted and header_is_quoted and len(set(names)) == len(names)
    return has_more and bool(is_as_r_writes or (are_counted and len(body) > 2))


def _last_header_line(file: DataFile, header: _Row, body: list[_Row]) -> int:
    """Survey tools put the questions' wording, and more, under the names."""
    for row in body[:2]:
        if all(cell.startswith('{"ImportId"') for cell in row.cells if cell):  # Qualtrics
            return row.line
    if len(body) < 3 or body[0].numbers:
        return header.line
    columns = zip(*(row.cells for row in body), strict=False)
    numeric = [
        first
        for first, *others in columns
        if any(others) and all(re.fullmatch(f"{_NUMBER}|NA|[.]|", cell) for cell in others)
    ]
    worded = [cell for cell in numeric if any(map(str.isalpha, cell))]
    # A row of missing values repeats one word, and a row of questions does not.
    if len(set(worded)) > 1:
        raise SourceError(
            f"Line {body[0].line} of {file} has words, such as {worded[0][:40]!r}, where the other "
            f"rows have numbers. If it is a second header give skip=[{body[0].line}] in sd.read, "
            "and if it is a respondent skip=[]."
        )
    return header.line


def _rows(lines: list[str], delimiter: str) -> list[_Row]:
    reader, rows = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), []
    try:
        for cells in reader:
            if any(cells := [cell.strip() for cell in cells]):
                rows.append(_Row(cells, reader.line_num))
            if len(rows) == _ROWS_SEEN:
                break
    except csv.Error:  # a stray quote made a huge field; the rows before it are enough
        pass
    return rows


def _usual_width(rows: list[_Row]) -> int:
    counts = Counter(len(row.cells) for row in rows)
    return max(counts, key=lambda width: (counts[width] * (1 if width > 1 else 0.1), width))


def _evidence(rows: list[_Row]) -> int:
    """The rows that are split alike. Decimal commas split the rows, but not the header."""
    width = _usual_width(rows) if rows else 0
    return sum(len(row.cells) == width or row.width == width for row in rows) if width > 1 else 0


def _is_title(rows: list[_Row], width: int) -> bool:
    """Of the first of three rows. One that is followed by numbers can only be the header."""
    if len(rows) == 1 or width == 1:
        return False
    row, following, third = rows[0], rows[1], rows[-1]
    filled = sum(map(bool, row.cells))
    if filled == 1 and row.cells[0]:
        return not (len(row.cells) == width - 1 == 1 and following.numbers)
    if 2 * following.numbers >= following.width:
        return False
    if 2 * filled < width:
        return True
    if following.numbers:
        return False
    # Where all is text, an empty line does not show that the row above it is no header.
    is_apart = following.line > row.line + 1 and third.numbers > 0
    is_as_wide = width in (row.width, len(row.cells))
    is_one_short = len(row.cells) == width - 1 and not third.numbers
    return is_apart or row.cells[0].startswith("#") or not (is_as_wide or is_one_short)
