"""Exact weighted quantiles by group, with Woodruff's limits."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import polars as pl

from svyduck.designs.base import Sample
from svyduck.designs.tabulation import fetch_groups
from svyduck.engines.session import Session
from svyduck.engines.templates import render, union_all
from svyduck.errors import SvyduckError, is_number
from svyduck.estimators.descriptive.computation import Computation, Formulas
from svyduck.estimators.descriptive.tally import Tally
from svyduck.estimators.no_rows import no_rows
from svyduck.expressions.quoting import double
from svyduck.inference.arrays import Array, Integers
from svyduck.results.columns import noted, with_figures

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


def prepare_quantiles(ys: list[str], levels: list[float], rule: str, tally: Tally) -> Computation:
    dataset, session = tally.dataset, tally.dataset.session
    columns = {f"y{j}": dataset.measurement(y).as_number("variable") for j, y in enumerate(ys)}
    keys, group = pl.DataFrame({"group_id": [0]}), "0"
    if tally.by:
        table, group = tally.number_groups()
        keys = fetch_groups(session, table)
    sample = tally.sampling.hold(dataset, columns | {"own_group": group}, "TRUE")
    if sample.summary.n == 0:
        raise no_rows(dataset, [])

    session.announce("Finding quantiles")
    search = _histogram(session, sample, list(columns), len(keys), rule)
    series = np.repeat(np.arange(len(keys) * len(ys)), len(levels)).reshape(len(keys), -1)
    found = search.quantiles(series.ravel(), np.resize(levels, series.size)).reshape(series.shape)

    # The standard error starts from that of F at each estimate.
    cuts = {f"cut{k}": found[:, k] for k in range(found.shape[1])}
    table = session.attach("cuts", pl.DataFrame({"own_group": keys["group_id"], **cuts}))
    nodes, counts = [], []
    for k, cut in enumerate(cuts):
        known = f"y{k // len(levels)} IS NOT NULL"
        nodes.append(tally.total("1", f"y{k // len(levels)} <= {cut}") / tally.total("1", known))
        counts.append(tally.count(known))
    rows = f"(SELECT * FROM {sample.rows} JOIN {table} USING (own_group))"
    totals = tally.run_on(sample, rows, ["own_group"])
    present = totals.groups["own_group"].to_numpy()
    return Computation(
        f"Quantiles by the {rule} rule, with Woodruff limits",
        tally.labels(keys[present]),
        totals,
        Formulas(nodes),
        pl.DataFrame({"term": [y for y in ys for _ in levels], "q": levels * len(ys)}),
        counts,
        [partial(_woodruff, search, series[present].ravel(), found[present].ravel(), levels)],
    )


@dataclass(frozen=True)
class _Search:
    """A series is one variable in one group. Only the buckets that hold an answer get sorted."""

    session: Session
    values: str
    histogram: str
    rule: str

    def quantiles(self, series: Integers, levels: Array) -> Array:
        """NaN where the level is not from 0 to 1, or the series is empty."""
        wanted = np.flatnonzero((levels >= 0) & (levels <= 1))
        frame = pl.DataFrame({"target": wanted, "series": series[wanted], "q": levels[wanted]})
        targets = self.session.attach("targets", frame)
        found = self.session.fetch(
            render("quantiles", **vars(self), targets=targets, tie=double(_TIE))
        )
        quantiles = np.full(len(levels), np.nan)
        quantiles[found["target"].to_numpy()] = found["quantile"]
        return quantiles


def _histogram(
    session: Session, sample: Sample, columns: list[str], groups: int, rule: str
) -> _Search:
    n = sample.summary.n
    buckets = min(n // (groups * ROWS_PER_BUCKET), max(_MOST_BUCKETS // groups, _FEWEST_BUCKETS))
    placed = dict.fromkeys(columns, "0")
    # With negative weights F can pass q and fall back within a bucket.
    if buckets > 1 and not sample.summary.negative_weights:
        few = sample.subsample(max(n // 20_000, 1))
        each = [render("deciles", rows=few, y=column) for column in columns]
        for column, low, middle, high in session.fetch(union_all(each)).fill_null(0).rows():
            # Rising in y and bounded, with most of the buckets where most of the values are.
            t = f"({column} - {double(middle)}) / {double((high - low) / 2 or abs(middle) or 1)}"
            squeezed = f"sign({t}) * (1 - 1 / (1 + abs({t})))"
            placed[column] = f"CAST(floor({buckets // 2} * {squeezed}) AS INTEGER)"
    values = "(" + render("series", rows=sample.rows, buckets=placed) + ")"
    histogram = session.store("histogram", render("histogram", values=values))
    return _Search(session, values, histogram, rule)


@np.errstate(invalid="ignore")
def _woodruff(
    search: _Search,
    series: Integers,
    estimate: Array,
    levels: list[float],
    figures: pl.DataFrame,
    confidence: float,
) -> pl.DataFrame:
    """Carries the limits for F back through the quantile function."""
    share, se, low, high = (figures[c].to_numpy() for c in ("estimate", "se", "lower", "upper"))
    if search.rule == "linear":  # the interpolated F is q itself at the estimate
        shift = np.resize(levels, len(share)) - share
        low, high = low + shift, high + shift
    found = search.quantiles(np.tile(series, 2), np.concatenate([low, high]))
    lower, upper = np.split(np.where(np.isfinite(found), found, np.nan), 2)
    infinite = ~np.isfinite(estimate) & ~np.isnan(share)
    t = np.divide(high - low, 2 * se, out=np.ones(len(se)), where=se > 0)
    se = np.where(infinite, np.nan, (upper - lower) / (2 * t))
    estimate = np.where(infinite, np.nan, estimate)
    figures = with_figures(figures, estimate=estimate, se=se, lower=lower, upper=upper)
    figures = noted(figures, infinite, "an infinite value")
    figures = noted(figures, np.isnan(se), "a limit lies beyond the sample's values")
    return noted(figures, se == 0, "the limits coincide: ties, an extreme value or a census")
