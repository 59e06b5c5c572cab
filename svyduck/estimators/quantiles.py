"""Exact weighted quantiles by group, with Woodruff's limits or replicated errors."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, get_args

import numpy as np
import polars as pl

from svyduck.analysis.estimate import Answer, Estimate
from svyduck.analysis.formulas import Formulas, Themselves
from svyduck.analysis.needs import Needs
from svyduck.analysis.no_rows import no_rows
from svyduck.analysis.reading import Reading
from svyduck.analysis.tally import Tally
from svyduck.designs.replicates.variance import ReplicateRule, ReplicateSample, Scaling
from svyduck.designs.tabulation import CellTotals, fetch_groups
from svyduck.engines.templates import layered
from svyduck.errors import SvyduckError, check_choice, is_number
from svyduck.estimators.quantile_search import Rule, Search, replicated_quantiles, search_in
from svyduck.inference.arrays import Array, Integers
from svyduck.inference.intervals import t_quantile
from svyduck.results.figures import Figures, with_note

QuantileInterval = Literal["woodruff", "replicate"]


def as_levels(q: float | Sequence[float], option: str = "q") -> list[float]:
    levels = np.ravel(np.array(q, dtype=object)).tolist()
    if not levels or not all(is_number(level) and 0 <= level <= 1 for level in levels):
        raise SvyduckError(
            f"{option}={q!r} must be a number from 0 to 1, or a list: 0.5 is the median."
        )
    return [float(level) for level in levels]


@dataclass(frozen=True)
class Quantiles:
    """Each variable's quantile at each level."""

    ys: Sequence[str]
    levels: list[float]
    rule: Rule
    interval: QuantileInterval = "woodruff"

    def __post_init__(self) -> None:
        check_choice("interval", self.interval, get_args(QuantileInterval))
        check_choice("rule", self.rule, get_args(Rule))

    def ask(self, needs: Needs) -> Answer:
        names = {f"y{j}": needs.number(y) for j, y in enumerate(self.ys)}
        keys, names["own_group"] = pl.DataFrame({"group_id": [0]}), "0"
        if needs.by:
            table, names["own_group"] = needs.group_number()
            keys = fetch_groups(needs.dataset.session, table)
        return partial(self.answer, names, keys)

    def answer(self, names: dict[str, str], keys: pl.DataFrame, reading: Reading) -> Estimate:
        sample, levels, ys = reading.sample, self.levels, self.ys
        if self.interval == "replicate" and not isinstance(sample, ReplicateSample):
            raise SvyduckError(
                "interval='replicate' needs replicate weights, which this design lacks. Use "
                "interval='woodruff', or make some with .replicate('bootstrap')."
            )
        if sample.summary.n == 0:
            raise no_rows(reading.dataset, [])
        reading.session.announce("Finding quantiles")
        search = search_in(sample, names, len(keys), self.rule)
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
        labels = pl.DataFrame({"term": [y for y in ys for _ in levels], "q": levels * len(ys)})
        title = f"Quantiles by the {self.rule} rule"
        estimate = Estimate(
            title, totals, Formulas(nodes), labels, counts, keys[present], is_of_totals=False
        )
        if isinstance(sample, ReplicateSample) and self.interval == "replicate":
            again = replicated_quantiles(sample, names, series, np.array(levels), self.rule)
            return _with_replicated_errors(estimate, quantiles, again, sample.scaling)
        return replace(
            estimate,
            title=f"{title}, with Woodruff limits",
            pooled_title=f"{title}, with Woodruff errors",
            carried_back=partial(_woodruff, search, series, quantiles, levels),
        )


def _with_replicated_errors(
    estimate: Estimate, quantiles: Array, replicated: Array, scaling: Scaling
) -> Estimate:
    """The quantiles take the place of the totals, whose counts and df are theirs too."""
    totals, shape = copy.copy(estimate.totals), estimate.n.shape
    assert isinstance(totals, CellTotals)
    totals.values = quantiles.reshape(shape)
    totals.rule = ReplicateRule(replicated.reshape(-1, *shape), scaling)
    title = f"{estimate.title}, with replicated errors"
    return replace(estimate, title=title, totals=totals, statistics=Themselves())


@np.errstate(invalid="ignore", over="ignore")
def _woodruff(
    search: Search,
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
