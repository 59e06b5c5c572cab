"""A model matrix: what the data taught about a formula, and the same columns for other rows."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace

from svyduck.analysis.categories import Categories
from svyduck.engines.session import Session
from svyduck.engines.templates import layered, select
from svyduck.errors import ExpressionError
from svyduck.expressions.derivations import Assign
from svyduck.expressions.formula import Atom, Terms
from svyduck.inference.arrays import Array
from svyduck.models.basis import Basis, Expansion, expand, orthonormalize
from svyduck.models.coding import ModelColumn
from svyduck.models.curves import NumberColumns
from svyduck.models.local_scales import localize
from svyduck.models.model_rows import ModelRows
from svyduck.sources.dataset import Dataset
from svyduck.totals.products import moments
from svyduck.totals.vector import Factor


@dataclass(frozen=True)
class ModelMatrix:
    """X = Z·A, where the engine sees only Z. It holds no rows."""

    terms: Terms
    columns: list[ModelColumn]
    numbers: dict[Atom, NumberColumns]
    factors: dict[Atom, tuple[Factor, Categories]]
    expansion: Expansion
    basis: Basis

    def over(
        self, dataset: Dataset, kept: Sequence[str] = (), replace: Mapping[str, str] | None = None
    ) -> str:
        """A dataset's rows as the model's, with its `kept` columns.

        `replace` gives expressions to stand for some variables, in every term that uses them.
        """
        dataset = dataset.assigned(Assign(*pair) for pair in (replace or {}).items())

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
    def coding(self) -> tuple[Hashable, ...]:
        return tuple(tuple(categories.labels) for _, categories in self.factors.values())

    @property
    def determined(self) -> str:
        """SQL in Z, false in a row that needs a coefficient which could not be estimated."""
        if not self.basis.unseen.any():
            return "TRUE"
        return f"abs({self.expansion.vector.dot(self.basis.unseen)}) < 1e-6"

    def turned(self, rotation: Array) -> "ModelMatrix":
        """For the coefficients rotation'·θ."""
        return replace(self, basis=self.basis.turned(rotation))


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
    columns, weights = data.columns(), []
    # Columns that are independent in some rows are so in all. Only all rows can show the opposite.
    for rows, n in data.smallest_first():
        expansion = expand(data, columns, rows, n)
        weight, gram, totals = _first_moments(data.session, expansion, rows, n, values)
        if local := localize(expansion, gram):
            expansion = local
            weight, gram, totals = _first_moments(data.session, expansion, rows, n, values)
        weights.append(weight)
        basis = orthonormalize(expansion, gram)
        if basis.kept.all():
            break
    if not basis.kept.any():
        raise ExpressionError("Every term is zero in the rows used: nothing can be estimated.")
    matrix = ModelMatrix(data.terms, columns, data.numbers, data.factors, expansion, basis)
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
