"""Plots, on matplotlib. Users' text is never read as mathematics."""

import textwrap
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from svyduck.errors import SvyduckError
from svyduck.results.columns import as_label_text, labels_as_text

MAX_ROWS = 400
_MOST_SERIES = 6
MOST_LINES = 10
_TEXT = {"parse_math": False}


@dataclass(frozen=True)
class Axis:
    """What the estimates in a plot are."""

    title: str
    confidence: float
    name: str | None
    null: float | None
    """The value that they are tested against, which gets a line."""
    is_logarithmic: bool

    def label(self, otherwise: str = "") -> str:
        return f"{self.name or otherwise or 'Estimate'}, with {100 * self.confidence:g}% limits"

    def draw(self, ax: Any, along: str, label: str) -> None:
        """`along` is "x" or "y". The estimates must have been drawn."""
        axis = getattr(ax, f"{along}axis")
        if self.null is not None:
            line = ax.axvline if along == "x" else ax.axhline
            line(self.null, color="0.4", linewidth=0.8)
        if self.is_logarithmic:
            ax.set(**{f"{along}scale": "log"})
            _tick_ratios(axis)
        axis.set_label_text(label, **_TEXT)
        ax.set_title(textwrap.fill(self.title, 60), **_TEXT)
        ax.grid(axis=along, color="0.9")
        ax.set_axisbelow(True)


def _tick_ratios(axis: Any) -> None:
    """Plain numbers, since ratios seldom span the powers of ten that matplotlib would mark."""
    from matplotlib import ticker

    low, high = axis.get_view_interval()
    if high < 4 * low:
        axis.set_major_locator(ticker.MaxNLocator(7, steps=[1, 2, 5, 10]))
    else:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if high < 1e3 * low else (1,)))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_locator(ticker.NullLocator())


def axes(ax: Any, width: float, height: float) -> Any:
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError:
        raise SvyduckError(
            "Plots need matplotlib. Install it, or svyduck's extra 'plot'."
        ) from None
    return pyplot.subplots(figsize=(width, height), layout="constrained")[1]


def check_size(table: pl.DataFrame) -> None:
    if len(table) > MAX_ROWS:
        raise SvyduckError(
            f"A plot of {len(table):,} rows could not be read, and the limit is {MAX_ROWS}. "
            "Choose fewer groups, or plot .table yourself."
        )


def check_lines(count: int) -> None:
    if count > MOST_LINES:
        raise SvyduckError(
            f"A plot of {count:,} lines could not be read, and the limit is {MOST_LINES}. "
            "Choose fewer groups, or plot .table yourself."
        )


def names_of(labels: pl.DataFrame) -> list[str]:
    return _joined(as_label_text(labels))


def _labels(table: pl.DataFrame) -> tuple[pl.DataFrame, list[str]]:
    """As text, the columns that tell the rows apart, and the values that all rows share."""
    check_size(table)
    labels = labels_as_text(table)
    varying = [series.name for series in labels if series.n_unique() > 1] or labels.columns[:1]
    shared = [
        labels[name][0] for name in ("term", "category") if name in {*labels.columns} - {*varying}
    ]
    shared += [f"q = {labels['q'][0]}"] if "q" in {*labels.columns} - {*varying} else []
    return labels.select(varying), shared


def _joined(labels: pl.DataFrame) -> list[str]:
    return [_short(row) for row in labels.rows()]


def _short(parts: Iterable[str]) -> str:
    name = ", ".join(parts)
    return name if len(name) <= 40 else f"{name[:39]}…"


def intervals(ax: Any, table: pl.DataFrame, axis: Axis) -> Any:
    """The last label gives the colours, if it has few values."""
    labels, shared = _labels(table)
    series, last = [""] * len(table), labels[:, -1]
    if labels.width > 1 and last.n_unique() <= _MOST_SERIES:
        series, labels = _joined(labels[:, -1:]), labels[:, :-1]
    places = {row: place for place, row in enumerate(dict.fromkeys(labels.rows()))}
    colours = list(dict.fromkeys(series))
    ax = axes(ax, 7, 1.6 + len(places) * (0.15 + 0.13 * len(colours)))
    estimate, lower, upper = (table[name].to_numpy() for name in ("estimate", "lower", "upper"))
    y, handles = np.array([places[row] for row in labels.rows()]), []
    for k, colour in enumerate(colours):
        in_series = np.array([key == colour for key in series])
        at = y[in_series] + (k - (len(colours) - 1) / 2) * 0.7 / len(colours)
        ax.hlines(at, lower[in_series], upper[in_series], color=f"C{k}")
        handles += ax.plot(estimate[in_series], at, "o", color=f"C{k}", markersize=4.5)
    if colours[1:]:
        legend(ax, handles, colours, last.name)
    ax.set_yticks(range(len(places)), _joined(labels.unique(maintain_order=True)), **_TEXT)
    ax.set_ylim(len(places) - 0.5, -0.5)
    names = [name for name in labels.columns if name != "term"]
    if "category" in table.columns and shared:  # the axis shows shares, and not the variable
        names, shared = [shared[0] if name == "category" else name for name in names], ["Share"]
    ax.set_ylabel(_short(names), **_TEXT)
    axis.draw(ax, "x", axis.label(", ".join(shared)))
    return ax


def sections(ax: Any, tables: Mapping[str, pl.DataFrame], axis: Axis) -> Any:
    """Each table's rows under its heading."""
    height = sum(len(table) + 1 for table in tables.values())
    ax, ticks, place = axes(ax, 7, 1.6 + 0.28 * height), dict[int, str](), 0
    for heading, table in tables.items():
        backing = {"facecolor": "white", "edgecolor": "none", "pad": 1}
        style = {"weight": "bold", "va": "center", "bbox": backing, **_TEXT}
        ax.text(0.01, place, heading, transform=ax.get_yaxis_transform(), **style)
        y = place + 1 + np.arange(len(table))
        ax.hlines(y, table["lower"].to_numpy(), table["upper"].to_numpy(), color="C0")
        ax.plot(table["estimate"].to_numpy(), y, "o", color="C0", markersize=4.5)
        labels = labels_as_text(table)
        ticks |= dict(zip(y.tolist(), _joined(labels), strict=True))
        place += len(table) + 1
    ax.set_yticks(list(ticks), list(ticks.values()), **_TEXT)
    ax.set_ylim(height - 0.4, -0.7)
    ax.set_ylabel(_short(labels.columns), **_TEXT)
    axis.draw(ax, "x", axis.label())
    return ax


def bands(ax: Any, table: pl.DataFrame, x: str, axis: Axis) -> Any:
    """A line within its limits for each combination of the other labels."""
    table = table.sort(x, maintain_order=True)
    others = [series for series in labels_as_text(table).drop(x) if series.n_unique() > 1]
    series = _joined(pl.DataFrame(others)) if others else [""] * len(table)
    names = list(dict.fromkeys(series))
    check_lines(len(names))
    ax, handles = axes(ax, 7, 4.5), []
    for k, name in enumerate(names):
        line = table.filter(pl.Series(series) == name)
        at, estimate, lower, upper = (
            line[column].cast(pl.Float64).to_numpy() for column in (x, "estimate", "lower", "upper")
        )
        ax.fill_between(at, lower, upper, color=f"C{k}", alpha=0.2, linewidth=0)
        handles += ax.plot(at, estimate, color=f"C{k}", marker="o" if len(at) < 12 else "")
    if others:
        legend(ax, handles, names, _short(other.name for other in others))
    ax.set_xlabel(x, **_TEXT)
    axis.draw(ax, "y", axis.label())
    return ax


def legend(ax: Any, handles: list[Any], names: list[str], title: str | None = None) -> None:
    drawn = ax.legend(
        handles, names, title=title, loc="upper left", bbox_to_anchor=(1, 1), frameon=False
    )
    for text in [drawn.get_title(), *drawn.get_texts()]:
        text.set_parse_math(False)


def box(ax: Any, table: pl.DataFrame) -> Any:
    labels, _ = _labels(table)
    ax = axes(ax, 7, max(4, 0.25 * len(table)))
    rate, n = table["estimate"].to_numpy(), table["n"].to_numpy()
    middle, style = np.cumsum(n) - n / 2, {"edgecolor": "white", "linewidth": 1}
    handles = [
        ax.barh(middle, rate, n, color="C0", **style),
        ax.barh(middle, 1 - rate, n, rate, color="0.82", **style),
    ]
    names = [f"{name} (n = {size:,})" for name, size in zip(_joined(labels), n, strict=True)]
    ax.set_yticks(_spread(middle, 0.045 * n.sum() / max(1, len(n) / 16)), names, **_TEXT)
    ax.tick_params(axis="y", length=0)
    ax.set(xlim=(0, 1), ylim=(n.sum(), 0), xlabel="Weighted share", title="Response rates")
    ax.set_ylabel(_short(name for name in labels.columns if name != "term"), **_TEXT)
    ax.xaxis.set_major_formatter("{x:.0%}")
    legend(ax, handles, ["response", "nonresponse"])
    return ax


def _spread(places: np.ndarray, gap: float) -> np.ndarray:
    """The nearest places, in the same order, that are at least `gap` apart."""
    from scipy import optimize

    order, spread = np.argsort(places), np.empty(len(places))
    steps = gap * np.arange(len(places))
    spread[order] = optimize.isotonic_regression(places[order] - steps).x + steps
    return spread


def windmill(ax: Any, table: pl.DataFrame, rho: float, share: float) -> Any:
    ax = axes(ax, 7, 7)
    across, up = table.partition_by("variable", maintain_order=True)
    reach = 1.25 * float(np.abs(table[:, 2].to_numpy()).max())
    ends = np.array([-reach, reach])
    for k, part in enumerate((across, up)):
        scores, colour = part[:, 2].to_numpy(), f"C{k}"
        order = slice(None, None, 1 - 2 * k)  # the second variable has x and y exchanged
        ax.plot(*[ends, rho * ends][order], color=colour, linewidth=1)
        ax.plot(*[scores, rho * scores][order], "o", color=colour)
        names = _joined(part[:, 1:2])
        # Names stand at the edge, where those of neighbouring scores can be moved apart.
        for name, score, place in zip(names, scores, _spread(scores, reach / 14), strict=True):
            ax.annotate(
                name,
                (score, rho * score)[order],
                (place, -0.98 * reach)[order],
                color=colour,
                rotation=90 * (1 - k),
                ha=("center", "left")[k],
                va=("bottom", "center")[k],
                arrowprops={"arrowstyle": "-", "color": colour, "alpha": 0.25},
                **_TEXT,
            )
        (ax.set_xlabel, ax.set_ylabel)[k](part["variable"][0], color=colour, **_TEXT)
        (ax.axhline, ax.axvline)[k](0, color="0.75", linewidth=0.8, zorder=0)
    title = f"ρ = {rho:.3f}, with {share:.0%} of the association"
    ax.set(xlim=ends, ylim=ends, aspect="equal", title=title)
    return ax


def variance_function(ax: Any, points: pl.DataFrame, curves: pl.DataFrame, title: str) -> Any:
    ax = axes(ax, 7, 4.5)
    groups, handles = curves["group"].unique(maintain_order=True).to_list(), []
    for k, group in enumerate(groups):
        members, curve = points.filter(group=group), curves.filter(group=group)
        ax.plot(members["estimate"], members["cv"], ".", color=f"C{k}", alpha=0.6)
        handles += ax.plot(curve["estimate"], curve["cv"], color=f"C{k}")
    ax.set(xscale="log", yscale="log", xlabel="Estimate X", ylabel="CV", title=title)
    ax.set_yticks([], minor=True)
    ax.yaxis.get_major_locator().set_params(subs=(1, 2, 5))
    ax.yaxis.set_major_formatter("{x:g}")
    if groups[1:]:
        legend(ax, handles, groups)
    return ax
