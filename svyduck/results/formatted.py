"""A table for readers, and what every result needs to become one."""

import copy
from collections.abc import Sequence
from typing import Any, Self

import polars as pl

from svyduck.errors import SvyduckError
from svyduck.results.arranging import frame_sheet
from svyduck.results.cells import Options, withheld
from svyduck.results.display import Displayed
from svyduck.results.labels import GivenLabels, Labels
from svyduck.results.sheets.html import style, table_html
from svyduck.results.sheets.saving import FilePath, kind_of, save_parts, write_frame
from svyduck.results.sheets.sheet import Sheet
from svyduck.results.sheets.text import as_terminal, row_texts


class FormattedTable(Displayed):
    """A result as a reader is to see it. It shows in a terminal and in a notebook."""

    def __init__(self, sheet: Sheet, source: "Reportable") -> None:
        self._sheet, self._source = sheet, source

    @property
    def table(self) -> pl.DataFrame:
        """The cells as text, with a row for each heading too."""
        names: list[str] = []
        for head in self._sheet.flat_heads:
            name = head or "label"
            names.append(f"{name} ({len(names) + 1})" if name in names else name)
        rows = [row_texts(row, "  ") for row in self._sheet.rows]
        return pl.DataFrame(rows, dict.fromkeys(names, pl.String), orient="row")

    def save(self, path: FilePath) -> None:
        """Write it as .xlsx, .docx, .html, .tex, .md or .csv. Any old file is replaced in one step.

        >>> design.mean("bmi", by="sex").format(title="Body mass index").save("bmi.docx")
        """
        save_parts(path, [self._sheet])

    def _view(self) -> tuple[Sequence[str], pl.DataFrame]:
        return [self._sheet.title, *self._sheet.notes], self.table

    def __repr__(self) -> str:
        return as_terminal(self._sheet)

    def _repr_html_(self) -> str:
        return str(style() + table_html(self._sheet))


class Reportable(Displayed):
    """A result that can be formatted and saved."""

    _given = Labels()

    def format(
        self,
        *,
        digits: int | None = None,
        percent: bool | None = None,
        cell: str | Sequence[str] | None = None,
        labels: GivenLabels | None = None,
        title: str | None = None,
        terms: str | Sequence[str] | None = None,
    ) -> FormattedTable:
        """A table for readers, with groups across the top and the design as a footnote.

        A figure that `flag` says to suppress is withheld, and one to be used with care is marked.

        Args:
            digits: decimals. By default, those that show two digits of the standard error.
            percent: show the estimates times 100, with a percent sign.
            cell: a template in the table's columns, or a list of them for several columns.
                By default "{estimate} ({se})", and for ratios "{estimate} ({lower} to {upper})".
            labels: text for a variable, or a dict for its values. By default, the file's.
            terms: only the rows of these terms.

        >>> design.mean("obese", by="sex").format(percent=True).table.row(0)
        ('obese', '37.9% (0.8)', '33.2% (0.8)')
        """
        shown = self._as_shown(labels, terms)
        return FormattedTable(
            shown._sheet(Options(digits, percent, cell)).retitled(title and str(title)), shown
        )

    def save(self, path: FilePath) -> None:
        """Write it as `format()` shows it, to .docx, .html, .tex or .md.

        In .xlsx each figure has a cell of its own, and .csv is `table` itself. Those keep all their
        digits. A figure that `flag` says to suppress is withheld from every one.

        >>> design.mean("bmi", by="sex").save("bmi.xlsx")
        """
        if (kind := kind_of(path)) == ".csv":
            write_frame(path, withheld(self.table))
        else:
            save_parts(path, [self._sheet(Options(is_split=kind == ".xlsx"))])

    def _as_shown(self, labels: GivenLabels | None, terms: str | Sequence[str] | None) -> Self:
        """With only some terms, and with labels for its plot. It is only to be shown."""
        if terms is not None:
            raise SvyduckError("This table has no terms to choose from. Leave terms= out.")
        shown = copy.copy(self)
        vars(shown)["_given"] = self._given.with_given(labels)  # some results are frozen
        return shown

    def _sheet(self, options: Options) -> Sheet:
        return frame_sheet(*self._view(), options, self._given)


def sheet_of(result: Any, *, is_split: bool = False) -> Sheet:
    """For a result, a formatted table or a frame."""
    if isinstance(result, FormattedTable):
        return result._sheet
    if isinstance(result, Reportable):
        return result._sheet(Options(is_split=is_split))
    return frame_sheet([], withheld(result), Options(), Labels())
