"""Sums a row's terms under many sets of weights in one pass."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import takewhile

import numpy as np

from svyduck.engines.session import Session
from svyduck.engines.templates import layered
from svyduck.expressions.quoting import double
from svyduck.inference.arrays import Array
from svyduck.totals.grouped_sums import grouped_sums
from svyduck.totals.products import Moments, moments_from
from svyduck.totals.vector import (
    REPLICATE,
    Block,
    Factor,
    Found,
    PerReplicate,
    ReplicateLookup,
    RowValues,
    RowVector,
    Sum,
    bounded,
    cell_count,
    cell_sql,
    cells_within,
    product,
    union,
)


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
    expand_with: Callable[[str, dict[str, str]], str] | None = None
    """The same as `expand`, with some columns that it works out only once for each replicate."""
    totals_by_unit: Callable[[RowValues], Array | None] | None = None
    """Where each set's weights are `w` times a factor for each unit: from values that have the
    weight `w` to their totals under each set, or to None if that would be no quicker."""

    def reweighted(self) -> str:
        """The repeated rows, with each set's weight as `w`."""
        return f"(SELECT * REPLACE ({self.weight} AS w) FROM {self.expand(self.rows)})"

    def totals(self, scores: Scores) -> Array:
        return self._moments(scores, ["batch_weight"], None).totals[0]

    def products(self, scores: Scores, factors: Sequence[Sequence[str]] | None = None) -> Array:
        """Σ weight·multiplier·x·x', where each pair of blocks may have a factor of its own."""
        return np.asarray(self.moments(scores, [], factors).matrix)

    def moments(
        self,
        scores: Scores,
        multipliers: Sequence[Sequence[str]],
        factors: Sequence[Sequence[str]] | None,
    ) -> Moments:
        """The `products`, and in the same pass some totals with a multiplier for each block."""
        weight: str | list[list[str]] = "batch_weight"
        if factors is not None:
            weight = [[product("batch_weight", factor) for factor in row] for row in factors]
        weighted = [[product("batch_weight", m) for m in each] for each in multipliers]
        return self._moments(scores, weighted, weight)

    def _moments(
        self,
        scores: Scores,
        multipliers: Sequence[str | Sequence[str]],
        weight: str | Sequence[Sequence[str]] | None,
    ) -> Moments:
        repeated, by = self._weighted(scores)

        def summing(wanted: list[Sum]) -> Found:
            found = self._from_units(scores, by, wanted) if self.shared else None
            return found or grouped_sums(self.session, repeated(), self.n * self.count, wanted)

        return moments_from(summing, scores.vector, [], multipliers, weight, by)

    def _from_units(self, scores: Scores, by: Factor, wanted: list[Sum]) -> Found | None:
        """Each sum is a block of one long vector, which is totalled without repeating the rows."""
        if self.totals_by_unit is None:
            return None
        sums = list(dict.fromkeys(wanted))
        vector = RowVector([Block(tuple(f for f in m if f != by), value) for m, value in sums])
        rows = layered(self.rows, [*scores.layers, {"batch_weight": _weighted_term(scores, "w")}])
        if (totals := self.totals_by_unit(RowValues(rows, vector))) is None:
            return None
        found: Found = {}
        for (margin, value), (block, span) in zip(sums, vector.spans(), strict=True):
            cells = np.arange(cell_count(margin))
            entries = span.start + cells_within(block.factors, margin, cells)
            found[margin, value] = cells, totals[cells_within((by,), margin, cells), entries]
        return found

    def _weighted(self, scores: Scores) -> tuple[Callable[[], str], Factor]:
        """What repeats the rows with a `batch_weight`, and the factor that tells the sets apart."""
        common = [*(scores.layers if self.shared else takewhile(_is_common, scores.layers))]
        later, by = scores.layers[len(common) :], Factor(REPLICATE, self.count, in_runs=True)
        factors = union(*(block.factors for block in scores.vector.blocks))
        columns = {REPLICATE, *(name for layer in later for name in layer)}
        if factors[1:] and all(f.from_dictionary and f.column not in columns for f in factors):
            common.append({"common_cell": bounded(cell_sql(factors), factors)})
            by = replace(by, follows=(factors, "common_cell"))
        weighted = {"batch_weight": _weighted_term(scores, self.weight)}
        return cache(partial(self._repeated, layered(self.rows, common), [*later, weighted])), by

    def _repeated(self, rows: str, layers: list[dict[str, str]]) -> str:
        if self.expand_with is None:
            return layered(self.expand(rows), layers)
        once_each: dict[str, str] = {}
        for place, layer in enumerate(layers):
            if isinstance(layer, ReplicateLookup):
                listed, layers[place] = layer.in_two()
                once_each |= listed
            elif isinstance(layer, PerReplicate):
                layers[place] = {}
                once_each |= layer
        return layered(self.expand_with(rows, once_each), layers)


def _weighted_term(scores: Scores, weight: str) -> str:
    term = product(f"({weight})", scores.multiplier)
    if scores.valid == "TRUE":
        return term
    # NaN stops the search from going there. A row without weight has no say.
    undefined = f"CASE WHEN ({weight}) = 0 THEN 0e0 ELSE {double(math.nan)} END"
    return f"CASE WHEN {scores.valid} THEN {term} ELSE {undefined} END"


def _is_common(layer: dict[str, str]) -> bool:
    """Whether it is the same under every set of weights, and can be computed before repeating."""
    uses_weights = any(re.search(rf"\b(w|{REPLICATE}\w*)\b", sql) for sql in layer.values())
    return type(layer) is dict and not uses_weights
