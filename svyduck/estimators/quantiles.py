"""Exact weighted quantiles by group, with Woodruff's limits."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, get_args

import numpy as np
import polars as pl

from svyduck.analysis.estimate import Answer, Estimate
from svyduck.analysis.formulas import Formulas
from svyduck.analysis.needs import Needs
from svyduck.analysis.no_rows import no_rows
from svyduck.analysis.reading import Reading
from svyduck.analysis.tally import Tally
from svyduck.designs.base import Sample
from svyduck.designs.tabulation import fetch_groups
from svyduck.engines.session import Session
from svyduck.engines.templates import layered, render, union_all
from svyduck.errors import SvyduckError, check_choice, is_number
from svyduck.expressions.quoting import double
from svyduck.inference.arrays import Array, Integers
from svyduck.inference.intervals import t_quantile
from svyduck.results.figures import Figures, with_note

Rule = Literal["step", "linear"]
ROWS_PER_BUCKET = 100
# The histograms of all the groups should fit in the processor's cache.
_MOST_BUCKETS, _FEWEST_BUCKETS = 16_384, 128
# Sums come out in a different order each run, so F = q exactly must not depend on the last digit.
_TIE = 1e-12


def as_levels(q: float | Sequence[float]) -> list[float]:
    levels = np.ravel(np.array(q, dtype=object)).tolist()
    if not levels or not all(is_number(level) and 0 <= level <= 1 for level in levels):
        raise SvyduckError(f"q={q!r} must be a number from 0 to 1, or a list: 0.5 is the median.")
    return [float(level) for level in levels]


@dataclass(frozen=True)
class Quantiles:
    """Each variable's quantile at each level."""

    ys: Sequence[str]
    levels: list[float]
    rule: Rule

    def __post_init__(self) -> None:
        check_choice("rule", self.rule, get_args(Rule))

    def ask(self, needs: Needs) -> Answer:
        names = {f"y{j}": needs.number(y) for j, y in enumerate(self.ys)}
        keys, names["own_group"] = pl.DataFrame({"group_id": [0]}), "0"
        if needs.by:
            table, names["own_group"] = needs.group_number()
            keys = fetch_groups(needs.dataset.session, table)
        return partial(self._answer, names, keys)

    def _answer(self, names: dict[str, str], keys: pl.DataFrame, reading: Reading) -> Estimate:
        sample, levels, ys = reading.sample, self.levels, self.ys
        if sample.summary.n == 0:
            raise no_rows(reading.dataset, [])
        reading.session.announce("Finding quantiles")
        search = _histogram(sample, names, len(keys), self.rule)
        series = np.repeat(np.arange(len(keys) * len(ys)), len(levels)).reshape(len(keys), -1)
        quantiles = search.quantiles(series.ravel(), np.resize(levels, series.size))
        quantiles = quantiles.reshape(series.shape)

        # The standard error starts from that of F at each estimate.
        cuts = {f"cut{k}": column for k, column in enumerate(quantiles.T)}
        table = reading.session.attach(
            "cuts", pl.DataFrame({"own_group": keys["group_id"], **cuts})
        )
        tally, nodes, counts = Tally(), [], []
        for k, cut in enumerate(cuts):
            y = f"y{k // len(levels)}"
            nodes.append(tally.total("1", f"{y} <= {cut}") / tally.total("1", f"{y} IS NOT NULL"))
            counts.append(tally.count(f"{y} IS NOT NULL"))
        rows = f"(SELECT * FROM {layered(sample.rows, [names])} JOIN {table} USING (own_group))"
        totals = tally.run(sample, rows, ["own_group"])
        present = totals.groups["own_group"].to_numpy()
        series, quantiles = series[present].ravel(), quantiles[present].ravel()
        return Estimate(
            f"Quantiles by the {self.rule} rule, with Woodruff limits",
            totals,
            Formulas(nodes),
            pl.DataFrame({"term": [y for y in ys for _ in levels], "q": levels * len(ys)}),
            counts,
            groups=keys[present],
            carried_back=partial(_woodruff, search, series, quantiles, levels),
        )


@dataclass(frozen=True)
class _Search:
    """A series is one variable in one group. Only the buckets that hold an answer get sorted."""

    session: Session
    values: str
    histogram: str
    rule: Rule

    def quantiles(self, series: Integers, levels: Array) -> Array:
        """NaN where the level is not from 0 to 1, or the series is empty."""
        wanted = np.flatnonzero((levels >= 0) & (levels <= 1))
        frame = pl.DataFrame({"target": wanted, "series": series[wanted], "q": levels[wanted]})
        targets = self.session.attach("targets", frame)
        answers = self.session.fetch(
            render("quantiles", **vars(self), targets=targets, tie=double(_TIE))
        )
        quantiles = np.full(len(levels), np.nan)
        quantiles[answers["target"].to_numpy()] = answers["quantile"]
        return quantiles


def _histogram(sample: Sample, names: dict[str, str], groups: int, rule: Rule) -> _Search:
    """`names` gives the columns that the templates call own_group, y0, y1, ..."""
    session, n = sample.session, sample.summary.n
    columns = [name for name in names if name != "own_group"]
    buckets = min(n // (groups * ROWS_PER_BUCKET), max(_MOST_BUCKETS // groups, _FEWEST_BUCKETS))
    placed = dict.fromkeys(columns, "0")
    # With negative weights F can pass q and fall back within a bucket.
    if buckets > 1 and not sample.summary.negative_weights:
        ys = {column: names[column] for column in columns}
        few = layered(sample.subsample(max(n // 20_000, 1), sorted({*ys.values()})), [ys])
        each = [render("deciles", rows=few, y=column) for column in columns]
        for column, low, middle, high in session.fetch(union_all(each)).fill_null(0).rows():
            # Rising in y and bounded, with most of the buckets where most of the values are.
            t = f"({column} - {double(middle)}) / {double((high - low) / 2 or abs(middle) or 1)}"
            squeezed = f"sign({t}) * (1 - 1 / (1 + abs({t})))"
            placed[column] = f"CAST(floor({buckets // 2} * {squeezed}) AS INTEGER)"
    values = "(" + render("series", rows=layered(sample.rows, [names]), buckets=placed) + ")"
    histogram = session.store("histogram", render("histogram", values=values))
    return _Search(session, values, histogram, rule)


@np.errstate(invalid="ignore", over="ignore")
def _woodruff(
    search: _Search,
    series: Integers,
    quantiles: Array,
    levels: list[float],
    shares: Figures,
    confidence: float,
) -> Figures:
    """Carries the limits for F back through the quantile function."""
    t, centre = t_quantile(shares.df, confidence), shares.values
    if search.rule == "linear":  # the interpolated F is q itself at the estimate
        centre = np.where(np.isnan(centre), np.nan, np.resize(levels, len(centre)))
    margin = t * np.sqrt(shares.variances)
    ends = search.quantiles(np.tile(series, 2), np.concatenate([centre - margin, centre + margin]))
    lower, upper = np.split(np.where(np.isfinite(ends), ends, np.nan), 2)
    infinite = ~np.isfinite(quantiles) & ~np.isnan(shares.values)
    se = np.where(infinite, np.nan, (upper - lower) / (2 * t))
    notes = with_note(shares.notes, infinite, "an infinite value")
    notes = with_note(
        notes, np.isnan(se) & (margin >= 0), "a limit lies beyond the sample's values"
    )
    notes = with_note(notes, se == 0, "the limits coincide: ties, an extreme value or a census")
    return replace(
        shares,
        values=np.where(infinite, np.nan, quantiles),
        variances=np.where(shares.variances < 0, shares.variances, se**2),
        notes=notes,
        from_data={"se": se, "lower": lower, "upper": upper},
    )
