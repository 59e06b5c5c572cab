"""A sheet as a LaTeX table to be \\input, with booktabs, graphicx and longtable."""

import re

from svyduck.results.sheets.sheet import Cell, Row, Sheet, printable

_MOST_ROWS_FLOATED = 35
# Roughly what a line of an article holds at each size.
_SIZES = {"small": 72, "footnotesize": 80, "scriptsize": 92}
_MOST_IN_LABEL = 30


def as_latex(sheet: Sheet) -> str:
    widths = [min(width, _MOST_IN_LABEL) for width in sheet.widths()]
    needed = sum(widths) + 2 * len(widths)
    size = next((name for name, most in _SIZES.items() if needed <= most), "scriptsize")
    columns = "".join(
        "r" if is_figure else "l" if width < _MOST_IN_LABEL else r"p{15em}"
        for is_figure, width in zip(sheet.are_figures, widths, strict=True)
    )
    head, body = _head(sheet), [_row(row) for row in sheet.rows]
    title = re.sub(r"^Table \d+[.:] +", "", sheet.title)  # LaTeX numbers it
    caption = rf"\caption{{{_escaped(title)}}}"
    notes = [
        rf"\noindent {_escaped(note)}\par"
        for note in filter(None, [sheet.description, *sheet.notes])
    ]
    notes = [r"\begin{flushleft}\footnotesize", *notes, r"\end{flushleft}"]
    start = rf"\{size}\setlength{{\tabcolsep}}{{4pt}}"
    if len(body) > _MOST_ROWS_FLOATED:
        top = [
            rf"\begin{{longtable}}{{{columns}}}",
            caption + r"\\",
            *head,
            r"\endfirsthead",
            *head,
        ]
        lines = [
            rf"\begingroup{start}",
            *top,
            r"\endhead",
            *body,
            r"\bottomrule",
            r"\end{longtable}",
        ]
        lines += [*notes, r"\endgroup"]
    else:
        table = [rf"\begin{{tabular}}{{{columns}}}", *head, *body, r"\bottomrule", r"\end{tabular}"]
        if needed > max(_SIZES.values()):
            table = [r"\resizebox{\linewidth}{!}{", *table, "}"]
        lines = [
            r"\begin{table}[htbp]",
            rf"\centering{start}",
            caption,
            *table,
            *notes,
            r"\end{table}",
        ]
    return "\n".join([r"% This needs \usepackage{booktabs,graphicx,longtable}.", *lines, ""])


def _head(sheet: Sheet) -> list[str]:
    lines, spans = [r"\toprule"], list(sheet.spans())
    if spans:
        cells = [rf"\multicolumn{{{count}}}{{c}}{{{_escaped(text)}}}" for text, _, count in spans]
        rules = [
            rf"\cmidrule(lr){{{start + 1}-{start + count}}}" for text, start, count in spans if text
        ]
        lines += [" & ".join(cells) + r" \\", "".join(rules)]
    return [
        *lines,
        " & ".join(f"{{{_escaped(head)}}}" for head in sheet.heads) + r" \\",
        r"\midrule",
    ]


def _row(row: Row) -> str:
    first, *others = map(_cell, row.cells)
    first = rf"\textbf{{{first}}}" if row.is_heading else f"{{{first}}}"
    return " & ".join([rf"\quad{first}" if row.is_indented else first, *others]) + r" \\"


def _cell(cell: Cell) -> str:
    text = _escaped(cell.text)
    text = re.sub(r"(?<![\w.])-(?=\d)", "$-$", text) if cell.is_figure else text
    return rf"{text}\textsuperscript{{{_escaped(cell.mark)}}}" if cell.mark else text


def _escaped(text: str) -> str:
    """A letter that LaTeX has no name for is kept, for XeLaTeX or LuaLaTeX."""
    from pylatexenc.latexencode import unicode_to_latex

    escaped: str = unicode_to_latex(printable(text), unknown_char_warning=False)
    return re.sub(r"-(?=-)", "-{}", escaped.replace("|", r"\textbar{}"))
