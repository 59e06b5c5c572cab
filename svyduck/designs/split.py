"""Variances in which single rows are units, without a total for each row.

Such a variance is Σ square·zz' over the rows' linearized values z, plus a form in the totals of
far fewer cells. The first part is a cross-product, which one pass can sum. The two can cancel, so
each result comes with a bound on its terms, and one that is too small beside it is not used.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from svyduck.designs.covariance import LEAST_SHARE_KEPT, sum_stages, with_squares
from svyduck.designs.equations import Linearization
from svyduck.designs.strata import Strata
from svyduck.engines.session import Session
from svyduck.engines.templates import union_all
from svyduck.inference.arrays import Array, loses_digits, symmetric
from svyduck.inference.jacobian import Jacobian
from svyduck.totals.entries import sparse_totals
from svyduck.totals.products import moments
from svyduck.totals.vector import RowValues


class SplitVariance(Protocol):
    """A variance that is a form in the totals of some cells, plus any Σ square·tt' of the rows."""

    @property
    def keys(self) -> list[str]: ...

    @property
    def row_keys(self) -> list[str]: ...

    @property
    def cell_count(self) -> int:
        """At most."""

    def of_cells(self, totals: str, size: int, *, full: bool) -> Array:
        """The first part, from (keys, entry, total)."""

    def with_squares(self, values: RowValues) -> RowValues | None:
        """The rows with their `square`, unless there is no second part."""

    def of_rows(self, totals: str, size: int, *, full: bool) -> Array:
        """The whole from (row_keys, entry, total), which is slower and keeps more digits."""


@dataclass(frozen=True)
class StageVariance:
    """That of a multistage sample, which has squares if its last stage is of single rows."""

    session: Session
    stages: list[Strata]
    """Those that add variance."""
    lonely: str

    @property
    def keys(self) -> list[str]:
        return self.stages[-1].columns.unit_keys if self.stages else []

    @property
    def row_keys(self) -> list[str]:
        return [*self.keys, "row_id"]

    @property
    def cell_count(self) -> int:
        return self.stages[-1].key_count if self.stages else 0

    def of_cells(self, totals: str, size: int, *, full: bool) -> Array:
        return self._sum(totals, self.keys, size, full)

    def with_squares(self, values: RowValues) -> RowValues | None:
        if not self.stages or self.stages[-1].columns.own_units:
            return None
        return with_squares(self.stages[-1], values)

    def of_rows(self, totals: str, size: int, *, full: bool) -> Array:
        return self._sum(totals, self.row_keys, size, full)

    def _sum(self, totals: str, keys: list[str], size: int, full: bool) -> Array:
        return sum_stages(self.session, self.stages, totals, keys, size, self.lonely, full=full)


@dataclass(frozen=True)
class Squares:
    """Some terms of Σ square·zz', or of its diagonal."""

    values: Array
    sizes: Array
    """For each statistic, a bound on the root of Σ square·z² if nothing in z cancelled."""

    def __add__(self, other: "Squares") -> "Squares":
        return Squares(self.values + other.values, self.sizes + other.sizes)


class Corrections(Protocol):
    """What weighting steps add to each row's linearized values."""

    def totals(self, jacobian: Jacobian, keys: list[str], count: int) -> list[str]:
        """Queries for (keys, entry, total), where the keys have up to `count` values."""

    def squares(self, jacobian: Jacobian, *, full: bool) -> Squares:
        """The terms in which they appear."""


def split_sandwich(
    session: Session,
    variance: SplitVariance,
    linear: Linearization,
    row_count: int,
    corrections: Corrections | None = None,
) -> Array | None:
    """influence·Cov(Σ w·scores)·influence', or None if it would keep too few digits."""
    scores, influence = linear.weighted_scores(), linear.influence
    is_used = np.asarray(influence.any(axis=0))
    each = Jacobian.identity(is_used)
    parts = [sparse_totals(session, scores, variance.keys)]
    if corrections:
        parts += corrections.totals(each, variance.keys, variance.cell_count)
    totals = session.store("totals", union_all(parts))
    meat = variance.of_cells(totals, scores.vector.size, full=True)
    session.drop(totals)

    sizes = np.sqrt(np.abs(np.diag(meat)))
    if squared := variance.with_squares(scores):
        own = moments(session, squared.rows, row_count, scores.vector, weight="square").matrix
        assert own is not None
        squares = Squares(own, np.sqrt(np.diag(own)))
        if corrections:
            squares += corrections.squares(each, full=True)
        meat, sizes = meat + squares.values, np.maximum(sizes, squares.sizes)
        if (np.diag(meat) < LEAST_SHARE_KEPT * squares.sizes**2)[is_used].any():
            return None
    if loses_digits(influence, meat, sizes):
        return None
    return symmetric(influence @ meat @ influence.T)
