"""The seam between estimators and designs. Estimators see a design through these alone."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
import polars as pl

from svyduck.engines.duckdb_engine import DuckDB
from svyduck.engines.session import Session
from svyduck.engines.templates import layered, render, select
from svyduck.errors import DesignError, is_number
from svyduck.expressions.quoting import double
from svyduck.inference.arrays import Array, Integers
from svyduck.inference.jacobian import Jacobian
from svyduck.sources.base import Source
from svyduck.sources.dataset import Dataset, open_dataset
from svyduck.totals.products import Moments, moments
from svyduck.totals.vector import REPLICATE, Factor, RowValues, RowVector, product


@dataclass(frozen=True)
class Summary:
    """The design as found in the data, and the part of it that a call used."""

    description: str
    rows: int
    n: int
    df: float
    strata: int | None = None
    psus: int | None = None
    lonely_strata: int = 0
    replicates: int | None = None
    indefinite: bool = False
    """Whether a variance can come out negative."""
    negative_weights: bool = False
    rounding: float = 1e-15
    """The relative error of a total. A standard error below that is zero."""
    note: str | None = None
    """What the last variance that was computed should be read with."""


def check_df(df: float | None) -> None:
    if df is not None and not (is_number(df) and df > 0):
        raise DesignError(f"df={df!r} must be a positive number, or math.inf.")


@dataclass(frozen=True)
class Scores:
    """A row's terms in some equations: `multiplier` times `vector`, after adding `layers`."""

    layers: list[dict[str, str]]
    vector: RowVector
    multiplier: str = "1"
    valid: str = "TRUE"
    """False in a row where the model is not defined, although its terms could be computed."""

    def over(self, rows: str) -> RowValues:
        return RowValues(layered(rows, self.layers), self.vector, self.multiplier)


@dataclass(frozen=True)
class Batch:
    """Rows repeated under `count` sets of weights. Results have a first axis for those."""

    session: Session
    rows: str
    expand: Callable[[str], str]
    n: int
    count: int
    shared: bool
    """Whether all have the same parameters, so that a row's scores need computing only once."""
    weight: str = "replicate_weight"

    def totals(self, scores: Scores) -> Array:
        return self._moments(scores, products=False).totals[0]

    def products(self, scores: Scores) -> Array:
        """Σ weight·multiplier·x·x'."""
        return np.asarray(self._moments(scores, products=True).matrix)

    def _moments(self, scores: Scores, products: bool) -> Moments:
        values = scores.over(self.rows if self.shared else self.expand(self.rows))
        rows = self.expand(values.rows) if self.shared else values.rows
        term = product(f"({self.weight})", values.multiplier)
        if scores.valid != "TRUE":
            # NaN stops the search from going there. A row without weight has no say.
            undefined = f"CASE WHEN ({self.weight}) = 0 THEN 0e0 ELSE {double(math.nan)} END"
            term = f"CASE WHEN {scores.valid} THEN {term} ELSE {undefined} END"
        weight = {"batch_weight": term}
        return moments(
            self.session,
            layered(rows, [weight]),
            self.n * self.count,
            values.vector,
            multipliers=[] if products else list(weight),
            weight="batch_weight" if products else None,
            by=Factor(REPLICATE, self.count),
        )


class Equations(Protocol):
    """Σ w·scores(θ) = targets(θ). Given a matrix, each takes a row of it for each replicate."""

    def scores(self, theta: Array) -> Scores: ...

    def targets(self, theta: Array) -> Array: ...

    def jacobians(self, batch: Batch, thetas: Array) -> Array:
        """Minus the derivative of the left side less the right, under each set of weights."""


@dataclass(frozen=True)
class Solution:
    """The root of some equations over `rows`, with what a design needs for its variance.

    Linearization is influence·Cov(Σ w·scores)·influence'. A replicate design solves them again.
    """

    theta: Array
    rows: str
    equations: Equations
    influence: Array
    to_coefficients: Array
    """From θ to what is reported, of which a replicate may determine only some."""

    def weighted_scores(self) -> RowValues:
        scores = self.equations.scores(self.theta).over(self.rows)
        unused = frozenset(np.flatnonzero(~self.influence.any(axis=0)).tolist())
        return replace(scores, multiplier=product("w", scores.multiplier), unused=unused)


@dataclass(frozen=True)
class Tabulation:
    """Weighted totals of `vector`, and counts of the rows that meet each condition, by `keys`."""

    keys: Sequence[str]
    vector: RowVector
    counts: Sequence[str]


class Statistics(Protocol):
    """Functions of each group's totals. A design may differentiate them, or evaluate them again."""

    def evaluate(self, totals: Array) -> Array:
        """From totals by group and entry, to values by group and statistic."""

    def jacobian(self, totals: Array) -> Jacobian: ...


class Totals(ABC):
    """A Tabulation's result, with a row for each group that has a row in the domain."""

    groups: pl.DataFrame
    groups_table: str
    """The same in the engine."""
    values: Array
    n: Integers
    df: Array
    own_df: Array
    """What the data give, where the design fixes `df`."""
    summary: Summary
    notes: list[str | None] | None = None
    """On each of the variances last computed."""

    @abstractmethod
    def variances(self, statistics: Statistics) -> Array:
        """For every statistic of the first group, then of the second, and so on."""

    @abstractmethod
    def covariance(self, statistics: Statistics, chosen: Integers) -> Array:
        """For some places in that order."""


class Sample(ABC):
    """Rows held in the engine for an estimator that reads them more than once."""

    session: Session
    table: str
    """A table's name or, after `Sampling.hold`, perhaps a subquery."""
    summary: Summary
    notes: list[str | None] | None = None
    """On each coefficient of the covariance last computed."""
    replicate_columns: Sequence[str] = ()
    steps: Callable[[], pl.DataFrame] | None = None
    """Describes the weighting steps, if there are any."""

    @property
    def rows(self) -> str:
        """The rows that count: the estimator's columns, the weight `w`, and the design's own."""
        return select(self.table, {}, "inside", keep=True)

    def subsample(self, every: int) -> str:
        """A table of about one in `every` of the rows."""
        parts = {"every": every, "unneeded": self.replicate_columns}
        sql = render("subsample", table=self.table, stored=self.table.isidentifier(), **parts)
        return self.session.store("pilot", sql)

    @abstractmethod
    def covariance(self, solution: Solution) -> Array: ...

    @abstractmethod
    def tabulate(self, rows: str, tabulation: Tabulation) -> Totals:
        """`rows` are this sample's, with any columns added."""

    def first_stage_strata(self) -> tuple[list[str], pl.DataFrame]:
        """The columns of `rows` that name a stratum, and a row for each stratum that has any.

        It has those columns, the stratum's `name`, its `psus`, and whether it `adds_variance`.
        """
        raise DesignError(
            "kind='separate' and adjust=True need a stratified sample of PSUs, which this "
            f"design is not: {self.summary.description}."
        )


class Sampling(ABC):
    """How a sample was drawn. It holds the user's text, and no data."""

    @property
    def has_first_phase(self) -> bool:
        return False

    @property
    def first_stage(self) -> tuple[list[str], list[str] | None]:
        """The variables that name a stratum, and those that name a PSU if that is known."""
        return [], None

    @abstractmethod
    def store(
        self, dataset: Dataset, columns: dict[str, str], complete: str, *, strict: bool = True
    ) -> Sample:
        """Read the source once, and check the design against it.

        Rows count if they are in the domain, have weight, and meet `complete`, a condition on
        `columns`. Unless `strict`, a design that allows no variance is accepted.
        """

    def hold(self, dataset: Dataset, columns: dict[str, str], complete: str) -> Sample:
        """The same for an estimator. Rows that are too many for memory may stay in their files."""
        return self.store(dataset, columns, complete)

    def tabulate(self, dataset: Dataset, columns: dict[str, str], tabulation: Tabulation) -> Totals:
        """Read the source once for totals of `columns`. A design may do so without storing rows."""
        sample = self.hold(dataset, columns, "TRUE")
        return sample.tabulate(sample.rows, tabulation)


@dataclass(frozen=True)
class Study:
    """All that a design object holds."""

    source: Source
    engine: DuckDB
    sampling: Sampling
    conditions: tuple[str, ...] = ()

    def open(self) -> AbstractContextManager[Dataset]:
        return open_dataset(self.source, self.engine, self.conditions)

    def captions(self, summary: Summary) -> list[str]:
        domain = " AND ".join(f"({c})" if self.conditions[1:] else c for c in self.conditions)
        return [
            f"Design: {summary.description}",
            *([f"Domain: {domain}"] if domain else []),
            *([f"Note: {summary.note}"] if summary.note else []),
            f"Rows used: {summary.n:,} of {summary.rows:,}; design df: {summary.df:,.10g}",
        ]
