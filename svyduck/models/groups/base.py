"""The seam between a kind of model and a fit by group."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import polars as pl

from svyduck.analysis.needs import Needs
from svyduck.analysis.reading import Reading
from svyduck.designs.base import Summary
from svyduck.errors import ConvergenceError, SvyduckError
from svyduck.inference.arrays import Array, Integers
from svyduck.inference.restrictions import Restriction
from svyduck.models.base import Deviance, TermIndex
from svyduck.models.groups.errors import Errors

MAX_VALUES = 50_000_000
NO_ROWS = SvyduckError("No row of the group has all the variables.")


@dataclass(frozen=True)
class GroupFit:
    """One group's estimate. Places are among the coefficients that the table has for any group."""

    theta: Array
    to_coefficients: Array
    places: Integers
    """Of those that it has."""
    df: float
    deviance: Deviance | None
    notes: Mapping[int, str] = field(default_factory=dict)
    """By place. The others that it lacks are collinear."""
    unlike: frozenset[int] = frozenset()
    """The places of those that mean something else in this group."""
    unbounded: frozenset[int] = frozenset()

    def reported(self, count: int) -> Array:
        """From θ to all of them, with zeros for those that it lacks."""
        matrix = np.zeros((count, len(self.theta)))
        matrix[self.places] = self.to_coefficients
        return matrix


class GroupsOnRows(ABC):
    """The fitted groups, with their rows at hand."""

    @abstractmethod
    def errors(self) -> Errors: ...

    @abstractmethod
    def rises(
        self, restrictions: Mapping[int, Restriction]
    ) -> Mapping[int, float | ConvergenceError]:
        """In the mean deviance of some groups, each under its own restriction."""


@dataclass(frozen=True)
class FittedGroups:
    """A model's estimate in each group, or the reason that there is none. It holds no rows."""

    title: str
    kind: str
    summary: Summary
    groups: pl.DataFrame
    labels: pl.DataFrame
    """A row for each coefficient."""
    terms: TermIndex
    n: Integers
    df: Array
    outcomes: Sequence[GroupFit | SvyduckError]
    listed: Integers
    """The groups that the result is to show."""
    ask_again: Callable[[Needs], Callable[[Reading], GroupsOnRows]]
    ratio_name: str | None = None
    nuisance: tuple[str, ...] = ()
    coding: tuple[Hashable, ...] = ()
    captions: Sequence[str] = ()
    inflation: float = 1.0
    """A small-sample factor for the covariance."""

    @property
    def fits(self) -> dict[int, GroupFit]:
        return {group: fit for group, fit in enumerate(self.outcomes) if isinstance(fit, GroupFit)}

    def reported(self) -> list[Array]:
        """For each fitted group, from the error of θ to those of the coefficients."""
        count, scale = len(self.labels), np.sqrt(self.inflation)
        return [scale * fit.reported(count) for fit in self.fits.values()]


def check_size(groups: int, parameters: int) -> None:
    if groups * parameters**2 > MAX_VALUES:
        raise SvyduckError(
            f"A fit in each of {groups:,} groups has Hessians of {groups * parameters**2:,} values "
            f"in all, but the limit is {MAX_VALUES:,}. Take some at a time with .where(...)."
        )
