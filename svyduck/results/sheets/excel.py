"""Sheets as an Excel workbook, in which a plain number is a number and all else is text."""

import io
import math
import re
from collections.abc import Sequence
from functools import cache
from typing import Any

from svyduck.results.sheets.sheet import Cell, Image, Sheet, printable

_WIDEST = 50


def as_workbook(parts: Sequence[Sheet | Image], names: Sequence[str]) -> bytes:
    import xlsxwriter

    options = {"in_memory": True, "strings_to_formulas": False, "strings_to_urls": False}
    with xlsxwriter.Workbook(written := io.BytesIO(), options) as book:
        style = cache(lambda **properties: book.add_format(properties))
        for part, name in zip(parts, _tab_names(names), strict=True):
            tab = book.add_worksheet(name)
            tab.hide_gridlines(2)
            tab.fit_to_pages(1, 0)
            if isinstance(part, Sheet):
                _Tab(tab, style, part).write()
            else:
                tab.write_string(0, 0, printable(part.title), style(bold=True))
                tab.insert_image(2, 0, "plot.png", {"image_data": io.BytesIO(part.png)})
    return written.getvalue()


def _tab_names(names: Sequence[str]) -> list[str]:
    """Excel's are short, lack some signs, and differ by more than letter case."""
    taken: dict[str, str] = {"history": ""}
    for given in names:
        stem = re.sub(r"[\[\]:*?/\\']", " ", printable(given)).strip() or "Table"
        name, number = stem[:31].strip(), 1
        while name.casefold() in taken:
            number += 1
            name = f"{stem[:25]} ({number})"
        taken[name.casefold()] = name
    return list(taken.values())[1:]


class _Tab:
    """Writes one sheet from the top down."""

    def __init__(self, tab: Any, style: Any, sheet: Sheet) -> None:
        self._tab, self._style, self._sheet, self._line = tab, style, sheet, 0
        self._widths = [min(width + 2, _WIDEST) for width in sheet.widths()]
        self._widths[0] += max(60 - sum(self._widths), 0)  # the notes run under the table

    def write(self) -> None:
        tab, sheet, style = self._tab, self._sheet, self._style
        for column, width in enumerate(self._widths):
            tab.set_column(column, column, width)
        self._paragraph(sheet.title, bold=True)
        self._paragraph(sheet.description)
        top = self._line
        for text, start, count in sheet.spans():
            look = style(bold=True, top=1, align="center", bottom=7 if text else 0)
            self._across(text, start, count, look)
        self._line += any(sheet.spanners)
        for column, (head, is_figure) in enumerate(
            zip(sheet.heads, sheet.are_figures, strict=True)
        ):
            look = {"bold": True, "bottom": 1, "top": int(self._line == top), "text_wrap": True}
            look = style(**look, align="right" if is_figure else "left")
            tab.write_string(self._line, column, printable(head), look)
        self._line += 1
        tab.freeze_panes(self._line, 0)
        tab.repeat_rows(top, self._line - 1)
        for row in sheet.rows:
            for column, cell in enumerate(row.cells):
                look = (
                    {"bold": row.is_heading, "indent": int(row.is_indented)} if not column else {}
                )
                self._cell(column, cell, look | {"bottom": int(row is sheet.rows[-1])})
            self._line += 1
        for note in sheet.notes:
            self._paragraph(note, font_size=9)

    def _cell(self, column: int, cell: Cell, look: dict[str, Any]) -> None:
        if cell.number is None:
            look |= {"align": "right"} if cell.is_figure else {"align": "left", "text_wrap": True}
            self._tab.write_string(self._line, column, printable(cell.marked), self._style(**look))
            return
        mark = f'" [{cell.mark}]"' if cell.mark else ""
        pattern = ";".join(part + mark for part in cell.pattern.split(";"))
        self._tab.write_number(
            self._line, column, cell.number, self._style(num_format=pattern, **look)
        )

    def _paragraph(self, text: str, **look: Any) -> None:
        if not text:
            return
        self._across(text, 0, len(self._widths), self._style(text_wrap=True, valign="top", **look))
        # Excel does not fit a row's height to merged cells.
        self._tab.set_row(self._line, 15 * math.ceil(len(text) / sum(self._widths)))
        self._line += 1

    def _across(self, text: str, start: int, count: int, look: Any) -> None:
        if count > 1:
            self._tab.merge_range(self._line, start, self._line, start + count - 1, "", look)
        self._tab.write_string(self._line, start, printable(text), look)
