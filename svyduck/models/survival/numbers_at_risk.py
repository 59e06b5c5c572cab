"""Where each curve begins and ends, and the numbers at risk that its plot shows."""

import math
from dataclasses import dataclass

import numpy as np
import polars as pl

from svyduck.engines.templates import aggregate
from svyduck.expressions.quoting import double
from svyduck.inference.arrays import Array, Integers
from svyduck.models.survival.kaplan_meier import KaplanMeier
from svyduck.results.plots import MOST_LINES
from svyduck.results.step_plots import NumbersAtRisk
from svyduck.totals.vector import only_where


@dataclass(frozen=True)
class Ends:
    """Each curve's last tick, and what a plot needs, unless there are too many to plot."""

    last_ticks: Array
    shown: NumbersAtRisk | None


def numbers_at_risk(fitted: KaplanMeier, listed: Integers, groups: pl.DataFrame) -> Ends:
    session, clock, count = fitted.sample.session, fitted.clock, fitted.curves.count
    ends = session.fetch(
        aggregate(fitted.flows, {"first": "min(tick)", "last": "max(tick)"}, ["curve"])
    )
    last = np.zeros(count)
    last[ends["curve"].to_numpy()] = ends["last"]
    if len(listed) > MOST_LINES:
        return Ends(last, None)
    first = float(ends["first"].to_numpy().min()) if clock.has_start or clock.calendar else 0.0
    times = _round_times(first / clock.ticks_per_unit, last.max() / clock.ticks_per_unit)
    ticks = np.round(times * clock.ticks_per_unit)
    later = [only_where(f"tick >= {double(tick)}", "leaving_count") for tick in ticks]
    sums = {f"at{k}": f"CAST(coalesce(sum({sql}), 0) AS BIGINT)" for k, sql in enumerate(later)}
    table = session.fetch(aggregate(fitted.flows, sums, ["curve"]))
    counts = np.zeros((count, len(ticks)), dtype=np.int64)
    counts[table["curve"].to_numpy()] = table.drop("curve").to_numpy()
    origin = clock.shown(np.array([first]))
    shown = NumbersAtRisk(
        groups, origin, clock.shown(last[listed]), clock.shown(ticks), counts[listed]
    )
    return Ends(last, shown)


def _round_times(low: float, high: float) -> Array:
    """Up to seven, a round step apart."""
    if high <= low:
        return np.array([low])
    power = 10 ** math.floor(math.log10((high - low) / 6))
    step = next(size * power for size in (1, 2, 2.5, 5, 10) if 6 * size * power >= high - low)
    return np.arange(math.ceil(low / step), math.floor(high / step) + 1) * float(step)
