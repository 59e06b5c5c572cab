"""Lays out a paper's first table."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import polars as pl

from svyduck.errors import SvyduckError
from svyduck.results.arranging import footnote
from svyduck.results.cells import WITH_ERROR, Cells, Options, Record, fields_of, head_of, records_of
from svyduck.results.context import Context
from svyduck.results.hypothesis_test import HypothesisTest
from svyduck.results.labels import Labels
from svyduck.results.sheets import numbers
from svyduck.results.sheets.sheet import Cell, Row, Sheet

_SHOWN = {
    "mean": (WITH_ERROR, "mean"),
    "mean-sd": ("{estimate} ({sd})", "mean"),
    "median": ("{estimate} ({q1} to {q3})", "median"),
    "share": (WITH_ERROR, "%"),
}
_TESTS = {
    "mean": "Wald's for means",
    "mean-sd": "Wald's for means",
    "median": "ranks for medians",
    "share": "Rao-Scott for shares",
}


@dataclass(frozen=True)
class Described:
    """What is shown of each variable, and its test across the groups of `by`."""

    kinds: Mapping[str, str]
    by: str | None
    tests: Mapping[str, HypothesisTest | SvyduckError]


class SummaryLayout:
    """Variables down the side, and everyone and each group across the top."""

    def __init__(
        self, table: pl.DataFrame, context: Context, described: Described, options: Options
    ) -> None:
        self._context, self._described, self._options = context, described, options
        self._labels: Labels = context.labels
        self._cells, self._figures = Cells(options.digits), table.columns[3:]
        self._groups = table["group"].unique(maintain_order=True).to_list()
        self._lines: dict[str, dict[str | None, list[Record]]] = {}
        self._sizes = dict(table.group_by("group").agg(pl.col("n").max()).rows())
        for (variable, category), record in zip(
            table[:, :2].rows(), records_of(table), strict=True
        ):
            self._lines.setdefault(variable, {}).setdefault(category, []).append(record)

    def sheet(self) -> Sheet:
        by, labels, width = self._described.by, self._labels, len(self._templates("share"))
        rows = [row for variable in self._lines for row in self._rows(variable)]
        names = [
            "All" if group is None else labels.value(by or "", group) for group in self._groups
        ]
        sizes = [
            c
            for g in self._groups
            for c in [numbers.figure(self._sizes[g], 0), *[Cell()] * (width - 1)]
        ]
        test = [""] if by else []
        rows.insert(0, Row([Cell("Unweighted n"), *sizes, *map(Cell, test)]))
        if width == 1:
            heads, spanners = names, ["", *[labels.variable(by or "")] * (len(names) - 1)]
        else:
            shown = [
                head_of(t, "Estimate", self._context.confidence) for t in self._templates("share")
            ]
            heads = ["Estimate", "SE, SD or Q1", "Q3"][:width] if self._options.is_split else shown
            heads, spanners = heads * len(names), [name for name in names for _ in range(width)]
            if self._options.is_split and not {"sd", "q1"} & set(self._figures):
                heads = shown * len(names)
        details = list(self._context.captions[1:])
        if by:
            tests = dict.fromkeys(_TESTS[kind] for kind in self._described.kinds.values())
            details.insert(0, f"Tests: {'; '.join(tests)}")
        title = "Characteristics" + (f", by {labels.variable(by)}" if by else "")
        notes = [*footnote(details), *self._cells.notes]
        heads = ["Characteristic", *heads, *(["p"] if by else [])]
        return Sheet(title, heads, rows, notes, ["", *spanners, *test])

    def _templates(self, kind: str) -> list[str]:
        """A cell that the user gives is for means and shares, which have the same figures."""
        usual, options = _SHOWN[kind][0], self._options
        if options.is_split:
            parts = [f"{{{name}}}" for name in fields_of(usual)]
            return [*parts, ""] if "q1" in self._figures and len(parts) < 3 else parts
        given = options.templates(WITH_ERROR, self._figures)
        return given if usual == WITH_ERROR else [usual, *[""] * (len(given) - 1)]

    def _rows(self, variable: str) -> list[Row]:
        kind, lines, labels = self._described.kinds[variable], self._lines[variable], self._labels
        templates = self._templates(kind)
        percent = kind == "share" and self._options.percent is not False
        name = _SHOWN[kind][1] if percent or kind != "share" else "share"
        what = head_of(
            _SHOWN[kind][0] if self._options.is_split else templates[0],
            name,
            self._context.confidence,
        )
        title = Cell(f"{labels.variable(variable)}, {what}")

        def cells(records: list[Record]) -> list[Cell]:
            decimals = self._cells.decimals(records, percent=percent)
            if kind in ("mean-sd", "median") and self._options.digits is None:
                spreads = [r["sd"] if kind == "mean-sd" else _range(r) for r in records]
                decimals = min(decimals, numbers.decimals_for([s and s / 3 for s in spreads], []))
            used = list(filter(None, templates))
            blanks = [Cell()] * (len(templates) - len(used))
            return [
                c for r in records for c in [*self._cells.of(r, used, decimals, percent), *blanks]
            ]

        if kind != "share" or None in lines or list(lines) == ["False", "True"]:
            return [Row([title, *cells(list(lines.values())[-1]), *self._test(variable)])]
        test = self._test(variable)
        rows = [
            Row([title, *[Cell()] * (len(templates) * len(self._groups)), *test], is_heading=True)
        ]
        for category, records in lines.items():
            label = Cell(labels.value(variable, category))
            rows.append(Row([label, *cells(records), *[Cell()] * len(test)], is_indented=True))
        return rows

    def _test(self, variable: str) -> list[Cell]:
        if self._described.by is None:
            return []
        test = self._described.tests[variable]
        if isinstance(test, SvyduckError):
            return [replace(numbers.p_value(None), mark=self._cells.mark(str(test)))]
        return [numbers.p_value(test.p_value)]


def _range(record: Record) -> float | None:
    return None if None in (record["q1"], record["q3"]) else record["q3"] - record["q1"]
