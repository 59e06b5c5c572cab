"""The groups of `by`, as a number in each row, for an analysis that reads the rows itself."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from svyduck.analysis.needs import Needs
from svyduck.analysis.reading import Reading
from svyduck.designs.base import Sample, Statistics, Totals, Variance
from svyduck.designs.counting import count_rows
from svyduck.designs.tabulation import fetch_groups
from svyduck.engines.templates import aggregate, select
from svyduck.inference.arrays import Array, Integers, Mask
from svyduck.totals.vector import Factor

# A covariance is asked for about this many rows at a time, when only its blocks are wanted.
_ROWS_AT_ONCE = 250


@dataclass(frozen=True)
class Groups:
    """Those that have a row in the domain, in the order of the result."""

    labels: pl.DataFrame
    column: str
    """The sample's column that numbers them from 0."""

    @classmethod
    def ask(cls, needs: Needs, by: Sequence[str]) -> "Groups":
        needs.group_by(by)
        table, column = needs.group_number()
        return cls(needs.labels(fetch_groups(needs.dataset.session, table)), column)

    @property
    def count(self) -> int:
        return len(self.labels)

    @property
    def factor(self) -> Factor:
        """It is in the rows once they have the `layer`."""
        return Factor("group_code", self.count)

    @property
    def layer(self) -> dict[str, str]:
        return {self.factor.column: f"{self.column} + 1"}

    def listed(self, reading: Reading, have_rows: Mask) -> Integers:
        """A result lists those that have a row with weight, even if it lacks some variable."""
        if have_rows.all():
            return np.arange(self.count)
        present = reading.session.fetch(aggregate(reading.whole_domain().rows, {}, [self.column]))
        return present.to_series().sort().to_numpy()

    def sizes(self, sample: Sample) -> tuple[Integers, Array]:
        """Each one's rows and degrees of freedom."""
        session, ones = sample.session, select(sample.rows, {"n0": "1"}, keep=True)
        present = session.fetch(aggregate(sample.rows, {}, [self.column])).to_series().sort()
        counts, dfs = count_rows(session, ones, sample.units, ["n0"], self.column)
        n, df = np.zeros(self.count, dtype=np.int64), np.zeros(self.count)
        n[present.to_numpy()], df[present.to_numpy()] = counts[:, 0], dfs[:, 0]
        return n, np.full(self.count, float(sample.fixed_df)) if sample.fixed_df else df


def covariance_blocks(
    covariance: Callable[[Integers], Variance], groups: int, size: int
) -> list[Variance]:
    """Each group's own part of a covariance in which it has `size` rows."""
    blocks, at_once = [], max(_ROWS_AT_ONCE // size, 1)
    for first in range(0, groups, at_once):
        count = min(at_once, groups - first)
        whole = covariance(np.arange(first * size, (first + count) * size))
        for own in (slice(k * size, (k + 1) * size) for k in range(count)):
            blocks.append(Variance(whole.values[own, own].copy(), (whole.notes or [])[own]))
    return blocks


def covariance_in_each(totals: Totals, statistics: Statistics) -> list[Variance]:
    """Of each group's statistics."""
    groups, size = statistics.evaluate(totals.values).shape
    return covariance_blocks(lambda rows: totals.covariance(statistics, rows), groups, size)
