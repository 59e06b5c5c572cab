"""Averages, directly standardized if asked: Σ πₛ·(mean in class s), for fixed shares πₛ."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from svyduck.analysis.estimate import Estimate
from svyduck.analysis.formulas import Formulas
from svyduck.analysis.needs import Coded
from svyduck.analysis.tally import Tally
from svyduck.errors import SvyduckError, is_number, listing
from svyduck.expressions.calculus import Node, add, constant, leaf
from svyduck.inference.arrays import Array
from svyduck.totals.vector import Factors, cell_count


@dataclass(frozen=True)
class Standard:
    """A standard population: the share of each category of a variable."""

    variable: str
    shares: dict[Any, float]

    @classmethod
    def of(cls, given: Mapping[str, Mapping[Any, float]] | None) -> "Standard | None":
        if given is None:
            return None
        if not isinstance(given, Mapping) or len(given) != 1:
            raise SvyduckError(
                f"standardize must be {{variable: {{category: size}}}}, not {given!r}. To use "
                "several variables, join them in one expression, such as \"sex || ' ' || age\"."
            )
        [(variable, sizes)] = given.items()
        return cls(variable, as_shares(sizes, f"The standard population for {variable!r}"))


def as_shares(sizes: Mapping[Any, float], what: str) -> dict[Any, float]:
    if not isinstance(sizes, Mapping) or not sizes:
        raise SvyduckError(f"{what} must be a dict of categories to numbers, not {sizes!r}.")
    for category, size in sizes.items():
        if not (is_number(size) and 0 < size < math.inf):
            raise SvyduckError(
                f"{what} gives {category!r} the value {size!r}. It must be above zero: "
                "leave a category out with .where(...)."
            )
    return {category: size / math.fsum(sizes.values()) for category, size in sizes.items()}


def match_shares(coded: Coded, shares: Mapping[Any, float]) -> list[int | None]:
    """The place among the variable's categories of each one that the user named."""
    places = [coded.categories.find(category) for category in shares]
    matched = [place for place in places if place is not None]
    if len(set(matched)) < len(matched):
        raise SvyduckError(f"A category of {coded.text!r} is named twice in {listing(shares)}.")
    return places


def refuse_unlisted(coded: Coded, present: list[int], places: list[int | None]) -> None:
    if unlisted := [coded.categories.labels[k] for k in present if k not in places]:
        raise SvyduckError(
            f"{coded.text!r} has the category {listing(unlisted)}, for which no share is given. "
            "Give one, or leave those rows out with .where(...)."
        )


class Averages:
    """Asks a Tally for means, within the classes of a standard population if there is one."""

    def __init__(self, tally: Tally, standard: Standard | None, classes: Coded | None) -> None:
        self._tally, self._standard = tally, standard
        self._classes = classes
        self._factors: Factors = (self._classes.factor,) if self._classes else ()
        self._sizes: set[range] = set()
        self._class_means: dict[Node, list[Node]] = {}
        self._places: list[int | None] = [0]
        self._shares = [1.0]
        if standard and self._classes:
            self._places = match_shares(self._classes, standard.shares)
            self._shares = list(standard.shares.values())

    def among(self, condition: str) -> str:
        return f"{condition} AND {self._classes.known}" if self._classes else condition

    def of(self, value: str, where: str) -> Node:
        return self.of_cells(value, where, ())[0]

    def of_cells(self, value: str, where: str, factors: Factors) -> list[Node]:
        """The average of `value` times each cell's indicator. `value` is NULL unless `where`."""
        sums = self._tally.totals(value, factors=(*factors, *self._factors))
        self._sizes.add(sizes := self._tally.totals("1", where, self._factors))
        cells, averages = cell_count(factors), []
        for cell in range(cells):
            means = [
                constant(math.nan) if k is None else leaf(sums[cell + cells * k]) / leaf(sizes[k])
                for k in self._places
            ]
            averages.append(add(m * share for m, share in zip(means, self._shares, strict=True)))
            self._class_means[averages[-1]] = means
        return averages

    def count_classes(self, where: str) -> list[int]:
        """The place in Totals.n of each class's rows that meet `where`."""
        if not self._classes:
            return []
        code = self._classes.factor.column
        places = (-1 if k is None else k for k in self._places)
        return [self._tally.count(f"{where} AND {code} = {k + 1}") for k in places]

    def completed(self, estimate: Estimate, class_counts: list[list[int]]) -> Estimate:
        """Checks the standard population against the rows that were used, and says that it was.

        For shares, `class_counts` has each statistic's `count_classes`.
        """
        if not (self._standard and self._classes):
            return estimate
        used = [estimate.totals.values[:, sizes].any(axis=0) for sizes in self._sizes]
        refuse_unlisted(self._classes, np.flatnonzero(np.any(used, axis=0)).tolist(), self._places)
        return replace(
            estimate,
            title=f"{estimate.title}, standardized by {self._standard.variable}",
            undefined=f"a category of {self._standard.variable} has no values",
            simple_variances=self._simple_variances(estimate, class_counts)
            if class_counts
            else None,
        )

    @np.errstate(divide="ignore", invalid="ignore")
    def _simple_variances(self, estimate: Estimate, counts: list[list[int]]) -> Array:
        """Σ πₛ²·pₛ(1 - pₛ)/nₛ for each share."""
        assert isinstance(estimate.statistics, Formulas)
        totals, variances = estimate.totals, np.full(estimate.n.shape, np.nan)
        for j, node in enumerate(estimate.statistics.nodes):
            if node in self._class_means:
                p = Formulas(self._class_means[node]).evaluate(totals.values)
                variances[:, j] = p * (1 - p) / totals.n[:, counts[j]] @ np.square(self._shares)
        return variances.ravel()
