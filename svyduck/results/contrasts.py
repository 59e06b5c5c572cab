"""Reads functions of a result's rows, such as b['x'] - b[0], and differentiates them."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl
from sqlglot import exp

from svyduck.errors import ExpressionError, SvyduckError, is_number, listing
from svyduck.expressions.calculus import Node, derivative, evaluate, leaf
from svyduck.expressions.parsing import parse, to_sql
from svyduck.expressions.smooth import smooth
from svyduck.inference.arrays import Array, Integers, Mask
from svyduck.results.columns import labels_of, row_names

_MOST_CAPTIONS = 12
_RATIO = "a ratio, but tested against 0: give null=1, or use exp() on a contrast of its logarithm"


class _Unstated(int):
    """A default that can be told from the same number given on purpose."""

    def __reduce__(self) -> str:
        return "UNSTATED"


UNSTATED = _Unstated(0)


@dataclass(frozen=True)
class Contrasts:
    """Some functions of a result's rows, at the estimates."""

    values: Array
    rows: Integers
    slopes: Array
    """In the estimates of `rows`. They are zero for a contrast that has a note."""
    notes: list[str | None]
    functions: list[Node]

    @property
    def are_linear(self) -> bool:
        return all(not derivative(f, row).leaves for f in self.functions for row in f.leaves)

    def notes_on_ratios(self) -> list[str | None]:
        """The notes where no null was given."""
        pairs = zip(self.notes, self.functions, strict=True)
        return [note or (_RATIO if _is_ratio(function) else None) for note, function in pairs]

    def captions(self, table: pl.DataFrame, names: list[str], nulls: Array) -> list[str]:
        """The rows that each one used, and the value that it was tested against."""
        labels, lines = row_names(table, with_variables=True), []
        for name, function, null in zip(names, self.functions, nulls, strict=True):
            rows = [f"b[{row}] ({labels[row]})" for row in sorted(function.leaves)]
            used = ", ".join([*rows[:8], f"{len(rows) - 8:,} more"] if rows[9:] else rows)
            lines.append(f"{name}, tested against {null:.10g}, uses {used}")
        if (left := len(lines) - _MOST_CAPTIONS) > 1:
            return [*lines[:_MOST_CAPTIONS], f"and {left:,} more contrasts"]
        return lines


def as_nulls(null: float | Sequence[float], names: list[str], what: str) -> Array:
    given = np.ravel(np.array(null, dtype=object)).tolist()
    if not all(is_number(value) and math.isfinite(value) for value in given):
        raise SvyduckError(f"null={null!r} must be a finite number, or a list of them.")
    if np.ndim(null) and len(given) != len(names):
        raise SvyduckError(
            f"null has {len(given)} values for {len(names)} {what}: {listing(names)}."
        )
    return np.broadcast_to(np.array(given, dtype=float), len(names))


def _is_ratio(node: Node) -> bool:
    """Whether it is an exponential, or a quotient of anything but a difference."""
    varying = [part for part in node.arguments if part.leaves]
    if node.name == "exp" or (node.name == "power" and not node.arguments[0].leaves):
        return True
    if node.name == "divide" and node.arguments[1].leaves:
        return not _is_difference(node.arguments[0])
    is_rescaled = node.name in ("multiply", "divide", "sqrt", "power") and len(varying) == 1
    return is_rescaled and _is_ratio(varying[0])


def _is_difference(node: Node) -> bool:
    varying = [part for part in node.arguments if part.leaves]
    if node.name == "multiply":
        return any(map(_is_difference, varying))
    is_subtracted = any(factor.equals(-1) for part in varying for factor in part.arguments)
    return node.name == "ln" or (node.name == "sum" and len(varying) > 1 and is_subtracted)


def read_contrasts(table: pl.DataFrame, texts: list[str], *, equations: bool) -> Contrasts:
    nodes = [_read(table, text, equations) for text in texts]
    estimate, se = table["estimate"].to_numpy(), table["se"].to_numpy()
    rows = sorted({row for node in nodes for row in node.leaves if not np.isnan(se[row])})
    places = {row: place for place, row in enumerate(rows)}
    values = np.array([evaluate(node, estimate.__getitem__) for node in nodes], dtype=float)
    slopes = np.zeros((len(nodes), len(rows)))
    notes: list[str | None] = []
    for k, node in enumerate(nodes):
        unknown = sorted(node.leaves - places.keys())
        for row in node.leaves & places.keys():
            slopes[k, places[row]] = evaluate(derivative(node, row), estimate.__getitem__)
        if unknown:
            notes.append(f"b[{unknown[0]}] has no standard error")
        elif not np.isfinite([values[k], *slopes[k]]).all():
            notes.append("a zero denominator, or a function that is undefined or not smooth here")
        else:
            notes.append(None)
    slopes[[note is not None for note in notes]] = 0
    values[~np.isfinite(values)] = np.nan
    return Contrasts(values, np.array(rows, dtype=np.int64), slopes, notes, nodes)


def _read(table: pl.DataFrame, text: str, equation: bool) -> Node:
    def resolve(part: exp.Expr) -> Node | None:
        if isinstance(part, exp.Bracket) and to_sql(part.this).lower() == "b":
            return leaf(_find_row(table, part.expressions, text))
        if isinstance(part, exp.Column | exp.Bracket):
            raise ExpressionError(
                f"In {text!r}, {to_sql(part)} is not a row. Write b[0] or b['label']."
            )
        return None

    tree = parse(text)
    if equation and isinstance(tree, exp.EQ):
        tree = exp.Sub(this=tree.this, expression=tree.expression)
    node = smooth(tree, text, resolve)
    if not node.leaves:
        raise ExpressionError(f"{text!r} names no row. Write b[0] or b['label'].")
    return node


def _find_row(table: pl.DataFrame, keys: list[exp.Expr], text: str) -> int:
    written = ", ".join(map(to_sql, keys))
    if len(keys) == 1 and written.isdigit() and int(written) < len(table):
        return int(written)
    if not keys or not all(key.is_string for key in keys):
        raise ExpressionError(
            f"In {text!r}, there is no row b[{written}]. Give a number from 0 to "
            f"{len(table) - 1}, or a label in single quotes."
        )
    matches = _matching_rows(labels_of(table), [key.name for key in keys])
    if matches.sum() != 1:
        raise ExpressionError(
            f"In {text!r}, b[{written}] matches {matches.sum()} rows, not one. Give the row's "
            "number, or its labels in the order of the table's columns: b['male', 'bmi']."
        )
    return int(matches.argmax())


def _matching_rows(labels: pl.DataFrame, keys: list[str]) -> Mask:
    """Each key names a value in a column of its own, and they are in the columns' order.

    They may be in another order only where no key could belong to any other column.
    """
    hits = [[_is_label(series, key) for series in labels] for key in keys]

    def rows_with(columns: Sequence[int]) -> Mask:
        return np.asarray(np.all([hits[k][j] for k, j in enumerate(columns)], axis=0))

    matches = np.zeros(len(labels), dtype=bool)
    for columns in itertools.combinations(range(labels.width), len(keys)):
        matches |= rows_with(columns)
    homes = [[j for j, hit in enumerate(by_column) if hit.any()] for by_column in hits]
    if matches.any() or any(len(home) != 1 for home in homes):
        return matches
    places = [home[0] for home in homes]
    # Codes and truth values say nothing of which variable they belong to.
    coded = [j for j in places if labels.dtypes[j] != pl.String]
    is_clear = len(set(places)) == len(places) and coded == sorted(coded)
    return rows_with(places) if is_clear else matches


def _is_label(series: pl.Series, label: str) -> np.ndarray:
    same = series.cast(pl.String) == label
    if series.dtype == pl.Boolean:
        same = series.cast(pl.String) == label.lower()
    elif series.dtype.is_float() or series.dtype.is_decimal():
        number = pl.Series([label]).cast(pl.Float64, strict=False)
        same |= series.cast(pl.Float64) == number
    return same.fill_null(False).to_numpy()
