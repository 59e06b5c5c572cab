"""Plots of a distribution: its function, its histogram and its Lorenz curve."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from svyduck.errors import SvyduckError
from svyduck.results import plots
from svyduck.results.columns import labels_of
from svyduck.results.context import Context
from svyduck.results.pictures import chosen_terms


@dataclass(frozen=True)
class Rising:
    """The share at or below each value."""

    def draw(self, ax: Any, table: pl.DataFrame, context: Context, terms: list[str]) -> Any:
        table = chosen_terms(table, terms, {})
        ax = plots.bands(ax, table, "value", _axis(table, context, "Share at or below"))
        ax.set_xlabel(context.labels.variable(table["term"][0]), parse_math=False)
        return ax


@dataclass(frozen=True)
class LorenzPicture:
    """The curves run from (0, 0) to (1, 1), under the line of equality."""

    def draw(self, ax: Any, table: pl.DataFrame, context: Context, terms: list[str]) -> Any:
        table = chosen_terms(table, terms, {})
        curves = table.unique(labels_of(table).columns[:-1], maintain_order=True)
        figures = ("q", "estimate", "lower", "upper")
        ends = [curves.with_columns(**dict.fromkeys(figures, end)) for end in (0.0, 1.0)]
        names = ", ".join(table["term"].unique(maintain_order=True))
        ax = plots.axes(ax, 6.5, 5.5)
        ax.plot([0, 1], [0, 1], color="0.6", linewidth=0.8)
        plots.bands(ax, pl.concat([table, *ends]), "q", _axis(table, context, f"Share of {names}"))
        ax.set(xlabel="Share of the population, from the lowest", xlim=(0, 1), aspect="equal")
        return ax


@dataclass(frozen=True)
class Bars:
    """Where the bins differ in width, a bar's area is its share."""

    def draw(self, ax: Any, table: pl.DataFrame, context: Context, terms: list[str]) -> Any:
        table = chosen_terms(table, terms, {})
        if not np.isfinite(table["from", "to"].to_numpy()).all():
            raise SvyduckError("A bin without an end cannot be drawn. Give finite edges in bins=.")
        by = labels_of(table).columns[:-3]
        groups = table.partition_by(by) if by else [table]
        plots.check_lines(len(groups))
        widths = (groups[0]["to"] - groups[0]["from"]).to_numpy()
        are_even = np.allclose(widths, widths[0], atol=0)
        ax, handles, divisor = plots.axes(ax, 7, 4.5), [], 1 if are_even else widths
        for k, group in enumerate(groups):
            left, colour = group["from"].to_numpy() + widths * k / len(groups), f"C{k}"
            share, lower, upper = (
                group[c].to_numpy() / divisor for c in ("estimate", "lower", "upper")
            )
            style = {"align": "edge", "color": colour, "alpha": 0.55, "edgecolor": "white"}
            handles.append(ax.bar(left, share, widths / len(groups), **style))
            ax.vlines(left + widths / len(groups) / 2, lower, upper, color=colour, linewidth=1.2)
        if by:
            names = plots.names_of(table.select(by).unique(maintain_order=True), context.labels)
            plots.legend(ax, handles, names, ", ".join(map(context.labels.variable, by)))
        ax.set_xlabel(context.labels.variable(table["term"][0]), parse_math=False)
        axis = _axis(table, context, "Share" if are_even else "Share per unit")
        axis.draw(ax, "y", axis.label())
        return ax


def _axis(table: pl.DataFrame, context: Context, name: str) -> plots.Axis:
    title = context.title_for(table, context.labels)
    return plots.Axis(title, context.confidence, name, None, False, context.labels)
