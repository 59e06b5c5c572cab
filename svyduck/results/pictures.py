"""The ways in which a table of estimates is plotted."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import polars as pl

from svyduck.errors import SvyduckError, listing
from svyduck.results import plots
from svyduck.results.coefficient_rows import CoefficientNames, matching
from svyduck.results.columns import labels_of
from svyduck.results.context import Context
from svyduck.results.sheets.numbers import p_value

_MOST_PANELS = 12


@dataclass(frozen=True)
class Points:
    """Each row as a point between its limits."""

    def draw(self, ax: Any, table: pl.DataFrame, context: Context, terms: list[str]) -> Any:
        table, axis = chosen_terms(table, terms, {}), _axis(table, context)
        units = [name for name in ("term", "measure") if name in labels_of(table).columns]
        parts = table.partition_by(units) if units and context.has_variables else [table]
        if ax is not None or not 1 < len(parts) <= _MOST_PANELS:
            return plots.Intervals.of(table, context.labels).draw(ax, axis)
        return _in_panels([(part, axis) for part in parts])


@dataclass(frozen=True)
class Panels:
    """A summary, with a panel for each variable."""

    by: str | None
    kinds: Mapping[str, str]

    def draw(self, ax: Any, table: pl.DataFrame, context: Context, terms: list[str]) -> Any:
        labels, by = context.labels, self.by or "group"
        groups = ["All" if group is None else labels.value(by, group) for group in table["group"]]
        table = table.with_columns(group=pl.Series(groups)).rename({"variable": "term"})
        title = "Characteristics" + (f", by {labels.variable(by)}" if self.by else "")
        named = labels.with_given({"group": labels.variable(by)})
        parts = []
        for (name,), part in chosen_terms(table, terms, {}).group_by("term", maintain_order=True):
            kind = self.kinds[str(name)].removesuffix("-sd")
            what = None if kind == "share" else f"{kind.capitalize()} {labels.variable(str(name))}"
            axis = plots.Axis(title, context.confidence, what, None, False, named)
            parts.append((part if kind == "share" else part.drop("category"), axis))
        if ax is None:
            return _in_panels(parts)
        if parts[1:]:
            raise SvyduckError(
                "Each variable needs Axes of its own. With ax=, choose one by terms=."
            )
        return plots.Intervals.of(parts[0][0], named).draw(ax, parts[0][1])


def _in_panels(parts: list[tuple[pl.DataFrame, plots.Axis]]) -> Any:
    """Only the first has the title, and is returned."""
    each = [plots.Intervals.of(table, axis.labels) for table, axis in parts]
    panels = plots.panels(7, [intervals.height for intervals in each])
    for ax, intervals, (_, axis) in zip(panels, each, parts, strict=True):
        intervals.draw(ax, axis if ax is panels[0] else replace(axis, title=""))
    return panels[0]


@dataclass(frozen=True)
class Forest:
    """A model's coefficients. As ratios, each factor has a row for its reference."""

    terms: Mapping[str, Sequence[str]]
    """The names of each term's coefficients."""
    references: Mapping[str, str] = field(default_factory=dict)
    """For a factor's first coefficient, the name of the row that goes before it."""

    def draw(self, ax: Any, table: pl.DataFrame, context: Context, terms: list[str]) -> Any:
        table = chosen_terms(table, terms or _usual(table, self.terms), self.terms)
        table = table.select("term", pl.exclude("term"))
        names, labels, parts = CoefficientNames(self.terms, self.references), context.labels, []
        for (name,), rows in table.group_by("term", maintain_order=True):
            if context.is_exponentiated and (
                reference := names.reference_before(str(name), labels)
            ):
                term = pl.lit(f"{': '.join(reference)} (reference)")
                ones = dict.fromkeys(["estimate", "lower", "upper"], 1.0)
                parts.append(rows.with_columns(term=term, se=0.0, **ones))
            parts.append(rows.with_columns(term=pl.lit(": ".join(names.path(str(name), labels)))))
        return plots.Intervals.of(pl.concat(parts), labels).draw(ax, _axis(table, context))


@dataclass(frozen=True)
class Subgroups:
    """Each coefficient in every group, under the p-value for its being the same in all."""

    terms: Mapping[str, Sequence[str]]
    homogeneity: Callable[[str], float]

    def draw(self, ax: Any, table: pl.DataFrame, context: Context, terms: list[str]) -> Any:
        table = chosen_terms(table, terms or _usual(table, self.terms), self.terms)
        plots.check_size(table)
        names = CoefficientNames(self.terms)
        sections = {
            ": ".join(names.path(str(name), context.labels))
            + self._interaction(str(name)): rows.drop("term")
            for (name,), rows in table.group_by("term", maintain_order=True)
        }
        return plots.sections(ax, sections, _axis(table, context))

    def _interaction(self, name: str) -> str:
        try:
            return f"  (p for interaction: {p_value(self.homogeneity(name)).text})"
        except SvyduckError:
            return ""


@dataclass(frozen=True)
class Lines:
    """The estimates against the label in some place, with a line for each value of the others."""

    place: int

    def draw(self, ax: Any, table: pl.DataFrame, context: Context, terms: list[str]) -> Any:
        x = table.columns[self.place]
        return plots.bands(ax, chosen_terms(table, terms, {}), x, _axis(table, context))


def _usual(table: pl.DataFrame, terms: Mapping[str, Sequence[str]]) -> list[str]:
    """Intercepts and the like are left out, if there is anything else."""
    shown = set(table["term"])
    return [term for term, names in terms.items() if shown.intersection(names)]


def chosen_terms(
    table: pl.DataFrame, wanted: list[str], terms: Mapping[str, Sequence[str]]
) -> pl.DataFrame:
    if not wanted:
        return table
    if "term" not in labels_of(table).columns:
        raise SvyduckError("This table has no terms to choose from. Leave terms= out.")
    names = {text: matching(text, terms, table["term"].to_list()) for text in wanted}
    if unknown := [text for text in wanted if not names[text]]:
        known = dict.fromkeys([*terms, *table["term"]])
        raise SvyduckError(f"There is no term {listing(unknown)}. Choose from {listing(known)}.")
    return table.filter(pl.col("term").is_in([name for own in names.values() for name in own]))


def _axis(table: pl.DataFrame, context: Context) -> plots.Axis:
    nulls = np.unique(context.nulls.values) if context.nulls else np.zeros(1)
    null = float(nulls[0]) if "p_value" in table.columns and len(nulls) == 1 else None
    if context.is_exponentiated:
        null = float(np.exp(null or 0))
    title, name = context.title_for(table, context.labels), context.scale_name
    return plots.Axis(
        title, context.confidence, name, null, context.is_exponentiated, context.labels
    )
