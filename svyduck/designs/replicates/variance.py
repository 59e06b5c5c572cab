"""Σ cᵣ·(θᵣ - centre)(θᵣ - centre)', for statistics and for models."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np
import polars as pl

from svyduck.designs.base import Sample, Statistics, Tabulation, Totals, Variance
from svyduck.designs.batch import Batch
from svyduck.designs.equations import Patterns, Root, Solution
from svyduck.designs.request import FEWEST_UNCOPIED
from svyduck.designs.tabulation import CellTotals, store_cells
from svyduck.engines.templates import aggregate
from svyduck.inference.arrays import Array, Integers
from svyduck.inference.lockstep import run_alone
from svyduck.inference.refitting import LARGE_TOLERANCE, TOLERANCE, Start, Wanted, refit_all
from svyduck.totals.vector import REPLICATE, product

_MOST_JACOBIAN_VALUES = 10_000_000
# Each block of rows costs time for every replicate in the statement, which would be quadratic.
MOST_AT_ONCE = 80


class Batches(Protocol):
    """Gives some rows under the weights of the chosen replicates."""

    def __call__(self, chosen: Integers, /, *, shared: bool) -> Batch: ...


@dataclass(frozen=True)
class Scaling:
    """Each replicate's cᵣ, and whether the centre is their mean."""

    scales: Array
    on_mean: bool

    def deviations(self, estimate: Array, replicates: Array) -> Array:
        """A matrix D, by replicate and statistic, such that the covariance is D'D.

        The replicates that gave a value stand in for those that did not.
        """
        usable = np.isfinite(replicates) & (self.scales > 0)[:, None]
        with np.errstate(invalid="ignore", divide="ignore"):
            gaps = np.where(usable, replicates - estimate, 0)
            if self.on_mean:
                gaps = (gaps - gaps.sum(axis=0) / usable.sum(axis=0)) * usable
            share = usable.sum(axis=0) / (self.scales > 0).sum() if self.scales.any() else 1.0
            return np.asarray(gaps * np.sqrt(self.scales)[:, None] / np.sqrt(share))

    def variance(self, estimate: Array, replicates: Array) -> Variance:
        """The covariance, from a row of values for each replicate."""
        deviations = self.deviations(estimate, replicates)
        return Variance(deviations.T @ deviations, self.notes(estimate, replicates))

    def notes(self, estimate: Array, replicates: Array) -> list[str | None]:
        failed = (~np.isfinite(replicates)).sum(axis=0) * np.isfinite(estimate)
        return [self.note(count) for count in failed.tolist()]

    def note(self, failed: int) -> str | None:
        total = len(self.scales)
        return f"{failed} of {total} replicates could not be estimated" if failed else None


@dataclass(frozen=True)
class ReplicateRule:
    """A replicate design's variances for statistics of totals by group."""

    totals: Array
    """By replicate, group and entry."""
    scaling: Scaling

    def variances(self, statistics: Statistics, values: Array) -> Variance:
        estimate, replicates = self._evaluate(statistics, values)
        deviations = self.scaling.deviations(estimate, replicates)
        return Variance((deviations**2).sum(axis=0), self.scaling.notes(estimate, replicates))

    def covariance(self, statistics: Statistics, values: Array, chosen: Integers) -> Variance:
        estimate, replicates = self._evaluate(statistics, values)
        return self.scaling.variance(estimate[chosen], replicates[:, chosen])

    def _evaluate(self, statistics: Statistics, values: Array) -> tuple[Array, Array]:
        with np.errstate(all="ignore"):
            estimate = statistics.evaluate(values).ravel()
            replicates = [statistics.evaluate(totals).ravel() for totals in self.totals]
        return estimate, np.reshape(replicates, (len(self.totals), len(estimate)))


class ReplicateSample(Sample):
    """A sample whose variances come from making each estimate again under other weights."""

    scaling: Scaling

    def batches(self, values_each: int = 1) -> list[Integers]:
        """Groups of replicates to handle together, given the size of each one's Jacobian."""
        count = len(self.scaling.scales)
        at_once = max(_MOST_JACOBIAN_VALUES // values_each, 1)
        at_once = min(at_once, MOST_AT_ONCE)
        return np.array_split(np.arange(count), -(-count // at_once)) if count else []

    def tabulate(self, rows: str, tabulation: Tabulation) -> Totals:
        """With a scan for each batch of replicates. Most designs have a faster way."""
        table = store_cells(self.session, rows, self.units[0].keys, tabulation, {})
        totals = CellTotals(self.session, table, self.units, self.summary, self.fixed_df)
        cells, keys = table.cells, [REPLICATE, "group_id"]

        def entries(chosen: Integers) -> str:
            reweighted = self.reweighted(totals.rows.rows, chosen)
            summed = aggregate(reweighted, cells.sums, [*keys, *cells.keys])
            return cells.entries(f"({summed})", keys)

        return self.replicated(totals, entries)

    def replicated(self, totals: CellTotals, entries: Callable[[Integers], str]) -> Totals:
        """`entries` gives rows of (replicate, group_id, entry, total) for some replicates."""
        values = np.zeros((len(self.scaling.scales), *totals.values.shape))
        keys = ["replicate", "group_id", "entry"]
        for chosen in self.batches():
            sums = self.session.fetch(aggregate(entries(chosen), {"total": "sum(total)"}, keys))
            replicate, group, entry = (sums[key].to_numpy() for key in keys)
            values[chosen[replicate - 1], group, entry] = sums["total"]
        totals.rule = ReplicateRule(values, self.scaling)
        return totals

    @abstractmethod
    def expand(self, rows: str, chosen: Integers) -> str:
        """Each row for each chosen replicate, with `replicate` from 1 and `replicate_weight`."""

    def batch(self, rows: str, n: int, chosen: Integers, *, shared: bool) -> Batch:
        """About n rows under each of the chosen replicates' weights."""
        return Batch(self.session, rows, lambda r: self.expand(r, chosen), n, len(chosen), shared)

    def reweighted(self, rows: str, chosen: Integers) -> str:
        """The same rows as `expand` gives, with the replicate's weight as `w`."""
        return f"(SELECT * REPLACE (replicate_weight AS w) FROM {self.expand(rows, chosen)})"

    def merged(self, patterns: Patterns, chosen: Integers) -> tuple[str, Batches]:
        """A table with the chosen replicates' weights summed in each pattern, and its batches."""
        session, weight = self.session, product("replicate_weight", patterns.share)
        sums = {"replicate_weight": f"sum({weight})"}
        summed = aggregate(self.expand(patterns.rows, chosen), sums, [REPLICATE, *patterns.keys])
        renamed = f"SELECT * EXCLUDE (replicate), replicate AS place FROM ({summed})"
        table = session.store("patterns", renamed)

        def expand(some: Integers, rows: str) -> str:
            places = {"place": np.searchsorted(chosen, some) + 1}
            numbered = pl.DataFrame(places).with_row_index(REPLICATE, offset=1).cast(pl.Int32)
            return f"(SELECT * FROM {rows} JOIN {session.attach('places', numbered)} USING (place))"

        def batches(some: Integers, *, shared: bool) -> Batch:
            return Batch(session, table, partial(expand, some), patterns.count, len(some), shared)

        return table, batches

    def covariance(self, solution: Solution) -> Variance:
        in_theta, notes = self.deviations(solution, self.refits(solution))
        return Variance(in_theta.T @ in_theta, notes)

    def refits(self, solution: Solution) -> Array:
        """Each replicate's coefficients, with NaN for those that it cannot determine."""
        self.session.announce("Refitting the replicates")
        refits = np.empty((len(self.scaling.scales), len(solution.theta)))
        for chosen in self.batches(solution.influence.shape[1] ** 2):
            refits[chosen] = self._refit(solution, chosen)
        return refits

    def deviations(self, root: Root, refits: Array) -> tuple[Array, list[str | None]]:
        """D such that the covariance of θ is D'D, and a note on each coefficient."""
        notes = [self.scaling.note(failed) for failed in np.isnan(refits).sum(axis=0).tolist()]
        deviations = self.scaling.deviations(root.to_coefficients @ root.theta, refits)
        return np.asarray(np.linalg.solve(root.to_coefficients, deviations.T).T, dtype=float), notes

    def _refit(self, solution: Solution, chosen: Integers) -> Array:
        equations, influence, patterns = solution.equations, solution.influence, solution.patterns
        batches: Batches = partial(self.batch, solution.rows, self.summary.n)
        if patterns:
            table, batches = self.merged(patterns, chosen)

        def batch(some: Integers, thetas: Array) -> Batch:
            return batches(some, shared=thetas.ndim == 1)

        def evaluate(wanted: Wanted) -> Array:
            what, some, thetas = wanted
            if what == "slopes":
                return influence @ equations.jacobians(batch(some, thetas), thetas)
            return equations.totals(batch(some, thetas), thetas) @ influence.T

        tolerance = LARGE_TOLERANCE if self.summary.n >= FEWEST_UNCOPIED else TOLERANCE
        theta, reported = solution.theta, solution.to_coefficients
        totals, jacobians = equations.totals_and_jacobians(batch(chosen, theta), theta)
        start = Start.of(theta, influence, totals, jacobians, equations.is_quadratic)
        refits = run_alone(refit_all(start, reported, chosen, tolerance), evaluate)
        if patterns:
            self.session.drop(table)
        return refits
