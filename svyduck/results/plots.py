"""Plots, on matplotlib. Users' text is never read as mathematics."""

import textwrap
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import polars as pl

from svyduck.errors import SvyduckError
from svyduck.results.columns import labels_of
from svyduck.results.labels import Labels
from svyduck.results.sheets.sheet import printable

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
    labels: Labels = field(default_factory=Labels)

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
        axis.set_label_text(textwrap.fill(label, 60 if along == "x" else 45), **_TEXT)
        ax.set_title(textwrap.fill(self.title, 56), fontsize=11, **_TEXT)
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
    return panels(width, [height])[0] if ax is None else ax


def panels(width: float, heights: list[float]) -> list[Any]:
    """A new figure, with Axes one below another."""
    try:
        from matplotlib import pyplot
    except ImportError:
        raise SvyduckError(
            "Plots need matplotlib. Install it, or svyduck's extra 'plot'."
        ) from None
    figure = pyplot.figure(figsize=(width, sum(heights)), layout="constrained")
    inner = [max(height - 0.9, 0.3) for height in heights]
    return list(figure.subplots(len(heights), squeeze=False, height_ratios=inner)[:, 0])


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


def names_of(values: pl.DataFrame, labels: Labels | None = None) -> list[str]:
    return _joined(_as_text(values, labels or Labels()))


def _as_text(values: pl.DataFrame, labels: Labels) -> pl.DataFrame:
    def text(name: str, row: dict[str, Any]) -> str:
        if name == "term":
            return labels.variable(str(row[name]))
        return labels.value(row.get("term", name) if name == "category" else name, row[name])

    rows = [[text(name, row) for name in row] for row in values.iter_rows(named=True)]
    return pl.DataFrame(rows, dict.fromkeys(values.columns, pl.String), orient="row")


def _labels(table: pl.DataFrame, names: Labels) -> tuple[pl.DataFrame, list[str]]:
    """As text, the columns that tell the rows apart, and the values that all rows share."""
    check_size(table)
    labels = _as_text(labels_of(table), names)
    varying = [series.name for series in labels if series.n_unique() > 1] or labels.columns[:1]
    constant = {*labels.columns} - {*varying}
    shared = [labels[name][0] for name in ("term", "category", "measure") if name in constant]
    shared += [f"q = {labels['q'][0]}"] if "q" in constant else []
    return labels.select(varying), shared


def _joined(labels: pl.DataFrame) -> list[str]:
    return [_wrapped(row) for row in labels.rows()]


def _wrapped(parts: Iterable[str], width: int = 30) -> str:
    return textwrap.fill(printable(", ".join(parts)), width)


def _row_height(names: Iterable[str], least: float) -> float:
    """In inches, so that wrapped labels do not meet."""
    return max(least, 0.1 + 0.17 * max((name.count("\n") + 1 for name in names), default=1))


@dataclass(frozen=True)
class Intervals:
    """Points between their limits. The last label gives the colours, if it has few values."""

    table: pl.DataFrame
    rows: pl.DataFrame
    series: pl.Series | None
    shared: list[str]

    @classmethod
    def of(cls, table: pl.DataFrame, names: Labels) -> "Intervals":
        labels, shared = _labels(table, names)
        if labels.width > 1 and labels[:, -1].n_unique() <= _MOST_SERIES:
            return cls(table, labels[:, :-1], labels[:, -1], shared)
        return cls(table, labels, None, shared)

    @property
    def height(self) -> float:
        colours = 1 if self.series is None else self.series.n_unique()
        return 1.1 + self.rows.n_unique() * _row_height(_joined(self.rows), 0.15 + 0.13 * colours)

    def draw(self, ax: Any, axis: Axis) -> Any:
        ax, table, shared = axes(ax, 7, self.height + 0.5), self.table, self.shared
        series = np.array([""] * len(table) if self.series is None else self.series.to_list())
        places = {row: place for place, row in enumerate(dict.fromkeys(self.rows.rows()))}
        colours = list(dict.fromkeys(series.tolist()))
        estimate, lower, upper = (table[name].to_numpy() for name in ("estimate", "lower", "upper"))
        y, handles = np.array([places[row] for row in self.rows.rows()]), []
        for k, colour in enumerate(colours):
            in_series = series == colour
            at = y[in_series] + (k - (len(colours) - 1) / 2) * 0.7 / len(colours)
            ax.hlines(at, lower[in_series], upper[in_series], color=f"C{k}")
            handles += ax.plot(estimate[in_series], at, "o", color=f"C{k}", markersize=4.5)
        if self.series is not None:
            legend(ax, handles, colours, axis.labels.variable(self.series.name))
        ax.set_yticks(range(len(places)), [_wrapped(row) for row in places], **_TEXT)
        ax.set_ylim(len(places) - 0.5, -0.5)
        names = [axis.labels.variable(name) for name in self.rows.columns if name != "term"]
        if "category" in table.columns and shared:  # the axis shows shares, and not the variable
            names, shared = [shared[0] if name == "category" else name for name in names], ["Share"]
        ax.set_ylabel(_wrapped(names, max(int(11 * (self.height - 1)), 12)), **_TEXT)
        axis.draw(ax, "x", axis.label(", ".join(shared)))
        return ax


def sections(ax: Any, tables: Mapping[str, pl.DataFrame], axis: Axis) -> Any:
    """Each table's rows under its heading."""
    height = sum(len(table) + 1 for table in tables.values())
    names = [name for table in tables.values() for name in names_of(labels_of(table), axis.labels)]
    ax, ticks, place = axes(ax, 7, 1.6 + _row_height(names, 0.28) * height), dict[int, str](), 0
    for heading, table in tables.items():
        backing = {"facecolor": "white", "edgecolor": "none", "pad": 1}
        style = {"weight": "bold", "va": "center", "bbox": backing, **_TEXT}
        ax.text(0.01, place, heading, transform=ax.get_yaxis_transform(), **style)
        y = place + 1 + np.arange(len(table))
        ax.hlines(y, table["lower"].to_numpy(), table["upper"].to_numpy(), color="C0")
        ax.plot(table["estimate"].to_numpy(), y, "o", color="C0", markersize=4.5)
        labels = _as_text(labels_of(table), axis.labels)
        ticks |= dict(zip(y.tolist(), _joined(labels), strict=True))
        place += len(table) + 1
    ax.set_yticks(list(ticks), list(ticks.values()), **_TEXT)
    ax.set_ylim(height - 0.4, -0.7)
    ax.set_ylabel(_wrapped(map(axis.labels.variable, labels.columns)), **_TEXT)
    axis.draw(ax, "x", axis.label())
    return ax


def bands(ax: Any, table: pl.DataFrame, x: str, axis: Axis) -> Any:
    """A line within its limits for each combination of the other labels."""
    table = table.sort(x, maintain_order=True)
    texts = _as_text(labels_of(table).drop(x), axis.labels)
    others = [series for series in texts if series.n_unique() > 1]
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
        legend(ax, handles, names, ", ".join(axis.labels.variable(other.name) for other in others))
    ax.set_xlabel(axis.labels.variable(x), **_TEXT)
    axis.draw(ax, "y", axis.label())
    return ax


def legend(ax: Any, handles: list[Any], names: list[str], title: str | None = None) -> None:
    names, title = (
        [_wrapped([n.replace("\n", " ")], 20) for n in names],
        _wrapped([title or ""], 20),
    )
    drawn = ax.legend(
        handles, names, title=title, loc="upper left", bbox_to_anchor=(1, 1), frameon=False
    )
    for text in [drawn.get_title(), *drawn.get_texts()]:
        text.set_parse_math(False)


def box(ax: Any, table: pl.DataFrame, shown: Labels, title: str) -> Any:
    table = table.drop_nulls("n")
    labels, _ = _labels(table, shown)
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
    ax.set(xlim=(0, 1), ylim=(n.sum(), 0), xlabel="Weighted share")
    ax.set_title(title, **_TEXT)
    ax.set_ylabel(_wrapped(name for name in labels.columns if name != "term"), **_TEXT)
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
        names = names_of(part[:, 1:2])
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
