"""The cells of a formatted table: their templates, their rounding, and the notes on them."""

import string
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import polars as pl

from svyduck.errors import SvyduckError, as_list, listing
from svyduck.results.sheets import numbers
from svyduck.results.sheets.sheet import Cell

Record = Mapping[str, Any]
"""A row's figures by name, with its place in the result as `source`."""

WITH_ERROR, WITH_LIMITS = "{estimate} ({se})", "{estimate} ({lower} to {upper})"
ON_ONE_SCALE = ("estimate", "se", "lower", "upper", "sd", "q1", "q3")
NAMES = {
    "se": "SE",
    "sd": "SD",
    "q1": "Q1",
    "q3": "Q3",
    "df": "df",
    "n": "n",
    "count": "n",
    "p_value": "p",
    "denominator_df": "Denominator df",
    "deff": "Design effect",
}
WITHHELD = pl.col("quality").is_in(["suppress", "F"]).fill_null(False)
_CAUTIONS = {"review": "Review before use: it may not be reliable", "E": "Use with caution"}


@dataclass(frozen=True)
class Options:
    """The arguments of format()."""

    digits: int | None = None
    percent: bool | None = None
    cell: str | Sequence[str] | None = None
    is_split: bool = False
    """Whether each figure is to have a column of its own, as a spreadsheet wants."""

    def __post_init__(self) -> None:
        digits = self.digits
        if digits is not None and (type(digits) is not int or not 0 <= digits <= 15):
            raise SvyduckError(f"digits={digits!r} must be a number of decimals, from 0 to 15.")
        if not isinstance(self.percent, bool | None):
            raise SvyduckError(f"percent={self.percent!r} must be True or False.")
        if self.cell is not None and not as_list(self.cell, "cell"):
            raise SvyduckError("cell= needs a template, such as '{estimate} ({se})'.")

    def templates(self, usual: str, figures: Sequence[str]) -> list[str]:
        """One for each column that a row of the result fills."""
        if self.is_split:
            return [f"{{{name}}}" for name in figures if name not in ("note", "quality")]
        templates = [usual] if self.cell is None else as_list(self.cell, "cell")
        known = [name for name in figures if name not in ("note", "quality")]
        for template in templates:
            if not (names := fields_of(template)) or set(names) - set(known):
                raise SvyduckError(
                    f"cell={template!r} must name some of {listing(known)} in braces, as in "
                    "'{estimate} ({se})'. Use digits= for the rounding."
                )
        return templates


def fields_of(template: str) -> list[str]:
    """One with a format of its own is given with that, and so matches no column."""
    try:
        parts = list(string.Formatter().parse(template))
    except ValueError:
        return []
    return [f"{name}{spec}{flag or ''}" for _, name, spec, flag in parts if name is not None]


def head_of(template: str, estimate: str, confidence: float) -> str:
    """What a template shows, in words."""
    level = f"{100 * confidence:g}%"
    for between in (" to ", ", ", "; ", "–", "-", " - "):
        template = template.replace(f"{{lower}}{between}{{upper}}", f"{level} CI")
    names = {"estimate": estimate, "lower": f"Lower {level}", "upper": f"Upper {level}", **NAMES}
    return template.format_map(
        {name: names.get(name, name_of(name)) for name in fields_of(template)}
    )


def name_of(column: str) -> str:
    return NAMES.get(column) or column.replace("_", " ").capitalize()


def withheld(table: pl.DataFrame) -> pl.DataFrame:
    """With null for every figure of a row that a flag says not to publish."""
    if (
        "estimate" not in table.columns
        or "quality" not in table.columns[table.columns.index("estimate") :]
    ):
        return table
    figures = [
        name for name in table.columns[table.columns.index("estimate") :] if name != "quality"
    ]
    return table.with_columns(pl.when(~WITHHELD).then(name).alias(name) for name in figures)


@dataclass
class Cells:
    """Makes one table's cells, and collects the notes that their marks point to."""

    digits: int | None
    _marks: dict[str, str] = field(default_factory=dict)

    @property
    def notes(self) -> list[str]:
        return [f"{mark} {note}." for note, mark in self._marks.items()]

    def decimals(self, records: Sequence[Record], *, percent: bool, least: int = 0) -> int:
        """For figures that stand in one row, and so are rounded alike."""
        if self.digits is not None:
            return self.digits
        scale = 100 if percent else 1
        errors, sizes = (
            [r[name] and scale * r[name] for r in records] for name in ("se", "estimate")
        )
        return numbers.decimals_for(errors, sizes, 1 if percent else least)

    def of(
        self, record: Record | None, templates: Sequence[str], decimals: int, percent: bool
    ) -> list[Cell]:
        if record is None:
            return [Cell()] * len(templates)
        if record.get("quality") in ("suppress", "F"):
            self._marks.setdefault("Withheld: it does not meet the standard for reliability", "*")
            return [Cell("*", is_figure=True, source=record["source"])] * len(templates)
        first, *others = (_filled(template, record, decimals, percent) for template in templates)
        caution = _CAUTIONS.get(record.get("quality") or "")
        marks = [self.mark(note) for note in (caution, record.get("note")) if note]
        return [replace(first, mark=",".join(marks)), *others]

    def mark(self, note: str) -> str:
        note = note[:1].upper() + note[1:].removesuffix(".")
        letters = sum(mark != "*" for mark in self._marks.values())
        return self._marks.setdefault(
            note, string.ascii_lowercase[letters % 26] * (letters // 26 + 1)
        )


def _filled(template: str, record: Record, decimals: int, percent: bool) -> Cell:
    figures = {
        name: numbers.figure(record[name], decimals, percent=percent)
        if name in ON_ONE_SCALE
        else numbers.plain_figure(name, record[name])
        for name in fields_of(template)
    }
    first, *others = figures
    if (not others and template == f"{{{first}}}") or all(record[name] is None for name in figures):
        return replace(figures[first], source=record["source"])
    # The first figure's percent sign serves for the rest.
    shared = [name for name in figures if name in ON_ONE_SCALE][1:]
    texts = {n: c.text.removesuffix("%") if n in shared else c.text for n, c in figures.items()}
    return Cell(template.format_map(texts), is_figure=True, source=record["source"])


def records_of(table: pl.DataFrame) -> list[Record]:
    """Without its labels, and without the figures that are withheld."""
    figures = withheld(table)[:, table.columns.index("estimate") :]
    return [row | {"source": k} for k, row in enumerate(figures.iter_rows(named=True))]
