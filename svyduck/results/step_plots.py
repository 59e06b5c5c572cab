"""Survival curves as steps in their bands, over the numbers at risk."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from svyduck.errors import SvyduckError
from svyduck.inference.arrays import Integers
from svyduck.results import plots
from svyduck.results.columns import labels_of
from svyduck.results.context import Context

_LINE_POINTS = 13


@dataclass(frozen=True)
class NumbersAtRisk:
    """The `counts` are by group and time. The curves run from `origin` to their `ends`."""

    groups: pl.DataFrame
    origin: pl.Series
    ends: pl.Series
    times: pl.Series
    counts: Integers


@dataclass(frozen=True)
class Steps:
    """A curve for each value of the labels before the time."""

    time: str
    has_every_step: bool
    """If not, the curve between two rows is unknown, and they are joined by a straight line."""
    at_risk: NumbersAtRisk | None = None

    def draw(self, ax: Any, table: pl.DataFrame, context: Context, terms: list[str]) -> Any:
        if terms:
            raise SvyduckError("This table has no terms to choose from. Leave terms= out.")
        *by, time = labels_of(table).columns
        lines = table.partition_by(by, as_dict=True) if by else {(): table}
        plots.check_lines(len(lines))
        at_risk, labels = self.at_risk, context.labels
        keys = (at_risk.groups.rows() or [()]) if at_risk else []
        ax, handles = plots.axes(ax, 7, 4.5 + 0.2 * len(keys)), []
        for k, (key, line) in enumerate(lines.items()):
            line = line.drop_nulls("estimate").select(time, "estimate", "lower", "upper")
            if at_risk and self.has_every_step and len(line):
                line = _extended(line, at_risk.origin, at_risk.ends[[keys.index(key)]])
            handles.append(self._line(ax, line, f"C{k}"))
        names = plots.names_of(table.select(by).unique(maintain_order=True), labels) if by else [""]
        if by:
            plots.legend(ax, handles, names, ", ".join(map(labels.variable, by)))
        ax.set_xlabel(labels.variable(self.time), parse_math=False)
        axis = plots.Axis(
            context.title_for(table, labels), context.confidence, "Survival", None, False
        )
        axis.draw(ax, "y", axis.label())
        if at_risk:
            _write_counts(ax, at_risk, [keys.index(key) for key in lines if key in keys])
        return ax

    def _line(self, ax: Any, line: pl.DataFrame, colour: str) -> Any:
        times, survival = line[:, 0].to_numpy(), line["estimate"].to_numpy()
        lower, upper = (
            line[end].fill_null(line["estimate"]).to_numpy() for end in ("lower", "upper")
        )
        step = "post" if self.has_every_step else None
        ax.fill_between(times, lower, upper, step=step, color=colour, alpha=0.2, linewidth=0)
        if self.has_every_step:
            return ax.step(times, survival, where="post", color=colour)[0]
        return ax.plot(times, survival, color=colour, marker="o" if len(times) < 12 else "")[0]


def _extended(line: pl.DataFrame, origin: pl.Series, end: pl.Series) -> pl.DataFrame:
    """From 1 at the origin, and level after the last event."""
    time = line.columns[0]
    first = line.head(1).with_columns(origin.alias(time), estimate=1.0, lower=1.0, upper=1.0)
    return pl.concat(
        [first, line, line.tail(1).with_columns(end.alias(time))], how="vertical_relaxed"
    )


def _write_counts(ax: Any, at_risk: NumbersAtRisk, groups: list[int]) -> None:
    times, style = at_risk.times.to_numpy(), {"textcoords": "offset points", "fontsize": 9}
    ax.set_xticks(times)
    ax.annotate(
        "Number at risk", (0, 0), (0, -46), xycoords="axes fraction", weight="bold", **style
    )
    for k, group in enumerate(groups):
        below = (0, -46 - _LINE_POINTS * (k + 1))
        for time, count in zip(times, np.asarray(at_risk.counts[group]), strict=True):
            place = {"xycoords": ("data", "axes fraction"), "annotation_clip": False}
            ax.annotate(
                f"{count:,}", (time, 0), below, color=f"C{k}", ha="center", **place, **style
            )
