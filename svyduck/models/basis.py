"""A well-conditioned stand-in for the model matrix.

The engine never sees the model matrix X. It works with Z: for each set of factors in the model,
every cell's indicator and its products with centred numeric variables. X = Z·A for a known A, and
Newton's method runs on coefficients θ of orthonormal columns Z·B that span the same space as X.
Means and powers of years thus cost digits in small matrices only, and only once.
"""

from dataclasses import dataclass, replace

import numpy as np

from svyduck.engines.templates import aggregate, layered, select
from svyduck.errors import ExpressionError
from svyduck.expressions.formula import term_label
from svyduck.expressions.quoting import balanced_sum, double
from svyduck.inference.arrays import Array, Mask, independent_columns, ordered_root
from svyduck.models.coding import ModelColumn
from svyduck.models.model_rows import ModelRows, find_ranges
from svyduck.totals.products import moments
from svyduck.totals.vector import Block, Factors, RowVector, cell_count, product

# Shares of a column's sum of squares that earlier columns must leave, for it to be...
_LEFT_ALONE = 1e-4  # used as it is rather than replaced by its residual
_INDEPENDENT = 1e-10  # told apart from them by cross-products
# The share of a column's length that rounding may account for. R's glm uses the same.
_ROUNDING = 1e-11
_LARGEST = 1e100


@dataclass(frozen=True)
class Expansion:
    """Z, as SQL over the model's rows, and X in terms of it."""

    layers: list[dict[str, str]]
    vector: RowVector
    to_model: Array
    largest: list[float]
    """For each block, a bound on the size of its value."""

    def over(self, rows: str) -> str:
        return layered(rows, self.layers)

    def bound(self, coefficients: Array) -> float:
        """No row has |Z·coefficients| above this."""
        spans = zip(self.vector.spans(), self.largest, strict=True)
        return float(sum(np.abs(coefficients[span]).max() * size for (_, span), size in spans))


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

    def turned(self, rotation: Array) -> "Basis":
        """For the coefficients rotation'·θ."""
        return replace(
            self,
            to_vector=self.to_vector @ rotation,
            to_coefficients=self.to_coefficients @ rotation,
        )


def expand(data: ModelRows, columns: list[ModelColumn], pilot: str, pilot_n: int) -> Expansion:
    """`pilot` is the rows, or a subsample. It affects how well Z is conditioned, and no more."""
    products = [product(*column.numbers) for column in columns]
    numeric = [sql for sql in dict.fromkeys(products) if sql != "1"]
    means, sizes = _centres(data, numeric)
    for column, sql in zip(columns, products, strict=True):
        if sql != "1" and not sizes[numeric.index(sql)] < _LARGEST:
            raise ExpressionError(
                f"{term_label(column.term)!r} has values too large to square. Rescale it."
            )
    centred = {f"centred{j}": f"{sql} - {double(means[j])}" for j, sql in enumerate(numeric)}
    mixing = _decorrelate(data, centred, means, pilot, pilot_n)
    mixed = _mixed(mixing)
    if not np.array_equal(mixing, np.eye(len(mixing))):
        rows = select(select(data.summed, centred, keep=True), mixed)
        largest = {name: f"max(abs({name}))" for name in mixed}
        sizes = np.array(data.session.fetch(aggregate(rows, largest)).row(0))
    unmixing = np.linalg.inv(mixing) * (np.linalg.matrix_power(mixing != 0, len(mixing)) != 0)

    # Each column of X is a sum over blocks, within the column's own cell.
    recipes: list[tuple[int, dict[Block, float]]] = []
    for column, sql in zip(columns, products, strict=True):
        places = sorted((data.factors[atom][0], place) for atom, place in column.places.items())
        factors: Factors = tuple(factor for factor, _ in places)
        cell = sum(place * cell_count(factors[:i]) for i, (_, place) in enumerate(places))
        shares = {Block(factors): 1.0}
        if sql != "1":
            j = numeric.index(sql)
            shares = {Block(factors): means[j]}
            shares |= {Block(factors, f"z{k}"): unmixing[j, k] for k in np.flatnonzero(unmixing[j])}
        recipes.append((cell, shares))
    vector = RowVector(list(dict.fromkeys(block for _, shares in recipes for block in shares)))
    starts = {block: span.start for block, span in vector.spans()}
    to_model = np.zeros((vector.size, len(columns)))
    for index, (cell, shares) in enumerate(recipes):
        for block, share in shares.items():
            to_model[starts[block] + cell, index] = share
    size_of = {"1": 1.0} | dict(zip(mixed, sizes.tolist(), strict=True))
    return Expansion([centred, mixed], vector, to_model, [size_of[b.value] for b in vector.blocks])


def orthonormalize(expansion: Expansion, gram: Array) -> Basis:
    """From the weighted mean of ZZ'. R·A has the geometry of X, without having squared it."""
    image = ordered_root(gram, _INDEPENDENT) @ expansion.to_model
    lengths = np.linalg.norm(image, axis=0)
    kept, triangle = independent_columns(image, _ROUNDING * lengths)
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


def _centres(data: ModelRows, numeric: list[str]) -> tuple[Array, Array]:
    """Each variable's weighted mean, and its greatest distance from it."""
    ranges = data.known.ranges
    if unknown := [sql for sql in numeric if sql not in ranges]:
        ranges = ranges | find_ranges(data.session, data.summed, unknown)[0]
    chosen = [ranges[sql] for sql in numeric]
    sizes = [max(values.high - values.mean, values.mean - values.low) for values in chosen]
    return np.array([values.mean for values in chosen]), np.array(sizes)


def _mixed(mixing: Array) -> dict[str, str]:
    def term(j: int, k: int) -> str:
        return f"centred{k}" if j == k else f"{double(mixing[j, k])} * centred{k}"

    return {
        f"z{j}": balanced_sum([term(j, int(k)) for k in np.flatnonzero(row)])
        for j, row in enumerate(mixing)
    }


def _decorrelate(
    data: ModelRows, centred: dict[str, str], means: Array, pilot: str, pilot_n: int
) -> Array:
    """Lower triangular M such that the variables z = M·centred are far from collinear."""
    mixing = np.eye(len(centred))
    vector = RowVector([Block((), f"z{j}") for j in range(len(centred))])
    negligible = None
    for _ in range(5 if len(centred) > 1 else 0):
        rows = layered(pilot, [centred, _mixed(mixing)])
        summed = moments(data.session, rows, pilot_n, vector, scalars=["w"], weight="w")
        assert summed.matrix is not None
        gram = summed.matrix / summed.scalars[0]
        if negligible is None:
            negligible = (_ROUNDING / 100) ** 2 * (np.diag(gram) + means**2)
        real = np.diag(gram) > negligible
        root = ordered_root(gram * np.outer(real, real), _INDEPENDENT)
        crowded = np.flatnonzero(real & (np.diag(root) ** 2 < _LEFT_ALONE * np.diag(gram)))
        if not len(crowded):
            break
        before = mixing.copy()
        for j in crowded:
            earlier = np.flatnonzero(np.diag(root)[:j])
            slopes = np.linalg.solve(root[np.ix_(earlier, earlier)], root[earlier, j])
            mixing[j] -= slopes @ before[earlier]
    return mixing
