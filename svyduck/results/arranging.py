"""Lays out a result for a reader: which labels go down the side, and which across the top."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import polars as pl

from svyduck.errors import SvyduckError
from svyduck.results.cells import (
    WITH_ERROR,
    WITH_LIMITS,
    Cells,
    Options,
    Record,
    fields_of,
    head_of,
    name_of,
    records_of,
)
from svyduck.results.coefficient_rows import Path
from svyduck.results.columns import labels_of
from svyduck.results.context import Context
from svyduck.results.labels import Labels, value_text
from svyduck.results.sheets import numbers
from svyduck.results.sheets.sheet import Cell, Row, Sheet

MOST_ROWS = 100_000
_MOST_ACROSS = 8
_STATISTICS = ("term", "measure")
_OUR_COLUMNS = {
    *("term", "statistic", "df", "denominator_df", "p_value", "method", "variable", "category"),
    *("figure", "value", "measure", "outcome", "time", "from", "to", "row", "share"),
}
REFERENCE = Cell("ref.", is_figure=True)


def with_headings(lines: Iterable[tuple[Path, list[Cell]]]) -> list[Row]:
    rows: list[Row] = []
    above: Path = ()
    for path, cells in lines:
        if path[:-1] and path[:-1] != above:
            rows.append(Row([Cell(", ".join(path[:-1])), *[Cell()] * len(cells)], is_heading=True))
        above = path[:-1]
        rows.append(Row([Cell(path[-1]), *cells], is_indented=bool(above)))
    return rows


def footnote(captions: Sequence[str]) -> list[str]:
    return [" ".join(f"{caption.removesuffix('.')}." for caption in captions)] if captions else []


def check_length(table: pl.DataFrame) -> None:
    if len(table) > MOST_ROWS:
        raise SvyduckError(
            f"A table of {len(table):,} rows is too long to format: the limit is {MOST_ROWS:,}. "
            "Save it as .csv, or write .table yourself."
        )


def frame_sheet(
    captions: Sequence[str], table: pl.DataFrame, options: Options, labels: Labels
) -> Sheet:
    """For a table that has no estimates, such as one of tests."""
    if options.cell is not None or options.percent is not None:
        raise SvyduckError(
            "cell= and percent= are for estimates, which this table lacks. Leave them out."
        )
    check_length(table)
    cells = Cells(options.digits)
    notes = table["note"].cast(pl.String) if "note" in table.columns else [None] * len(table)
    table, rows = table.drop("note", strict=False), []
    for source, (values, note) in enumerate(zip(table.iter_rows(named=True), notes, strict=True)):
        row = [
            _plain(name, value, table.schema[name], options.digits, labels)
            for name, value in values.items()
        ]
        row[-1] = replace(row[-1], mark=cells.mark(note) if note else "")
        rows.append(Row([replace(cell, source=source) for cell in row]))
    heads = [_head(name, labels) for name in table.columns]
    title, *details = captions or [""]
    return Sheet(title, heads, rows, [*footnote(details), *cells.notes], is_title_needed=True)


def _head(column: str, labels: Labels) -> str:
    return name_of(column) if column in _OUR_COLUMNS else labels.variable(column)


def _plain(name: str, value: Any, dtype: pl.DataType, digits: int | None, labels: Labels) -> Cell:
    if name == "term":
        return Cell(labels.variable(value_text(value)))
    if dtype.is_numeric() and not labels.value_label(name, value):
        return numbers.plain_figure(
            name, float(value) if dtype.is_decimal() and value else value, digits
        )
    return Cell(labels.value(name, value))


@dataclass(frozen=True)
class Arrangement:
    """A table of estimates, with at most one of its label columns across the top."""

    table: pl.DataFrame
    context: Context
    options: Options

    def sheet(self) -> Sheet:
        check_length(self.table)
        context, table = self.context, self.table
        labels, cells = context.labels, Cells(self.options.digits)
        names, across = labels_of(table).columns, self._across()
        templates = self._templates()
        lines, columns = self._gathered(names, across)
        body = self._body(lines, columns, templates, cells, labels)
        rows = with_headings(body) + self._sizes(lines, columns, templates, across)

        shown = [
            head_of(template, context.estimate_name, context.confidence) for template in templates
        ]
        _, *details = context.captions
        spanners, heads = [], shown
        if across is not None:
            groups = [self._path({across: key}, labels)[-1] for key in columns]
            if templates[1:]:
                groups = [self._named(across, key, labels) for key in columns]
                spanners, heads = (
                    ["", *(group for group in groups for _ in shown)],
                    shown * len(groups),
                )
            else:
                above = "" if across in (*_STATISTICS, "category") else _head(across, labels)
                spanners, heads = ["", *[above] * len(groups)], groups
                details = [f"Cells: {shown[0]}", *details]
        last = self._side(names, across)[-1:]
        corner = _head(last[0], labels) if last and last[0] not in ("term", "category") else ""
        title, notes = context.title_for(table, labels), [*footnote(details), *cells.notes]
        return Sheet(title, [corner, *heads], rows, notes, spanners, is_title_needed=True)

    def _body(
        self,
        lines: dict[Any, "_Line"],
        columns: list[Any],
        templates: list[str],
        cells: Cells,
        labels: Labels,
    ) -> list[tuple[Path, list[Cell]]]:
        """A statistic is rounded alike in all its groups, whether they run across or down."""
        percent, least = bool(self.options.percent), 2 if self.context.is_exponentiated else 0
        names = labels_of(self.table).columns
        statistic = [name for name in names[self.context.group_count :] if name in _STATISTICS]
        keys = self.table[statistic].rows() if statistic else [()] * len(self.table)
        alike: dict[Any, list[Record]] = {}
        for record in (record for line in lines.values() for record in line.records.values()):
            alike.setdefault(keys[record["source"]], []).append(record)
        decimals = {
            key: cells.decimals(own, percent=percent, least=least) for key, own in alike.items()
        }
        body, blanks = [], [Cell()] * (len(templates) - 1)
        for line in lines.values():
            if reference := self._reference(line.labels, labels):
                body.append((reference, [REFERENCE, *blanks] * len(columns)))
            row = []
            for shown in map(line.records.get, columns):
                places = decimals[keys[shown["source"]]] if shown else 0
                row += cells.of(shown, templates, places, percent)
            body.append((self._path(line.labels, labels), row))
        return body

    def _templates(self) -> list[str]:
        figures = self.table.columns[self.table.columns.index("estimate") :]
        usual = WITH_LIMITS if self.context.is_exponentiated else WITH_ERROR
        templates = self.options.templates(usual, figures)
        is_listed = self.options.is_split or not isinstance(self.options.cell, str | None)
        if "p_value" in figures and not is_listed and "p_value" not in fields_of(templates[0]):
            return [*templates, "{p_value}"]
        return templates

    def _across(self) -> str | None:
        """The last variable of a table or of `by`, or else what varies within long groups."""
        labels, context = labels_of(self.table), self.context
        if self.options.is_split:
            return None
        groups, others = (
            labels.columns[: context.group_count],
            labels.columns[context.group_count :],
        )
        choices = [name for name in ("outcome",) if name in others] or groups[-1:]
        choices = others[-1:] if context.crossed else choices
        if groups and context.coefficients is None:
            choices += [name for name in others[::-1] if labels[name].n_unique() > 1][:1]
        most = _MOST_ACROSS // 2 if "p_value" in self.table.columns else _MOST_ACROSS
        return next((name for name in choices if labels[name].n_unique() <= most), None)

    def _side(self, names: list[str], across: str | None) -> list[str]:
        """The label columns down the side, outermost first."""
        side = [name for name in names if name != across]
        groups = names[: self.context.group_count]
        by_term = "term" in side and set(side) & set(groups)
        if by_term and (self.context.coefficients is None or self._has_few_terms):
            side.insert(0, side.pop(side.index("term")))
        return side

    @property
    def _has_few_terms(self) -> bool:
        """If so, the groups of a model are listed under each term, as subgroups usually are."""
        return self._shown()["term"].n_unique() <= 3

    def _shown(self) -> pl.DataFrame:
        """The exponential of an intercept is no ratio."""
        table, coefficients = self.table.with_row_index("svyduck_source"), self.context.coefficients
        if coefficients is None or not self.context.is_exponentiated or not coefficients.terms:
            return table
        return table.filter(
            pl.col("term").is_in([n for own in coefficients.terms.values() for n in own])
        )

    def _gathered(
        self, names: list[str], across: str | None
    ) -> tuple[dict[Any, "_Line"], list[Any]]:
        side, records, shown = self._side(names, across), records_of(self.table), self._shown()
        if side[:1] == ["term"]:
            shown = pl.concat(shown.partition_by("term"))
        lines, columns = dict[Any, _Line](), dict[Any, None]()
        for values in shown.select("svyduck_source", *names).iter_rows(named=True):
            own, column = {name: values[name] for name in side}, values[across] if across else None
            key = tuple(own.values())
            while key in lines and column in lines[key].records:  # a variable was listed twice
                key = (*key, None)
            lines.setdefault(key, _Line(own, {})).records[column] = records[
                values["svyduck_source"]
            ]
            columns[column] = None
        return lines, list(columns)

    def _path(self, values: dict[str, Any], labels: Labels) -> Path:
        coefficients, path = self.context.coefficients, list[str]()
        for name, value in values.items():
            is_last = name == list(values)[-1]
            if name == "term" and coefficients:
                parts = coefficients.path(value, labels)
                path += parts if is_last else [": ".join(parts)]
            elif name == "term":
                path.append(labels.variable(value_text(value)))
            elif name == "category":
                path.append(labels.value(values.get("term") or self.table["term"][0], value))
            else:
                path.append(
                    labels.value(name, value) if is_last else self._named(name, value, labels)
                )
        return tuple(path) or (self.context.estimate_name,)

    def _named(self, column: str, value: object, labels: Labels) -> str:
        """Where nothing else says whose value it is, a bare number needs its variable."""
        if column == "term":
            return labels.variable(value_text(value))
        is_telling = isinstance(value, str) or labels.value_label(column, value)
        text = labels.value(column, value)
        return text if is_telling else f"{labels.variable(column)}: {text}"

    def _reference(self, values: dict[str, Any], labels: Labels) -> Path | None:
        coefficients = self.context.coefficients
        if coefficients is None or list(values)[-1:] != ["term"]:
            return None
        reference = coefficients.reference_before(values["term"], labels)
        return reference and (*self._path(values, labels)[:-2], *reference)

    def _sizes(
        self,
        lines: dict[Any, "_Line"],
        columns: list[Any],
        templates: list[str],
        across: str | None,
    ) -> list[Row]:
        """A last row with each group's n, if that is the same all the way down."""
        if (
            across not in self.table.columns[: self.context.group_count]
            or "n" not in self.table.columns
        ):
            return []
        cells = []
        for key in columns:
            sizes = {line.records[key]["n"] for line in lines.values() if key in line.records} - {
                None
            }
            if len(sizes) != 1:
                return []
            cells += [numbers.figure(sizes.pop(), 0), *[Cell()] * (len(templates) - 1)]
        return [Row([Cell("Unweighted n"), *cells])]


@dataclass(frozen=True)
class _Line:
    """The labels down the side, and the figures under each label across the top."""

    labels: dict[str, Any]
    records: dict[Any, Record]
