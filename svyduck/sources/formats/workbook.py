"""Converts a sheet of an Excel workbook, by writing its cells as CSV a row at a time."""

import csv
import re
import warnings
import zipfile
from collections.abc import Iterable, Sequence
from contextlib import closing
from dataclasses import replace
from datetime import datetime, time, timedelta
from pathlib import Path
from typing import Any

from svyduck.engines.session import Session
from svyduck.errors import SourceError, SvyduckError, lack_of_room, listing, suggestion
from svyduck.sources.formats.archives import member_names
from svyduck.sources.formats.data_file import DataFile, unreadable
from svyduck.sources.formats.delimited import convert_text
from svyduck.sources.formats.fields import Field
from svyduck.sources.formats.options import ReadOptions

_MOST_ROWS = 1_048_576
# A program that writes a formula does not compute it, and it would be read as an empty cell.
_UNCOMPUTED = re.compile(rb'<c (?![^>]*t="str")[^>]*><f[^>]*>[^<]*</f>(<v ?/>|<v></v>)?</c>')


def convert_workbook(
    session: Session, file: DataFile, options: ReadOptions, target: Path, cautions: list[str]
) -> list[Field]:
    ragged, even = target.with_name("cells.csv"), target.with_name("sheet.csv")
    with file.on_disk(target.with_name("member")) as path:
        member_names(path)  # which refuses one that expands too far
        try:
            width = _write_sheet(file, path, options, ragged)
        except SvyduckError:
            raise
        except Exception as error:  # the library raises many kinds for a damaged file
            raise (error if lack_of_room(error) else unreadable(file, error)) from None
    with ragged.open(encoding="utf-8", newline="") as rows:
        _write_csv(([*row, *[""] * (width - len(row))] for row in csv.reader(rows)), even)
    ragged.unlink()
    as_text = replace(options, encoding="utf-8", delimiter=",", decimal=options.decimal or ".")
    fields = convert_text(session, DataFile(even), None, as_text, target, cautions, file)
    even.unlink()
    return fields


def _write_sheet(file: DataFile, path: Path, options: ReadOptions, target: Path) -> int:
    import openpyxl

    with (
        warnings.catch_warnings(action="ignore"),  # of styles and extensions that it passes over
        closing(openpyxl.load_workbook(path, read_only=True, data_only=True)) as workbook,
    ):
        sheet, mark = _chosen_sheet(file, workbook.worksheets, options.sheet), options.decimal
        _refuse_uncomputed(file, path, sheet)
        rows = _limited(file, sheet.iter_rows(values_only=True))
        texts = ([_as_text(value, mark or ".") for value in row] for row in rows)
        return _write_csv(map(_trimmed, texts), target)


def _chosen_sheet(file: DataFile, sheets: Sequence[Any], name: str | None) -> Any:
    for sheet in sheets:
        sheet.reset_dimensions()  # some programs write them wrongly, which would cut the rows short
    by_name = {sheet.title.casefold(): sheet for sheet in sheets}
    if name is not None:
        if name.casefold() not in by_name:
            titles = (sheet.title for sheet in sheets)
            raise SourceError(f"{file} has no sheet {name!r}. {suggestion(name, titles)}")
        return by_name[name.casefold()]
    visible = [sheet for sheet in sheets if sheet.sheet_state == "visible"]
    filled = [sheet for sheet in visible if _has_cells(file, sheet)]
    if len(filled) > 1:
        raise SourceError(
            f"{file} has the sheets {listing(sheet.title for sheet in filled)}. "
            "Choose one with sheet= in sd.read."
        )
    return (filled or sheets)[0]


def _has_cells(file: DataFile, sheet: Any) -> bool:
    rows = _limited(file, sheet.iter_rows(values_only=True))
    return any(value is not None for row in rows for value in row)


def _limited(file: DataFile, rows: Iterable[Any]) -> Iterable[Any]:
    for number, row in enumerate(rows, 1):
        if number > _MOST_ROWS:
            raise SourceError(
                f"{file} has rows past Excel's limit of {_MOST_ROWS:,}. Save it again."
            )
        yield row


def _refuse_uncomputed(file: DataFile, path: Path, sheet: Any) -> None:
    with zipfile.ZipFile(path) as archive, archive.open(sheet._worksheet_path) as xml:
        end = b""
        for block in iter(lambda: xml.read(1 << 20), b""):
            if b"</f>" in end + block and _UNCOMPUTED.search(end + block):
                raise SourceError(
                    f"The sheet {sheet.title!r} of {file} has formulas that were never computed. "
                    "Open it in a spreadsheet program, and save it."
                )
            end = block[-10_000:]


def _as_text(value: object, decimal_mark: str) -> str:
    if isinstance(value, datetime) and value.time() == time():
        return value.date().isoformat()
    if isinstance(value, timedelta):
        value = value.total_seconds()
    if isinstance(value, float):
        return repr(value).removesuffix(".0").replace(".", decimal_mark)
    # A line feed within a cell would put the numbers of the rows out of step with the lines.
    return "" if value is None else " ".join(str(value).splitlines())


def _trimmed(row: list[str]) -> list[str]:
    while row and not row[-1]:
        row.pop()
    return row


def _write_csv(rows: Iterable[Sequence[str]], target: Path) -> int:
    """Returns the greatest number of cells in a row."""
    width = 0
    with target.open("w", encoding="utf-8", newline="") as out:
        writer = csv.writer(out, lineterminator="\n")
        for row in rows:
            writer.writerow(row if any(row) else [])
            width = max(width, len(row))
    return width
