"""Sheets and images as a Word document, with the three rules of a journal's table."""

import io
from collections.abc import Sequence
from typing import Any

from svyduck.errors import SvyduckError
from svyduck.results.sheets.sheet import Cell, Image, Sheet, printable

_MOST_COLUMNS = 63
# At 9 points.
_INCHES_PER_LETTER, _PADDING = 0.072, 0.17
_WIDEST_LABEL = 38


def as_document(parts: Sequence[Sheet | Image], title: str = "", description: str = "") -> bytes:
    import docx
    from docx.enum.section import WD_ORIENT
    from docx.shared import Inches, Pt

    document = docx.Document()
    properties, page = document.core_properties, document.sections[0]
    properties.author, properties.comments, properties.title = "", "", printable(title)[:255]
    document.styles["Normal"].font.name, document.styles["Normal"].font.size = "Calibri", Pt(10)
    page.left_margin = page.right_margin = Inches(0.75)
    room = 7.0
    if any(isinstance(part, Sheet) and sum(_inches(part)[1:]) > room - 1.2 for part in parts):
        page.orientation, room = WD_ORIENT.LANDSCAPE, 9.5
        page.page_width, page.page_height = page.page_height, page.page_width
    if title:
        document.add_heading(printable(title), 1)
    _paragraph(document, description)
    for part in parts:
        _paragraph(document, part.title, is_title=True)
        _paragraph(document, part.description, leads=True)
        if isinstance(part, Image):
            document.add_picture(io.BytesIO(part.png), width=Inches(min(part.inches, 6)))
            continue
        _table(document, part, room)
        for note in part.notes:
            _paragraph(document, note, points=8)
    document.save(written := io.BytesIO())
    return written.getvalue()


def _inches(sheet: Sheet) -> list[float]:
    return [min(width, _WIDEST_LABEL) * _INCHES_PER_LETTER + _PADDING for width in sheet.widths()]


def _paragraph(
    document: Any, text: str, *, is_title: bool = False, leads: bool = False, points: int = 10
) -> None:
    from docx.shared import Pt

    if not text:
        return
    paragraph = document.add_paragraph()
    run = paragraph.add_run(printable(" ".join(text.split("\n"))))
    run.bold, run.font.size = is_title, Pt(points)
    look = paragraph.paragraph_format
    look.space_before, look.space_after = (
        Pt(16 if is_title else 2),
        Pt(3 if is_title or leads else 0),
    )
    look.keep_with_next = is_title or leads


def _table(document: Any, sheet: Sheet, room: float) -> None:
    from docx.shared import Inches

    if len(sheet.heads) > _MOST_COLUMNS:
        raise SvyduckError(
            f"Word allows {_MOST_COLUMNS} columns, and this table has more. Save it as .xlsx."
        )
    widths, table = _inches(sheet), document.add_table(0, len(sheet.heads))
    # Labels can wrap, and figures cannot.
    widths[0] = max(min(widths[0], room - sum(widths[1:])), min(widths[0], 1.2))
    scale = min(room / sum(widths), 1.25)
    table.autofit = False
    for column, width in zip(table.columns, widths, strict=True):
        column.width = Inches(width * scale)
    if spans := list(sheet.spans()):
        cells = _row(table, is_head=True)
        for text, start, count in spans:
            merged = cells[start].merge(cells[start + count - 1]) if count > 1 else cells[start]
            _rules(merged, ["top", "bottom"] if text else ["top"])
            _write(merged, Cell(text), "CENTER", is_bold=True, leads=True)
    sides = ["RIGHT" if is_figure else "LEFT" for is_figure in sheet.are_figures]
    for target, head, side in zip(_row(table, is_head=True), sheet.heads, sides, strict=True):
        _rules(target, ["bottom"] if spans else ["top", "bottom"])
        _write(target, Cell(head), side, is_bold=True, leads=True)
    for row in sheet.rows:
        # A short table stays on one page.
        leads = row.is_heading or len(sheet.rows) < 25
        for k, (target, cell) in enumerate(zip(_row(table), row.cells, strict=True)):
            _rules(target, ["bottom"] if row is sheet.rows[-1] else [])
            paragraph = _write(
                target, cell, sides[k], is_bold=row.is_heading and not k, leads=leads
            )
            if row.is_indented and not k:
                paragraph.paragraph_format.left_indent = Inches(0.15)


def _row(table: Any, *, is_head: bool = False) -> list[Any]:
    """It is not split between pages, and a head is repeated on each."""
    from docx.oxml import OxmlElement

    row = table.add_row()
    for name in ("w:cantSplit", "w:tblHeader") if is_head else ("w:cantSplit",):
        row._tr.get_or_add_trPr().append(OxmlElement(name))
    return list(row.cells)


def _write(target: Any, cell: Cell, side: str, *, is_bold: bool, leads: bool) -> Any:
    from docx.enum.text import WD_ALIGN_PARAGRAPH
    from docx.shared import Pt

    paragraph = target.paragraphs[0]
    paragraph.alignment, look = getattr(WD_ALIGN_PARAGRAPH, side), paragraph.paragraph_format
    look.space_before, look.space_after, look.line_spacing = Pt(1), Pt(1), 1.0
    look.keep_with_next = leads
    run = paragraph.add_run(printable(cell.text) or " ")
    run.bold, run.font.size = is_bold, Pt(9)
    if cell.mark:
        mark = paragraph.add_run(cell.mark)
        mark.font.superscript, mark.font.size = True, Pt(9)
    return paragraph


def _rules(target: Any, edges: list[str]) -> None:
    """python-docx has no call for a cell's borders."""
    from docx.oxml import OxmlElement
    from docx.oxml.ns import qn

    if not edges:
        return
    borders = OxmlElement("w:tcBorders")
    for edge in edges:
        borders.append(OxmlElement(f"w:{edge}", {qn("w:val"): "single", qn("w:sz"): "6"}))
    target._tc.get_or_add_tcPr().append(borders)
