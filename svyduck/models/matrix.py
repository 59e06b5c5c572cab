"""A model matrix: what the data taught about a formula, and the same columns for other rows."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from svyduck.analysis.categories import Categories
from svyduck.engines.session import Session
from svyduck.engines.templates import layered, select
from svyduck.errors import ExpressionError
from svyduck.expressions.formula import Atom, Terms
from svyduck.inference.arrays import Array
from svyduck.models.basis import Basis, Expansion, orthonormalize
from svyduck.models.centring import find_centring, products_in
from svyduck.models.coding import ModelColumn
from svyduck.models.curves import NumberColumns
from svyduck.models.local_scales import localize
from svyduck.models.model_rows import ModelRows
from svyduck.models.ranges import find_ranges
from svyduck.sources.dataset import Dataset
from svyduck.totals.products import moments
from svyduck.totals.vector import Block, Factor, RowVector, product


@dataclass(frozen=True)
class ModelMatrix:
    """X = Z·A, where the engine sees only Z. It holds no rows."""

    terms: Terms
    columns: list[ModelColumn]
    numbers: dict[Atom, NumberColumns]
    factors: dict[Atom, tuple[Factor, Categories]]
    expansion: Expansion
    basis: Basis

    @classmethod
    def of(
        cls, data: ModelRows, columns: list[ModelColumn], expansion: Expansion, basis: Basis
    ) -> "ModelMatrix":
        if not basis.kept.any():
            raise ExpressionError("Every term is zero in the rows used: nothing can be estimated.")
        return cls(data.terms, columns, data.numbers, data.factors, expansion, basis)

    def over(self, dataset: Dataset, kept: Sequence[str] = ()) -> str:
        """A dataset's rows as the model's, with its `kept` columns."""

        def number(atom: Atom) -> str:
            return dataset.variable(atom.text).as_number("predictor")

        columns = {name: name for name in kept}
        columns |= {given.variable: number(atom) for atom, given in self.numbers.items()}
        for atom, (factor, categories) in self.factors.items():
            columns[factor.column] = categories.code_of_new(dataset.variable(atom.text, exact=True))
        if self.terms.offsets:
            columns["offsets"] = " + ".join(map(number, self.terms.offsets))
        rows = select(dataset.rows, columns or {"no_variables": "1"})
        return layered(rows, [given.layer for given in self.numbers.values()])

    @property
    def one(self) -> Array:
        """The coefficients of Z that give 1. In a fit by group, Z always has that column."""
        span = dict(self.expansion.vector.spans())[Block(())]
        return np.eye(1, self.expansion.vector.size, span.start).ravel()

    @property
    def references(self) -> dict[str, str]:
        """For the first coefficient of each factor's own term, a name for its reference."""
        references = {}
        for atom, (_, categories) in self.factors.items():
            own = [column for column in self.columns if column.term == (atom,)]
            left_out = set(range(categories.count)) - {column.places[atom] for column in own}
            if len(left_out) == 1:
                label = categories.labels[left_out.pop()]
                references[own[0].name] = f"{atom.label}[{label}] (reference)"
        return references

    @property
    def determined(self) -> str:
        """SQL in Z, false in a row that needs a coefficient which could not be estimated."""
        if not self.basis.unseen.any():
            return "TRUE"
        return f"abs({self.expansion.vector.dot(self.basis.unseen)}) < 1e-6"


@dataclass(frozen=True)
class Learned:
    """A model matrix, and what was summed on the way to it."""

    matrix: ModelMatrix
    fitted: list[Array]
    """For each value that was given, the θ that fits it by least squares."""
    pilot_weight: float
    is_orthonormal: bool
    """Whether the basis came from all rows, so that a linear model's Hessian is the identity."""


def learn_matrix(data: ModelRows, values: Sequence[str]) -> Learned:
    columns, weights, ranges = data.columns(), [], data.known.ranges
    products = [product(*numbers) for numbers in products_in(columns)]
    if unknown := [sql for sql in products if sql not in ranges]:
        ranges = ranges | find_ranges(data.session, data.summed, unknown)[0]
    # Columns that are independent in some rows are so in all. Only all rows can show the opposite.
    for rows, n in data.smallest_first():
        centring = find_centring(data, columns, [ranges], (rows, n))
        expansion = centring.expansion(columns, RowVector(centring.blocks(columns)))
        weight, gram, totals = _first_moments(data.session, expansion, rows, n, values)
        if local := localize(expansion, gram):
            expansion = local
            weight, gram, totals = _first_moments(data.session, expansion, rows, n, values)
        weights.append(weight)
        basis = orthonormalize(expansion, gram)
        if basis.kept.all():
            break
    matrix = ModelMatrix.of(data, columns, expansion, basis)
    fitted = [basis.to_vector.T @ total for total in totals]
    return Learned(matrix, fitted, weights[0], rows == data.summed)


def _first_moments(
    session: Session, expansion: Expansion, rows: str, n: int, values: Sequence[str]
) -> tuple[float, Array, list[Array]]:
    """The total weight, and the weighted means of ZZ' and of Z times each value."""
    summed = moments(
        session,
        expansion.over(rows),
        n,
        expansion.vector,
        scalars=["w"],
        multipliers=["w" if value == "1" else f"w * ({value})" for value in values],
        weight="w",
        compensated=True,
    )
    assert summed.matrix is not None
    [weight] = summed.scalars
    return weight, summed.matrix / weight, [total / weight for total in summed.totals]
