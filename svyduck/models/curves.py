"""The columns that a number gives a model: itself, or several functions of it."""

from dataclasses import dataclass, field

from svyduck.expressions.formula import Atom


@dataclass(frozen=True)
class NumberColumns:
    """A numeric variable of a formula, which is the column `variable` in the model's rows."""

    variable: str
    names: dict[str, str]
    """For each column that it gives, the name of its coefficient."""
    layer: dict[str, str] = field(default_factory=dict)
    """SQL for those columns, unless the variable itself is the only one."""


def number_columns(atom: Atom, variable: str) -> NumberColumns:
    if atom.curve is None:
        return NumberColumns(variable, {variable: atom.label})
    powers = range(1, atom.curve.size + 1)
    layer = {f"{variable}_{k}": " * ".join([variable] * k) for k in powers}
    return NumberColumns(variable, {f"{variable}_{k}": f"{atom.label}[{k}]" for k in powers}, layer)
