"""Finds exact weighted quantiles by way of a histogram, so that few rows are sorted."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import polars as pl

from svyduck.designs.base import Sample
from svyduck.designs.replicates.variance import ReplicateSample
from svyduck.engines.session import Session
from svyduck.engines.templates import aggregate, layered, render, select, union_all
from svyduck.expressions.quoting import double
from svyduck.inference.arrays import Array, Integers

Rule = Literal["step", "linear"]
ROWS_PER_BUCKET = 100
# The histograms of all the groups should fit in the processor's cache.
_MOST_BUCKETS, _FEWEST_BUCKETS = 16_384, 128
# Sums come out in a different order each run, so F = q exactly must not depend on the last digit.
_TIE = 1e-12


@dataclass(frozen=True)
class Search:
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


def search_in(sample: Sample, names: dict[str, str], groups: int, rule: Rule) -> Search:
    """`names` gives the columns that the templates call own_group, y0, y1, ..."""
    buckets = _buckets(sample, names, groups, has_negative=sample.summary.negative_weights)
    return _search(sample.session, layered(sample.rows, [names]), buckets, rule)


def search_among(
    session: Session, rows: str, variables: int, groups: int, n: int, *, has_negative: bool
) -> Search:
    """By the step rule, for about n rows that have own_group, w and y0, y1, ... already."""
    ys, count = [f"y{j}" for j in range(variables)], _bucket_count(n // groups, groups)
    buckets = dict.fromkeys(ys, "0")
    if count >= 2 and not has_negative:
        known = " OR ".join(f"{y} IS NOT NULL" for y in ys)
        # Where the first rows are unlike the rest, more get sorted, and no result changes.
        few = session.store(
            "pilot", f"SELECT {', '.join(ys)} FROM {rows} WHERE {known} LIMIT 20000"
        )
        buckets |= _placed(session, few, ys, count)
    return _search(session, rows, buckets, "step")


def search_of_shares(sample: Sample, rows: str, share: str) -> Search:
    """By the step rule, for a column from 0 to 1 that has been added to the sample's rows."""
    count = 0 if sample.summary.negative_weights else _MOST_BUCKETS
    buckets = {"y0": f"CAST(floor({count} * y0) AS INTEGER)"}
    return _search(
        sample.session, select(rows, {"own_group": "0", "y0": share, "w": "w"}), buckets, "step"
    )


def replicated_quantiles(
    sample: ReplicateSample, names: dict[str, str], series: Integers, levels: Array, rule: Rule
) -> Array:
    """By replicate, each series' quantile at its level. A replicate's groups follow another's."""
    session, variables = sample.session, len(names) - 1
    groups, found = int(series.max()) // variables + 1, []
    for chosen in sample.batches(len(series)):
        weighted = select(
            sample.expand(sample.rows, chosen), {}, "replicate_weight <> 0", keep=True
        )
        group = f"{names['own_group']} + {groups} * (CAST(replicate AS BIGINT) - 1)"
        rows = select(weighted, names | {"own_group": group, "w": "replicate_weight"})
        lowest = session.fetch(aggregate(rows, {"lowest": "min(w)"})).item() or 0
        buckets = _buckets(sample, names, groups, has_negative=lowest < 0, copies=len(chosen))
        search = _search(session, rows, buckets, rule)
        every = series + groups * variables * np.arange(len(chosen))[:, None]
        found.append(search.quantiles(every.ravel(), np.resize(levels, every.size)))
        session.drop(search.histogram)
    return np.concatenate(found).reshape(-1, len(series))


def _search(session: Session, rows: str, buckets: dict[str, str], rule: Rule) -> Search:
    values = f"({render('series', rows=rows, buckets=buckets)})"
    return Search(
        session, values, session.store("histogram", render("histogram", values=values)), rule
    )


def _buckets(
    sample: Sample, names: dict[str, str], groups: int, *, has_negative: bool, copies: int = 1
) -> dict[str, str]:
    """For each variable, SQL for a whole number that never falls as the variable rises."""
    n, ys = sample.summary.n, {name: sql for name, sql in names.items() if name != "own_group"}
    count, placed = _bucket_count(n // groups, groups * copies), dict.fromkeys(ys, "0")
    # With negative weights F can pass q and fall back within a bucket.
    if count < 2 or has_negative:
        return placed
    few = layered(sample.subsample(max(n // 20_000, 1), sorted({*ys.values()})), [ys])
    return placed | _placed(sample.session, few, list(ys), count)


def _bucket_count(rows_each: int, histograms: int) -> int:
    return min(rows_each // ROWS_PER_BUCKET, max(_MOST_BUCKETS // histograms, _FEWEST_BUCKETS))


def _placed(session: Session, few: str, ys: list[str], count: int) -> dict[str, str]:
    each, placed = [render("deciles", rows=few, y=column) for column in ys], {}
    for column, low, middle, high in session.fetch(union_all(each)).fill_null(0).rows():
        # Bounded, with most of the buckets where most of the values are.
        t = f"({column} - {double(middle)}) / {double((high - low) / 2 or abs(middle) or 1)}"
        squeezed = f"sign({t}) * (1 - 1 / (1 + abs({t})))"
        placed[column] = f"TRY_CAST(floor({count // 2} * {squeezed}) AS INTEGER)"
    return placed
