"""A sheet as plain text, Markdown and CSV."""

import csv
import io
import re
import textwrap

from svyduck.results.sheets.sheet import Row, Sheet, printable

# A spreadsheet would run text that starts with one of these.
FORMULA = r"^(\s*[=+\-@]|[\t\r])"


def as_terminal(sheet: Sheet) -> str:
    body = [[printable(text) for text in row_texts(row, "  ")] for row in sheet.rows]
    heads = list(map(printable, sheet.heads))
    widths = [max(map(len, column)) for column in zip(heads, *body, strict=True)]
    spans = [(printable(text), start, count) for text, start, count in sheet.spans()]
    for text, start, count in spans:
        widths[start] += max(len(text) - _width(widths[start : start + count]), 0)

    def line(texts: list[str]) -> str:
        columns = zip(texts, widths, sheet.are_figures, strict=True)
        return "  ".join(t.rjust(w) if right else t.ljust(w) for t, w, right in columns).rstrip()

    above = "  ".join(
        text.center(_width(widths[start : start + count])) for text, start, count in spans
    )
    rule = "-" * _width(widths)
    notes = [textwrap.fill(printable(note), max(len(rule), 80)) for note in sheet.notes]
    lines = [
        printable(sheet.title),
        printable(sheet.description),
        rule,
        above.rstrip(),
        line(heads),
    ]
    return "\n".join([*filter(None, lines), rule, *map(line, body), rule, *notes])


def _width(columns: list[int]) -> int:
    return sum(columns) + 2 * (len(columns) - 1)


def row_texts(row: Row, indent: str) -> list[str]:
    first, *others = (cell.marked for cell in row.cells)
    return [indent + first if row.is_indented else first, *others]


def as_markdown(sheet: Sheet) -> str:
    lines = [list(map(_escaped, sheet.flat_heads))]
    lines.append(["---:" if is_figure else ":---" for is_figure in sheet.are_figures])
    for row in sheet.rows:
        first, *others = map(_escaped, row_texts(row, ""))
        first = f"**{first}**" if row.is_heading and first else first
        lines.append([f"&emsp;{first}" if row.is_indented else first, *others])
    table = "\n".join(f"| {' | '.join(line)} |" for line in lines)
    parts = [sheet.title and f"**{_escaped(sheet.title)}**", _paragraph(sheet.description), table]
    return "\n\n".join(filter(None, [*parts, *map(_paragraph, sheet.notes)])) + "\n"


def _escaped(text: str) -> str:
    text = printable(text).strip().replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
    return re.sub(r"([\\`*_\[\]|~$#])", r"\\\1", text)


def _paragraph(text: str) -> str:
    """It must not begin as a list would."""
    return re.sub(r"^(\d*)([-+.)=])", r"\1\\\2", _escaped(text))


def as_csv(sheet: Sheet) -> str:
    """The notes follow the rows, in the first column."""
    lines = [list(map(_guarded, sheet.flat_heads))]
    for row in sheet.rows:
        texts = zip(row.cells, row_texts(row, "  "), strict=True)
        lines.append([t if c.is_figure and re.match(r"-\d", t) else _guarded(t) for c, t in texts])
    lines += [[_guarded(note), *[""] * (len(sheet.heads) - 1)] for note in sheet.notes]
    csv.writer(written := io.StringIO()).writerows(lines)
    return "\ufeff" + written.getvalue()


def _guarded(text: str) -> str:
    return re.sub(FORMULA, r"'\1", text)
