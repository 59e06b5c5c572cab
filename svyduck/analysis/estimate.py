"""What a descriptive estimator is, and what it answers with."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
import polars as pl

from svyduck.analysis.needs import Needs
from svyduck.analysis.reading import Reading
from svyduck.designs.base import Statistics, Totals
from svyduck.inference.arrays import Array, Integers
from svyduck.inference.intervals import Interval
from svyduck.results.context import Picture
from svyduck.results.figures import Figures, SimpleSample


@dataclass(frozen=True)
class Estimate:
    """Statistics of each group's totals. Its rows run through the statistics within each group."""

    title: str
    totals: Totals
    statistics: Statistics
    labels: pl.DataFrame
    """A row for each statistic."""
    counts: Sequence[int]
    """For each statistic, the place in Totals.n of the rows that it uses."""
    groups: pl.DataFrame | None = None
    """Their keys, if the totals are not by those."""
    zero_if_empty: Sequence[bool] | bool = False
    undefined: str = "a zero denominator, or a function that is undefined here"
    carried_back: Callable[[Figures, float], Figures] | None = None
    """Given the confidence level, from the statistics' figures to those of what is reported."""
    category_columns: int = 0
    """How many of the last label columns list only the categories that have rows."""
    is_of_totals: bool = True
    """If so, a group with no rows has the statistics of totals that are all zero."""
    # The rest are as in Figures and Context.
    kind: str | None = None
    """By default the title."""
    pooled_title: str | None = None
    are_shares: bool = False
    tested: bool = False
    interval: Interval | None = None
    simple_variances: Array | None = None
    deff: SimpleSample | None = None
    captions: Sequence[str] = ()
    picture: Picture | None = None
    more: Mapping[str, Integers] = field(default_factory=dict)

    @property
    def n(self) -> Integers:
        return self.totals.n[:, self.counts]

    def when_absent(self) -> Array:
        """Each statistic's value in a group that has no rows."""
        with np.errstate(all="ignore"):
            values = self.statistics.evaluate(np.zeros_like(self.totals.values))[0]
        return np.where(np.isfinite(values) & self.is_of_totals, values, np.nan)

    def values(self) -> Array:
        values = self.statistics.evaluate(self.totals.values)
        usable = np.isfinite(values) & ((self.n > 0) | self.zero_if_empty)
        values = np.where(usable, values, np.nan).ravel()
        if self.are_shares:  # shares of a standard population may not add to exactly 1
            values[np.abs(values - 1) < 1e-14] = 1
        return values


Answer = Callable[[Reading], Estimate]


class Estimator(Protocol):
    """A function of totals. Groups, variances and limits are `Estimation`'s work."""

    def ask(self, needs: Needs) -> Answer: ...


def terms(names: Sequence[str]) -> pl.DataFrame:
    return pl.DataFrame({"term": names}, schema={"term": pl.String})
