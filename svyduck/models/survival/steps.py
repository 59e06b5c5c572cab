"""Survival curves as tables in the engine, and each row's influence on some of their points."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from svyduck.designs.replicates.variance import ReplicateSample
from svyduck.engines.session import Session
from svyduck.engines.templates import Joined, render
from svyduck.inference.arrays import Array, Integers
from svyduck.totals.vector import REPLICATE, Block, Factor

PAST_THE_END = "past the last time observed"
# Both are sums of logarithms, so S = 1 - q exactly must not depend on the last digit.
_TIE = 1e-10


@dataclass(frozen=True)
class Points:
    """Curves at their wanted times. The arrays are by curve and time, and may have NaN."""

    ticks: Array
    log_survival: Array
    slopes: Array
    at_risk: Integers
    events: Integers
    """Up to and including each time."""

    def influence(self, curve: int) -> Array:
        """From the totals of one end's two blocks, as `Steps.blocks` gives them, to ln S.

        A row that stops by a time counts with its own slope, and any other with that time's.
        """
        count = self.ticks.shape[1]
        stopped = np.tri(count, count + 1)
        return np.hstack([stopped, (1 - stopped) * np.nan_to_num(self.slopes[curve])[:, None]])


@dataclass(frozen=True)
class Curves:
    """`count` curves, from rows that have their `curve` from 0, ticks, `y`, `w` and `risk`."""

    session: Session
    count: int
    has_start: bool
    is_product_limit: bool

    def flows(self, rows: str) -> str:
        sql = render("curve_flows", rows=rows, by=[], has_start=self.has_start)
        return self.session.store("flows", sql)

    def event_times(self, flows: str, most: int, *, are_shared: bool = False) -> Array:
        """As ticks by curve, or for all the curves together."""
        sql = render("event_times", flows=flows, most=most, curve="0" if are_shared else "curve")
        times = self.session.fetch(sql).sort("curve", "tick")
        times = times.with_columns(place=pl.int_range(pl.len()).over("curve"))
        ticks = np.full(
            (1 if are_shared else self.count, times["place"].to_numpy().max() + 1), np.nan
        )
        ticks[times["curve"].to_numpy(), times["place"].to_numpy()] = times["tick"]
        return np.tile(ticks, (self.count, 1)) if are_shared else ticks

    def steps(self, flows: str, ticks: Array | None) -> str:
        """`ticks` are the wanted times, rising within each curve, with any NaN last."""
        return self.session.store("steps", self._steps(flows, ticks, []))

    def points(self, steps: str, ticks: Array) -> Points:
        table = self.session.fetch(f"SELECT * FROM {steps} WHERE is_wanted = 1")
        places = table["curve"].to_numpy(), table["span"].to_numpy() - 1
        values, counts = np.full((2, *ticks.shape), np.nan), np.zeros((2, *ticks.shape), np.int64)
        values[0][places], values[1][places] = _log_survival(table, True), table["slope"]
        counts[0][places], counts[1][places] = table["at_risk"], table["events_so_far"]
        return Points(ticks, values[0], values[1], counts[0], counts[1])

    def first_times(self, steps: str, levels: Array) -> Array:
        """By curve and level, the first tick at which S is at most the level, or NaN."""
        curve, place = np.nonzero(levels >= 0)
        with np.errstate(divide="ignore"):
            bounds = np.maximum(np.log(levels[curve, place]) + _TIE, -1e300)
        frame = pl.DataFrame({"curve": curve, "place": place, "bound": bounds})
        crossed = "events_so_far > 0 AND (has_ended OR log_survival <= bound)"
        table = self.session.fetch(
            f"SELECT curve, place, min(tick) AS tick FROM {steps} "
            f"JOIN {self.session.attach('levels', frame)} USING (curve) "
            f"WHERE {crossed} GROUP BY curve, place"
        )
        ticks = np.full(levels.shape, np.nan)
        ticks[table["curve"].to_numpy(), table["place"].to_numpy()] = table["tick"]
        return ticks

    def replicated(self, sample: ReplicateSample, rows: list[str], ticks: Array) -> Array:
        """ln S by replicate, curve and time. `rows` has the reweighted rows of each batch.

        After a replicate's last row it keeps its last value, since the sample's curve goes on.
        """
        values = np.full((len(sample.scaling.scales), *ticks.shape), np.nan)
        for chosen, own in zip(sample.batches(), rows, strict=True):
            flows = render("curve_flows", rows=own, by=[REPLICATE], has_start=self.has_start)
            stored = self.session.store("flows", flows)
            steps = f"({self._steps(stored, ticks, [REPLICATE])})"
            table = self.session.fetch(f"SELECT * FROM {steps} WHERE is_wanted = 1")
            self.session.drop(stored)
            replicate, curve, span = (
                table[name].to_numpy() for name in (REPLICATE, "curve", "span")
            )
            values[chosen[replicate - 1], curve, span - 1] = _log_survival(table, False)
        return values

    def layers(self, steps: str) -> list[dict[str, str]]:
        """They give a row, for each of its ends, the `span` that it falls in and its own term."""
        stop = {"stop_span": "span", "stop_slope": "slope", "stop_jump": "jump"}
        layers: list[dict[str, str]] = [
            Joined(steps, {"curve": "curve", "stop_tick": "tick"}, stop)
        ]
        if self.has_start:
            start = {"start_span": "span", "start_slope": "slope"}
            layers.append(Joined(steps, {"curve": "curve", "start_tick": "tick"}, start))
        return layers

    def blocks(self, times: int, outer: tuple[Factor, ...] = ()) -> list[Block]:
        """A pair for each end, by its span within any `outer` cells."""
        stop, start = ((Factor(f"{end}_span", times + 1), *outer) for end in ("stop", "start"))
        blocks = [Block(stop, "(risk * stop_slope - y * stop_jump)"), Block(stop, "risk")]
        if self.has_start:
            blocks += [Block(start, "(-risk * start_slope)"), Block(start, "(-risk)")]
        return blocks

    def _steps(self, flows: str, ticks: Array | None, by: list[str]) -> str:
        wanted = None
        if ticks is not None:
            curve, place = np.nonzero(~np.isnan(ticks))
            frame = pl.DataFrame({"curve": curve, "tick": ticks[curve, place]})
            wanted = self.session.attach("times", frame)
        parts = {"flows": flows, "wanted": wanted, "product_limit": self.is_product_limit}
        return render("curve_steps", by=by, **parts)


def _log_survival(table: pl.DataFrame, stops_at_the_end: bool) -> Array:
    """A curve that has reached zero stays there, however late the time."""
    values = table["log_survival"].to_numpy()
    if stops_at_the_end:
        values = np.where(table["is_beyond"].to_numpy(), np.nan, values)
    return np.where(table["has_ended"].to_numpy(), -np.inf, values)
