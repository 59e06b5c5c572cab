"""The ways in which a table of estimates is plotted."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import polars as pl

from svyduck.errors import SvyduckError, listing
from svyduck.results import plots
from svyduck.results.columns import labels_of
from svyduck.results.context import Context
from svyduck.results.display import p_value_text


@dataclass(frozen=True)
class Points:
    """Each row as a point between its limits."""

    def draw(self, ax: Any, table: pl.DataFrame, context: Context, terms: list[str]) -> Any:
        return plots.intervals(ax, chosen_terms(table, terms, {}), _axis(table, context))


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
        if context.is_exponentiated:
            table = self._with_references(table)
        return plots.intervals(ax, table, _axis(table, context))

    def _with_references(self, table: pl.DataFrame) -> pl.DataFrame:
        parts = []
        for (name,), rows in table.group_by("term", maintain_order=True):
            if name in self.references:
                term = pl.lit(self.references[str(name)])
                ones = dict.fromkeys(["estimate", "lower", "upper"], 1.0)
                parts.append(rows.with_columns(term=term, se=0.0, **ones))
            parts.append(rows)
        return pl.concat(parts)


@dataclass(frozen=True)
class Subgroups:
    """Each coefficient in every group, under the p-value for its being the same in all."""

    terms: Mapping[str, Sequence[str]]
    homogeneity: Callable[[str], float]

    def draw(self, ax: Any, table: pl.DataFrame, context: Context, terms: list[str]) -> Any:
        table = chosen_terms(table, terms or _usual(table, self.terms), self.terms)
        plots.check_size(table)
        sections = {
            f"{name}{self._interaction(str(name))}": rows.drop("term")
            for (name,), rows in table.group_by("term", maintain_order=True)
        }
        return plots.sections(ax, sections, _axis(table, context))

    def _interaction(self, name: str) -> str:
        try:
            return f"  (p for interaction: {p_value_text(self.homogeneity(name))})"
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
    known = dict.fromkeys([*terms, *table["term"]])
    if unknown := [term for term in wanted if term not in known]:
        raise SvyduckError(f"There is no term {listing(unknown)}. Choose from {listing(known)}.")
    names = [name for term in wanted for name in terms.get(term, [term])]
    return table.filter(pl.col("term").is_in(names))


def _axis(table: pl.DataFrame, context: Context) -> plots.Axis:
    nulls = np.unique(context.nulls.values) if context.nulls else np.zeros(1)
    null = float(nulls[0]) if "p_value" in table.columns and len(nulls) == 1 else None
    if context.is_exponentiated:
        null = float(np.exp(null or 0))
    title, is_logarithmic = context.captions[0], context.is_exponentiated
    return plots.Axis(title, context.confidence, context.scale_name, null, is_logarithmic)
