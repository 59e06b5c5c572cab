"""What a table of estimates knows about the call that made it."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
import polars as pl

from svyduck.engines.log import Log
from svyduck.inference.arrays import Array
from svyduck.inference.intervals import Interval
from svyduck.results.coefficient_rows import CoefficientNames
from svyduck.results.columns import Nulls, estimate_columns, labels_of
from svyduck.results.labels import Labels


@dataclass(frozen=True)
class Layout:
    """How a table's rows come about, so that tables with other groups can be lined up."""

    groups: int
    """The first label columns that name a group."""
    when_absent: Array
    """Each statistic's value in a group that has no rows."""
    categories: int
    """The last label columns, each of which lists only the categories that have rows."""


class Picture(Protocol):
    """A way to plot a table."""

    def draw(self, ax: Any, table: pl.DataFrame, context: "Context", terms: list[str]) -> Any:
        """`terms` are those that the user chose, if any."""


@dataclass(frozen=True)
class Context:
    """What a result knows about the whole call."""

    kind: str
    """What is estimated, without the variables' names. Only results of one kind are pooled."""
    captions: Sequence[str]
    log: Log
    df: float
    n: int
    confidence: float
    proportions: bool = False
    indefinite: bool = False
    note: str | None = None
    simple_variances: Array | None = None
    """For standardized shares: those that simple random samples of the classes would give."""
    interval: Interval | None = None
    """For shares whose limits are formed in this way."""
    layout: Layout | None = None
    pooled_title: str | None = None
    """In place of a title that names limits which pooling cannot keep."""
    nulls: Nulls | None = None
    """What its rows are tested against, unless that is simply zero."""
    ratio_name: str | None = None
    """What the exponentials of the estimates are, such as odds ratios."""
    nuisance: tuple[str, ...] = ()
    """Terms that are not logarithms of those."""
    is_exponentiated: bool = False
    scale_name: str | None = None
    """What the estimates themselves are, for a plot's axis."""
    picture: Picture | None = None
    labels: Labels = field(default_factory=Labels)
    coefficients: CoefficientNames | None = None
    groups: int = 0
    """As in the layout, for a table that no longer has one."""
    crossed: bool = False
    """Whether the last two label columns are the sides of a two-way table."""
    has_variables: bool = False
    """Whether each `term` is a variable, in units of its own."""

    @property
    def group_count(self) -> int:
        return self.layout.groups if self.layout else self.groups

    @property
    def estimate_name(self) -> str:
        """For the head of a column."""
        if self.is_exponentiated and self.scale_name:
            return self.scale_name.removesuffix("s")
        return "Estimate"

    def title_for(self, table: pl.DataFrame, labels: Labels) -> str:
        """It names the variables and the groups, and leaves the kind of limits aside."""
        title, names = self.captions[0], labels_of(table).columns
        if self.has_variables:
            title = re.sub(r", with [\w-]+ (limits|errors)$", "", title)
            terms = list(dict.fromkeys(table["term"] if "term" in names else ()))
            title += f": {', '.join(map(labels.variable, terms))}" if 0 < len(terms) < 4 else ""
        groups = [labels.variable(name) for name in names[: self.group_count]]
        return f"{title}, by {' and '.join(groups)}" if groups else title

    def figures(
        self,
        estimate: Array,
        variance: Array,
        notes: Sequence[str | None] | None = None,
        *,
        tested: bool = False,
    ) -> pl.DataFrame:
        """The standard columns, for estimates that all rest on the call's rows."""
        df, n = np.full(len(estimate), self.df), np.full(len(estimate), self.n)
        notes = [note or self.note for note in notes or [None] * len(n)] if self.note else notes
        variance = variance if self.indefinite else np.maximum(variance, 0)
        return estimate_columns(
            estimate, variance, df, n, self.confidence, notes, tested=tested, nulls=self.nulls
        )

    def retitled(self, prefix: str, log: Log | None = None, more: Sequence[str] = ()) -> "Context":
        """For a result that is derived from this one. `more` are captions to add."""
        title, *others, used = self.captions
        return Context(
            f"{prefix}: {self.kind}",
            [f"{prefix}: {title}", *others, *more, used],
            log or self.log,
            self.df,
            self.n,
            self.confidence,
            indefinite=self.indefinite,
            note=self.note,
            labels=self.labels,
        )
