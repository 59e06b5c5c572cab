"""Sums a row's terms under many sets of weights in one pass."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import takewhile

import numpy as np

from svyduck.engines.session import Session
from svyduck.engines.templates import layered
from svyduck.expressions.quoting import double
from svyduck.inference.arrays import Array
from svyduck.totals.products import Moments, moments
from svyduck.totals.vector import (
    REPLICATE,
    Factor,
    ReplicateLookup,
    RowValues,
    RowVector,
    bounded,
    cell_sql,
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

    def reweighted(self) -> str:
        """The repeated rows, with each set's weight as `w`."""
        return f"(SELECT * REPLACE ({self.weight} AS w) FROM {self.expand(self.rows)})"

    def totals(self, scores: Scores) -> Array:
        rows, by = self._weighted(scores)
        n, vector = self.n * self.count, scores.vector
        return moments(self.session, rows, n, vector, multipliers=["batch_weight"], by=by).totals[0]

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
        rows, by = self._weighted(scores)
        return moments(
            self.session,
            rows,
            self.n * self.count,
            scores.vector,
            multipliers=[[product("batch_weight", m) for m in each] for each in multipliers],
            weight=weight,
            by=by,
        )

    def _weighted(self, scores: Scores) -> tuple[str, Factor]:
        """The repeated rows with their `batch_weight`, and the factor that tells the sets apart."""
        common = [*(scores.layers if self.shared else takewhile(_is_common, scores.layers))]
        later, by = scores.layers[len(common) :], Factor(REPLICATE, self.count, in_runs=True)
        factors = union(*(block.factors for block in scores.vector.blocks))
        columns = {REPLICATE, *(name for layer in later for name in layer)}
        if factors[1:] and all(f.from_dictionary and f.column not in columns for f in factors):
            common.append({"common_cell": bounded(cell_sql(factors), factors)})
            by = replace(by, follows=(factors, "common_cell"))
        term = product(f"({self.weight})", scores.multiplier)
        if scores.valid != "TRUE":
            # NaN stops the search from going there. A row without weight has no say.
            undefined = f"CASE WHEN ({self.weight}) = 0 THEN 0e0 ELSE {double(math.nan)} END"
            term = f"CASE WHEN {scores.valid} THEN {term} ELSE {undefined} END"
        return self._repeated(layered(self.rows, common), [*later, {"batch_weight": term}]), by

    def _repeated(self, rows: str, layers: list[dict[str, str]]) -> str:
        if self.expand_with is None:
            return layered(self.expand(rows), layers)
        lists: dict[str, str] = {}
        for place, layer in enumerate(layers):
            if isinstance(layer, ReplicateLookup):
                listed, layers[place] = layer.in_two()
                lists |= listed
        return layered(self.expand_with(rows, lists), layers)


def _is_common(layer: dict[str, str]) -> bool:
    """Whether it is the same under every set of weights, and can be computed before repeating."""
    uses_weights = any(re.search(rf"\b(w|{REPLICATE}\w*)\b", sql) for sql in layer.values())
    return type(layer) is dict and not uses_weights
