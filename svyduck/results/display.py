"""Tables as text and as HTML."""

import html
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from importlib.util import find_spec
from typing import Any

import polars as pl

from svyduck.errors import SvyduckError
from svyduck.results.sheets.sheet import printable

_MOST_ROWS = 60


class Displayed(ABC):
    """A result that is a table under a few lines of explanation."""

    @property
    @abstractmethod
    def table(self) -> pl.DataFrame: ...

    @abstractmethod
    def _view(self) -> tuple[Sequence[str], pl.DataFrame]:
        """The captions and columns to show."""

    def to_pandas(self) -> Any:
        """The table as a pandas DataFrame. It needs pandas, which svyduck does not install."""
        if find_spec("pandas") is None:
            raise SvyduckError(
                "to_pandas needs pandas. Install it, or use the Polars frame .table."
            )
        return self.table.to_pandas()

    def __arrow_c_stream__(self, requested_schema: object | None = None) -> object:
        return self.table.__arrow_c_stream__(requested_schema)

    def __repr__(self) -> str:
        return as_text(*self._view())

    def _repr_html_(self) -> str:
        captions, table = self._view()

        def column(name: str, is_number: bool, cells: list[str]) -> list[str]:
            style = f'style="text-align: {"right" if is_number else "left"}"'
            head = f"<th {style}>{html.escape(name)}</th>"
            return [head, *(f"<td {style}>{html.escape(cell)}</td>" for cell in cells)]

        columns = [column(*shown) for shown in formatted(table)]
        head, *body = (f"<tr>{''.join(row)}</tr>" for row in zip(*columns, strict=True))
        title, *details = (html.escape(line) for line in [*captions, *_footer(table, _MOST_ROWS)])
        # The classes stop notebooks from reading $...$ in a category as mathematics.
        return (
            f'<div class="tex2jax_ignore mathjax_ignore"><p><strong>{title}</strong><br>'
            f"<small>{'<br>'.join(details)}</small></p>"
            f"<table><thead>{head}</thead><tbody>{''.join(body)}</tbody></table></div>"
        )


def as_text(captions: Sequence[str], table: pl.DataFrame, most: int = _MOST_ROWS) -> str:
    columns = []
    for name, is_number, cells in formatted(table, most):
        cells = [printable(cell) for cell in [name, *cells]]
        width = max(map(len, cells))
        columns.append([c.rjust(width) if is_number else c.ljust(width) for c in cells])
    lines = ["  ".join(row).rstrip() for row in zip(*columns, strict=True)]
    return "\n".join([*map(printable, captions), "", *lines, *_footer(table, most)])


def _footer(table: pl.DataFrame, most: int) -> list[str]:
    return [f"({len(table):,} rows in .table)"] if len(table) > most else []


def formatted(table: pl.DataFrame, most: int = _MOST_ROWS) -> list[tuple[str, bool, list[str]]]:
    """Each column's name, whether it is numeric, and its first and last values as text."""
    half, cut = most // 2, len(table) > most
    shown = pl.concat([table.head(half), table.tail(half)]) if cut else table
    columns = []
    for series in shown:
        cells = [_format(series.name, value) for value in series]
        if cut:
            cells.insert(half, "…")
        columns.append((series.name, series.dtype.is_numeric(), cells))
    return columns


def _format(column: str, value: object) -> str:
    if value is None:
        return "" if column == "note" else "null"
    if isinstance(value, float):
        if column == "p_value":
            return p_value_text(value)
        return number(value, 4 if column in ("statistic", "df", "denominator_df", "deff") else 6)
    return str(value)


def p_value_text(value: float) -> str:
    return f"{value:.4f}" if value >= 1e-4 else f"{value:.1e}" if value else "<1e-300"


def number(value: float, digits: int = 6) -> str:
    """Rounded to significant digits, but never in the part before the decimal point."""
    if math.isfinite(value) and 10 ** (digits - 1) <= abs(value) < 1e15:
        return f"{value:.0f}"
    return f"{value + 0:.{digits}g}"
