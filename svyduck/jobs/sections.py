"""What readers are shown of each analysis, as plain data that a later run can show again."""

import base64
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from importlib.util import find_spec
from typing import Any

import polars as pl

from svyduck.errors import SvyduckError
from svyduck.jobs.checks import Check
from svyduck.results.correspondence import Correspondence
from svyduck.results.estimates import Estimates
from svyduck.results.formatted import FormattedTable, sheet_of
from svyduck.results.pictures import Forest, Panels, Points
from svyduck.results.sheets.saving import image_of
from svyduck.results.sheets.sheet import Cell, Image, Row, Sheet
from svyduck.results.variance_function import VarianceFunction

_MOST_ROWS, _MOST_IN_WORKBOOK = 500, 20_000
_MOST_PLOTTED = 80


def figures_of(result: Any, table: pl.DataFrame) -> pl.DataFrame:
    """What checks apply to. A formatted table has its figures behind it."""
    behind: pl.DataFrame = result._source.table if isinstance(result, FormattedTable) else table
    return behind


def section_for(
    result: Any, table: pl.DataFrame, checks: Sequence[Check] = (), *, for_workbook: bool = False
) -> dict[str, Any]:
    if result is None:
        return {}
    shown = table if isinstance(result, float) else result
    section: dict[str, Any] = {"sheet": asdict(_first_rows(shown, table, _MOST_ROWS, False))}
    if for_workbook:
        section["numbers"] = asdict(_first_rows(shown, table, _MOST_IN_WORKBOOK, True))
    faults: dict[str, str] = {}
    for check in sorted(checks, key=lambda check: check.severity == "fail"):
        rows = check.failing_rows(figures_of(result, table))
        faults |= {str(row): check.severity for row in rows[:_MOST_IN_WORKBOOK]}
    return section | {"faults": faults} | _plotted(result)


def _first_rows(result: Any, table: pl.DataFrame, most: int, is_split: bool) -> Sheet:
    if len(table) <= most:
        return sheet_of(result, is_split=is_split)
    if type(result) is FormattedTable:
        sheet = replace(result._sheet, rows=result._sheet.rows[:most])
    elif isinstance(result, Estimates):
        sheet = sheet_of(result._first(most), is_split=is_split)
    else:
        sheet = sheet_of(table.head(most))
    return replace(sheet, notes=[f"The output has all {len(table):,} rows.", *sheet.notes])


def _plotted(result: Any) -> dict[str, Any]:
    """`is_figure` says that the plot is the result, as a curve's is, and not just a view of it."""
    if isinstance(result, FormattedTable):
        result = result._source
    is_figure = isinstance(result, Correspondence | VarianceFunction)
    if isinstance(result, Estimates):
        picture = result._context.picture
        is_figure = not isinstance(picture, Points | Forest | Panels | None)
        if isinstance(picture, Panels) or not (
            is_figure or 1 < len(result._table) <= _MOST_PLOTTED
        ):
            return {}
    if not ((is_figure or isinstance(result, Estimates)) and find_spec("matplotlib")):
        return {}
    import matplotlib

    matplotlib.use("agg")
    from matplotlib import pyplot

    with suppress(SvyduckError):  # it has too many lines to be read
        ax = result.plot()
        if isinstance(result, Estimates):  # the heading above it says as much
            ax.set_title("")
        image = image_of(ax.figure, dpi=150)
        pyplot.close(ax.figure)
        return {
            "plot": base64.b64encode(image.png).decode(),
            "inches": image.inches,
            "is_figure": is_figure,
        }
    return {}


@dataclass(frozen=True)
class Section:
    """A stored section, as a reader is to see it."""

    sheet: Sheet
    numbers: Sheet
    image: Image | None
    is_figure: bool
    faults: dict[int, str]

    @classmethod
    def of(cls, stored: dict[str, Any]) -> "Section | None":
        if "sheet" in stored:
            sheet = Sheet.from_plain(stored["sheet"])
        elif stored.get("columns"):  # run state of the first release has text, unformatted
            rows = [Row([Cell(text) for text in row]) for row in stored["rows"]]
            sheet = Sheet("", [name for name, _ in stored["columns"]], rows, stored["captions"])
        else:
            return None
        numbers = Sheet.from_plain(stored["numbers"]) if "numbers" in stored else sheet
        image = None
        if "plot" in stored:
            image = Image("", base64.b64decode(stored["plot"]), stored.get("inches", 7.0))
        faults = {int(row): severity for row, severity in stored.get("faults", {}).items()}
        return cls(sheet, numbers, image, stored.get("is_figure", False), faults)
