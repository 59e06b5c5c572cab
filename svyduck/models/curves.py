"""The columns that a number gives a model: itself, or several functions of it."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from svyduck.expressions.formula import Atom


@dataclass(frozen=True)
class NumberColumns:
    """A numeric variable of a formula, which is the column `variable` in the model's rows."""

    variable: str
    names: dict[str, str]
    """For each column that it gives, the name of its coefficient. The first is a straight line."""
    slopes: dict[str, str]
    """For each, SQL for its derivative in the variable."""
    layer: dict[str, str] = field(default_factory=dict)
    """SQL for those columns, unless the variable itself is the only one."""


def number_columns(atom: Atom, variable: str, knots: Sequence[str]) -> NumberColumns:
    """`knots` are SQL, since each group may have its own."""
    if atom.curve is None:
        return NumberColumns(variable, {variable: atom.label}, {variable: "1e0"})
    if atom.curve.kind == "poly":
        powers = [" * ".join([variable] * k) or "1e0" for k in range(atom.curve.size + 1)]
        functions = [(powers[k], f"{k} * {powers[k - 1]}") for k in range(1, len(powers))]
    else:
        # As in R, every column of ns is zero at the left boundary.
        line = f"{variable} - {knots[0]}" if atom.curve.kind == "ns" else variable
        functions = [(line, "1e0"), *(_bend(variable, knot, knots) for knot in knots[:-2])]
    columns = [f"{variable}_{k}" for k in range(1, len(functions) + 1)]
    return NumberColumns(
        variable,
        {column: f"{atom.label}[{k}]" for k, column in enumerate(columns, 1)},
        {column: slope for column, (_, slope) in zip(columns, functions, strict=True)},
        {column: sql for column, (sql, _) in zip(columns, functions, strict=True)},
    )


def _bend(x: str, knot: str, knots: Sequence[str]) -> tuple[str, str]:
    """Harrell's restricted cubic that starts at a knot, and its derivative.

    Past the last knot it is written as the line that it is, since its cubes would cancel.
    """
    first, before, last = knots[0], knots[-2], knots[-1]
    own, shared = (f"greatest(least({x}, {last}) - {start}, 0e0)" for start in (knot, before))
    share, scale = f"({last} - {knot}) / ({last} - {before})", f"power({last} - {first}, 2)"
    cubes = f"{own} * {own} * {own} - {share} * {shared} * {shared} * {shared}"
    tail = f"3 * ({last} - {knot}) * ({before} - {knot}) * greatest({x} - {last}, 0e0)"
    slope = f"3 * ({own} * {own} - {share} * {shared} * {shared}) / {scale}"
    return f"({cubes} + {tail}) / {scale}", slope
