"""The seam between estimators and designs. Estimators see a design through these alone."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Protocol, Self

import polars as pl

from svyduck.designs.counting import Units, count_rows
from svyduck.designs.equations import Linearization, Solution
from svyduck.designs.request import RowRequest, is_worth_copying
from svyduck.engines.session import Session
from svyduck.engines.templates import render, select
from svyduck.errors import DesignError, is_number
from svyduck.inference.arrays import Array, Integers
from svyduck.inference.jacobian import Jacobian
from svyduck.sources.dataset import Dataset
from svyduck.sources.versions import Version
from svyduck.totals.vector import Factor, RowVector


@dataclass(frozen=True)
class Summary:
    """The design as found in the data, and the part of it that a call used."""

    description: str
    rows: int
    n: int
    df: float
    version: Version
    strata: int | None = None
    psus: int | None = None
    lonely_strata: int = 0
    replicates: int | None = None
    indefinite: bool = False
    """Whether a variance can come out negative."""
    negative_weights: bool = False
    rounding: float = 1e-15
    """The relative error of a total. A standard error below that is zero."""
    is_counted: bool = True
    """Until then, `n` and `df` are those of some larger set of rows."""


@dataclass(frozen=True)
class Variance:
    """A covariance matrix or its diagonal, and what each of its rows should be read with."""

    values: Array
    notes: list[str | None] | None = None

    @property
    def note(self) -> str | None:
        return next(filter(None, self.notes or []), None)


def check_df(df: float | None) -> None:
    if df is not None and not (is_number(df) and df > 0):
        raise DesignError(f"df={df!r} must be a positive number, or math.inf.")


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

    @abstractmethod
    def variances(self, statistics: Statistics) -> Variance:
        """For every statistic of the first group, then of the second, and so on."""

    @abstractmethod
    def covariance(self, statistics: Statistics, chosen: Integers) -> Variance:
        """For some places in that order."""


class Sample(ABC):
    """Rows held in the engine for an estimator that reads them more than once."""

    session: Session
    table: str
    """Every row of the source. It is a subquery unless `is_stored`."""
    summary: Summary
    units: Sequence[Units]
    fixed_df: float | None
    is_stored = True
    narrowing = "TRUE"
    """What a row must meet to count, beside its column `inside`."""
    domain_table: str | None = None
    """A copy of some of `table`'s rows, with all those that count."""
    describe_steps: Callable[[str], pl.DataFrame] | None = None
    """Given the `narrowing`, a row for each weighting step, if there are any."""

    @property
    def rows(self) -> str:
        """The rows that count: the estimator's columns, the weight `w`, and the design's own."""
        return select(self.domain_table or self.table, {}, self._counts, keep=True)

    @property
    def _counts(self) -> str:
        if self.summary.is_counted and self.summary.n == self.summary.rows:
            return "TRUE"
        return "inside" if self.narrowing == "TRUE" else f"inside AND {self.narrowing}"

    def as_read(self, factor: Factor) -> Factor:
        """For a column of codes in these rows, which may come from a file's dictionary."""
        return factor if self.is_stored else factor.from_files()

    def within(self, condition: str) -> Self:
        """The same design for the rows that also meet a condition, with their own n and df."""
        return self.narrowed(condition).counted()

    def narrowed(self, condition: str) -> Self:
        """The same, but not yet counted. That does for `tabulate`, which counts anyway."""
        narrowed = copy.copy(self)
        if condition != "TRUE":
            narrowed.narrowing = f"{self.narrowing} AND coalesce({condition}, FALSE)"
            narrowed.summary = replace(self.summary, is_counted=False)
        return narrowed

    def counted(self, n: int | None = None, subsample: Callable[[], str] | None = None) -> Self:
        """With its own n and df.

        An `n` that some other pass has found may spare this one's, and so may a table of some of
        the rows that has every PSU.
        """
        if self.summary.is_counted:
            return self
        whole = self.summary
        if n is not None and (n == whole.rows or self.fixed_df):
            return self.with_counts(n, whole.df)
        has_psus = len(self.units) == 1 and self.units[0].own
        if n is not None and subsample and has_psus and self._count(subsample())[1] == whole.df:
            return self.with_counts(n, whole.df)
        return self.with_counts(*self._count(self.rows))

    def with_counts(self, n: int, df: float) -> Self:
        counted = copy.copy(self)
        counted.summary = replace(self.summary, n=n, df=df, is_counted=True)
        return counted

    def _count(self, rows: str) -> tuple[int, float]:
        ones = select(rows, {"n0": "1"}, keep=True)
        counts, dfs = count_rows(self.session, ones, self.units, ["n0"], "0")
        return int(counts.sum()), float(self.fixed_df or dfs.sum())

    def with_few_stored(self, n: int, columns: int) -> Self:
        """If its n rows are few of those in files, it reads them from a copy from now on."""
        columns += self.summary.replicates or 0
        if self.is_stored or not is_worth_copying(self.session, n, self.summary.rows, columns):
            return self
        copied = copy.copy(self)
        copied.domain_table = self.session.store("domain", f"SELECT * FROM {self.rows}")
        return copied

    def release(self) -> None:
        """Frees its copy of the rows, once another has been made from it."""
        if self.is_stored:
            self.session.drop(self.table)

    def subsample(self, every: int, columns: Sequence[str]) -> str:
        """A table of `w` and some columns, for about one in `every` of the rows."""
        rows = {"table": self.table, "counts": self._counts, "stored": self.is_stored}
        sql = render("subsample", **rows, columns=columns, every=every)
        return self.session.store("pilot", sql)

    @abstractmethod
    def covariance(self, solution: Solution) -> Variance:
        """Of θ. The notes are on the coefficients."""

    @abstractmethod
    def tabulate(self, rows: str, tabulation: Tabulation) -> Totals:
        """`rows` are this sample's, with any columns added."""

    def first_stage_strata(self, rows: str) -> tuple[list[str], pl.DataFrame]:
        """The columns of `rows` that name a stratum, and a row for each stratum that has any.

        It has those columns, the stratum's `name`, its `psus`, and whether it `adds_variance`.
        """
        raise DesignError(
            "kind='separate' and adjust=True need a stratified sample of PSUs, which this "
            f"design is not: {self.summary.description}."
        )


class LinearizedSample(Sample):
    """A sample whose variances are those of totals, and so need only derivatives."""

    def covariance(self, solution: Solution) -> Variance:
        scores = solution.equations.scores_among(self.session, solution.rows, solution.theta)
        return self.sandwich(Linearization(solution.rows, scores, solution.influence))

    @abstractmethod
    def sandwich(self, linear: Linearization) -> Variance:
        """influence·Cov(Σ w·scores)·influence'."""


class SamplingPlan(ABC):
    """How a sample was drawn. It holds the user's text and no data, and equals only itself."""

    @property
    def has_first_phase(self) -> bool:
        return False

    @property
    def first_stage(self) -> tuple[list[str], list[str] | None]:
        """The variables that name a stratum, and those that name a PSU if that is known."""
        return [], None

    @abstractmethod
    def own_variables(self, dataset: Dataset) -> list[str]:
        """Those that say how the sample was drawn, before any second phase or weighting step."""

    @abstractmethod
    def hold(self, dataset: Dataset, request: RowRequest) -> Sample:
        """Check the design against the source, and keep its rows at hand."""

    def tabulate(self, dataset: Dataset, columns: dict[str, str], tabulation: Tabulation) -> Totals:
        """Read the source once for totals of `columns`. A design may do so without storing rows."""
        sample = self.hold(dataset, RowRequest(columns, passes="few"))
        return sample.tabulate(sample.rows, tabulation)
