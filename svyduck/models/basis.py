"""A well-conditioned stand-in for the model matrix.

The engine never sees the model matrix X. It works with Z: for each set of factors in the model,
every cell's indicator and its products with centred numeric variables. X = Z·A for a known A, and
Newton's method runs on coefficients θ of orthonormal columns Z·B that span the same space as X.
Means and powers of years thus cost digits in small matrices only, and only once.
"""

from dataclasses import dataclass

import numpy as np

from svyduck.engines.templates import layered
from svyduck.inference.arrays import Array, Mask, independent_columns, ordered_root
from svyduck.totals.vector import RowVector

# The share of a column's sum of squares that earlier ones must leave, to be told apart from it.
INDEPENDENT = 1e-10
# The share of a column's length that rounding may account for. R's glm uses the same.
ROUNDING = 1e-11


@dataclass(frozen=True)
class Expansion:
    """Z, as SQL over the model's rows, and X in terms of it."""

    layers: list[dict[str, str]]
    vector: RowVector
    to_model: Array
    largest: list[float]
    """For each block, a bound on the size of its value."""
    slopes: dict[str, dict[tuple[str, ...], float]]
    """Each numeric value's derivative in the products of numbers that it is made of."""

    def over(self, rows: str) -> str:
        return layered(rows, self.layers)

    def bound(self, coefficients: Array) -> float:
        """No row has |Z·coefficients| above this."""
        return self.vector.bound(coefficients, self.largest)


@dataclass(frozen=True)
class Basis:
    """Orthonormal columns Z·B, and the way from their coefficients θ to those of X."""

    kept: Mask
    """The columns of X that are not collinear with earlier ones."""
    to_vector: Array
    """B, so that the linear predictor is Z·B·θ."""
    to_coefficients: Array
    """The coefficients of the kept columns are this times θ."""
    spreads: Array
    """Roughly, each kept column's standard deviation."""
    unseen: Array
    """Z times this is zero in the rows used, and in new rows that the kept columns can predict."""


def orthonormalize(expansion: Expansion, gram: Array) -> Basis:
    """From the weighted mean of ZZ'. R·A has the geometry of X, without having squared it."""
    image = ordered_root(gram, INDEPENDENT) @ expansion.to_model
    lengths = np.linalg.norm(image, axis=0)
    kept, triangle = independent_columns(image, ROUNDING * lengths)
    to_coefficients = np.asarray(np.linalg.inv(triangle), dtype=float)
    spreads = np.linalg.norm(triangle[1:], axis=0)
    spreads[:1] = lengths[kept][:1]
    to_vector = expansion.to_model[:, kept] @ to_coefficients
    dropped = expansion.to_model[:, ~kept]
    gaps = dropped - to_vector @ ((image[:, kept] @ to_coefficients).T @ image[:, ~kept])
    # One mixture of the gaps will do, with weights that categories cannot cancel by chance.
    sizes = np.array([expansion.bound(column) for column in gaps.T]) + 1e-4 * lengths[~kept]
    mixture = np.sqrt(np.arange(len(sizes)) + np.pi) / np.where(sizes > 0, sizes, 1)
    return Basis(kept, to_vector, to_coefficients, spreads, gaps @ mixture)
