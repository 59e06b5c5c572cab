"""Centres and decorrelates a model's numeric columns, in all its rows or in each group."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from svyduck.engines.templates import aggregate, layered
from svyduck.errors import ExpressionError
from svyduck.expressions.formula import Atom, term_label
from svyduck.expressions.quoting import balanced_sum
from svyduck.inference.arrays import Array, ordered_root
from svyduck.models.basis import INDEPENDENT, ROUNDING, Expansion
from svyduck.models.coding import ModelColumn
from svyduck.models.model_rows import ModelRows
from svyduck.models.ranges import ValueRange
from svyduck.totals.products import moments
from svyduck.totals.vector import Block, Factor, Factors, RowVector, cell_count, look_up, product

# A column is used as it is, and not as a residual, if earlier ones leave this share of its squares.
_LEFT_ALONE = 1e-4
_LARGEST = 1e100

Product = tuple[str, ...]


@dataclass(frozen=True)
class Centring:
    """The variables z = mixing·(products - means). Each array's first axis is the group."""

    products: list[Product]
    factors: Mapping[Atom, Factor]
    group: Factors
    means: Array
    mixing: Array
    sizes: Array
    """Bounds on each z."""

    @cached_property
    def layers(self) -> list[dict[str, str]]:
        def term(j: int, k: int) -> str:
            share = "1" if j == k else look_up(self.mixing[:, j, k], self.group)
            return product(share, f"centred{k}")

        centred = [
            f"{product(*numbers)} - {look_up(self.means[:, j], self.group)}"
            for j, numbers in enumerate(self.products)
        ]
        if (self.mixing == np.eye(len(centred))).all():
            return [{f"z{j}": sql for j, sql in enumerate(centred)}]
        mixed = {
            f"z{j}": balanced_sum([term(j, int(k)) for k in np.flatnonzero(row)])
            for j, row in enumerate(np.abs(self.mixing).max(axis=0))
        }
        return [{f"centred{j}": sql for j, sql in enumerate(centred)}, mixed]

    def blocks(self, columns: Sequence[ModelColumn]) -> list[Block]:
        """Those that Z needs, so as to span these columns."""
        needed = (block for column in columns for block in self._parts(column, 0)[1])
        return list(dict.fromkeys(needed))

    def expansion(
        self, columns: Sequence[ModelColumn], vector: RowVector, group: int = 0
    ) -> Expansion:
        starts = {block: span.start for block, span in vector.spans()}
        to_model = np.zeros((vector.size, len(columns)))
        for index, column in enumerate(columns):
            cell, shares = self._parts(column, group)
            for block, share in shares.items():
                to_model[starts[block] + cell, index] = share
        sizes = {"1": 1.0} | {f"z{j}": size for j, size in enumerate(self.sizes[group].tolist())}
        slopes = {
            f"z{j}": {self.products[k]: float(row[k]) for k in np.flatnonzero(row)}
            for j, row in enumerate(self.mixing[group])
        }
        largest = [sizes[block.value] for block in vector.blocks]
        return Expansion(self.layers, vector, to_model, largest, slopes)

    def _parts(self, column: ModelColumn, group: int) -> tuple[int, dict[Block, float]]:
        """A column of X is a sum over blocks, within the column's own cell."""
        places = sorted((self.factors[atom], place) for atom, place in column.places.items())
        factors = tuple(factor for factor, _ in places)
        cell = sum(place * cell_count(factors[:i]) for i, (_, place) in enumerate(places))
        if not column.numbers:
            return cell, {Block(factors): 1.0}
        j, (unmixing, used) = self.products.index(column.numbers), self._unmixing
        shares = {Block(factors, f"z{k}"): unmixing[group, j, k] for k in np.flatnonzero(used[j])}
        return cell, {Block(factors): self.means[group, j], **shares}

    @cached_property
    def _unmixing(self) -> tuple[Array, np.ndarray]:
        """The inverses, and the entries that are not zero in all of them."""
        used = np.linalg.matrix_power(self.mixing.any(axis=0), len(self.products))
        return np.asarray(np.linalg.inv(self.mixing), dtype=float), used


def products_in(columns: Sequence[ModelColumn]) -> list[Product]:
    return list(dict.fromkeys(column.numbers for column in columns if column.numbers))


def find_centring(
    data: ModelRows,
    columns: Sequence[ModelColumn],
    ranges: Sequence[Mapping[str, ValueRange]],
    pilot: tuple[str, int],
) -> Centring:
    """`ranges` are each group's, of the products. `pilot` is the rows or a subsample, with its
    length, and affects how well Z is conditioned and no more."""
    products, absent = products_in(columns), ValueRange(0, 0, 0)
    chosen = [[own.get(product(*numbers), absent) for numbers in products] for own in ranges]
    means = np.array([[values.mean for values in own] for own in chosen])
    sizes = np.array([[values.reach for values in own] for own in chosen])
    for column in columns:
        if column.numbers and not sizes[:, products.index(column.numbers)].max() < _LARGEST:
            raise ExpressionError(
                f"{term_label(column.term)!r} has values too large to square. Rescale it."
            )
    factors = {atom: factor for atom, (factor, _) in data.factors.items()}
    unmixed = np.tile(np.eye(len(products)), (len(ranges), 1, 1))
    centring = Centring(products, factors, data.grouping, means, unmixed, sizes)
    centring = _decorrelated(data, centring, *pilot) if products[1:] else centring
    if np.array_equal(centring.mixing, unmixed):
        return centring
    keys = [factor.column for factor in data.grouping]
    largest = {name: f"max(abs({name}))" for name in centring.layers[-1]}
    table = data.session.fetch(aggregate(layered(data.summed, centring.layers), largest, keys))
    sizes[table[keys[0]].to_numpy() - 1 if keys else 0] = table.select(*largest).to_numpy()
    return centring


def _decorrelated(data: ModelRows, centring: Centring, pilot: str, pilot_n: int) -> Centring:
    """With a lower triangular mixing, such that the variables z are far from collinear."""
    vector = RowVector([Block((), name) for name in ["1", *centring.layers[-1]]])
    negligible = None
    for _ in range(5):
        rows, by = layered(pilot, centring.layers), next(iter(data.grouping), None)
        summed = moments(data.session, rows, pilot_n, vector, weight="w", by=by).matrix
        products = np.reshape(np.asarray(summed), (-1, vector.size, vector.size))
        weights = products[:, :1, :1]
        grams = products[:, 1:, 1:] / np.where(weights != 0, weights, 1)
        if negligible is None:
            squares = np.diagonal(grams, axis1=1, axis2=2)
            negligible = (ROUNDING / 100) ** 2 * (squares + centring.means**2)
        mixing = np.array(list(map(_less_crowded, centring.mixing, grams, negligible)))
        if np.array_equal(mixing, centring.mixing):
            break
        centring = replace(centring, mixing=mixing)
    return centring


def _less_crowded(mixing: Array, gram: Array, negligible: Array) -> Array:
    """Each variable that earlier ones nearly explain becomes its residual on them."""
    real, improved = np.diag(gram) > negligible, mixing.copy()
    root = ordered_root(gram * np.outer(real, real), INDEPENDENT)
    for j in np.flatnonzero(real & (np.diag(root) ** 2 < _LEFT_ALONE * np.diag(gram))):
        earlier = np.flatnonzero(np.diag(root)[:j])
        slopes = np.linalg.solve(root[np.ix_(earlier, earlier)], root[earlier, j])
        improved[j] -= slopes @ mixing[earlier]
    return improved
