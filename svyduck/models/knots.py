"""A spline's knots: found as weighted quantiles, checked, shown, and put into the rows."""

from collections.abc import Mapping, Sequence

import numpy as np

from svyduck.analysis.groups import Groups
from svyduck.designs.base import Sample
from svyduck.errors import ExpressionError
from svyduck.estimators.quantile_search import search_in
from svyduck.expressions.formula import Atom
from svyduck.expressions.quoting import double
from svyduck.inference.arrays import Array
from svyduck.totals.vector import look_up


def find_knots(
    sample: Sample, columns: Mapping[Atom, str], groups: Groups | None
) -> dict[Atom, Array]:
    """A row for each group. Without groups, knots that will not do are refused."""
    sample.session.announce("Finding knots")
    count, knots = groups.count if groups else 1, {}
    names = {f"y{j}": column for j, column in enumerate(columns.values())}
    search = search_in(
        sample, {"own_group": groups.column if groups else "0", **names}, count, "step"
    )
    for j, atom in enumerate(columns):
        assert atom.curve is not None
        levels = np.array(atom.curve.levels)
        series = np.repeat(np.arange(count) * len(columns) + j, len(levels))
        knots[atom] = search.quantiles(series, np.tile(levels, count)).reshape(count, -1)
    if groups is None:
        check_knots(knots, 0)
    return knots


def check_knots(knots: Mapping[Atom, Array], group: int) -> None:
    for atom, by_group in knots.items():
        # An infinite value is refused by name once the ranges are known.
        if np.isfinite(own := by_group[group]).all() and not _are_usable(own):
            raise ExpressionError(
                f"{atom.text!r} has too few distinct values for the {len(own)} knots of "
                f"{atom.label}, which would be at {_as_text(own)}. Use fewer knots, give them as "
                "in rcs(x, [1, 3, 5]), or make it categorical with C(x)."
            )


def knots_as_sql(
    atoms: Sequence[Atom],
    names: Mapping[Atom, str],
    knots: Mapping[Atom, Array],
    groups: Groups | None,
) -> tuple[list[dict[str, str]], dict[Atom, list[str]]]:
    """A layer with any that differ by group, and each spline's as SQL after that."""
    written = {atom: list(map(double, atom.curve.knots)) for atom in atoms if atom.curve}
    layer = {}
    for atom, by_group in knots.items():
        # A group that cannot be fitted must still give numbers.
        stand_ins = np.arange(by_group.shape[1], dtype=float)
        usable = np.array([own if _are_usable(own) else stand_ins for own in by_group])
        if groups is None:
            written[atom] = list(map(double, usable[0]))
            continue
        written[atom] = [f"{names[atom]}_knot{k}" for k in range(len(stand_ins))]
        for name, values in zip(written[atom], usable.T, strict=True):
            layer[name] = look_up(values, (groups.factor,))
    return [layer], written


def knot_captions(knots: Mapping[Atom, Array]) -> list[str]:
    return [
        f"Knots of {atom.label}, held fixed: "
        + (_as_text(by_group[0]) if len(by_group) == 1 else "each group's own quantiles")
        for atom, by_group in knots.items()
    ]


def _are_usable(knots: Array) -> bool:
    return bool(np.isfinite(knots).all() and (np.diff(knots) > 0).all())


def _as_text(knots: Array) -> str:
    return ", ".join(f"{knot:.7g}" for knot in knots)
