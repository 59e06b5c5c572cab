"""cut, clip and ifelse, written out as CASE. Each is missing where its first argument is."""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise

from sqlglot import exp

from svyduck.errors import ExpressionError, listing
from svyduck.expressions.parsing import to_sql

KEEPS_GAPS = "keeps_gaps"
"""In a CASE's `meta`: it never makes a value of a missing condition."""
# An argument is repeated in each branch, so nesting multiplies an expression's size.
_MOST_NODES = 10_000


def expand_shorthands(tree: exp.Expr, text: str) -> exp.Expr:
    """The tree is changed in place, and may have a new root."""
    root = exp.Paren(this=tree)
    for call in reversed(list(tree.find_all(exp.Anonymous, bfs=False))):
        if expand := _SHORTHANDS.get(call.name.lower()):
            expanded = call.replace(expand(call.expressions, text))
            if sum(1 for _ in expanded.walk()) > _MOST_NODES:
                raise ExpressionError(
                    f"{text!r} nests cut, clip or ifelse too deeply. Make a column of a part."
                )
    expanded_tree: exp.Expr = root.this.pop()
    return expanded_tree


def numbered_bands(x: exp.Expr, upper_ends: Sequence[exp.Expr]) -> exp.Expr:
    """1 up to and including the first end, 2 up to the second, and so on."""
    cases: list[tuple[exp.Expr, exp.Expr]] = []
    for band, end in enumerate(upper_ends, 1):
        cases.append((exp.LTE(this=_part(x), expression=end), exp.Literal.number(band)))
    above = exp.GT(this=_part(x), expression=upper_ends[-1].copy())
    return _case([*cases, (above, exp.Literal.number(len(cases) + 1))])


def _cut(arguments: list[exp.Expr], text: str) -> exp.Expr:
    x, *lists = arguments or [exp.Null()]
    if len(lists) not in (1, 2) or not all(isinstance(given, exp.Array) for given in lists):
        raise ExpressionError(
            f"In {text!r}, cut takes a variable and a list of cut points, and may take a list of "
            "names: cut(age, [40, 60], ['young', 'middle', 'old'])."
        )
    points = [point.unnest() for point in lists[0].expressions]
    names = _band_names(_rising(points, text), lists[1].expressions if lists[1:] else None, text)
    tests: list[exp.Expr] = [exp.LT(this=_part(x), expression=point.copy()) for point in points]
    tests.append(exp.GTE(this=_part(x), expression=points[-1].copy()))
    bands = _case(list(zip(tests, map(exp.Literal.string, names), strict=True)))
    ordered = exp.DataType(
        this=exp.DataType.Type.ENUM, expressions=[*map(exp.Literal.string, names)]
    )
    return exp.Cast(this=bands, to=ordered)


def _rising(points: list[exp.Expr], text: str) -> list[float]:
    if not points or not all(point.is_number for point in points):
        written = ", ".join(map(to_sql, points))
        raise ExpressionError(
            f"In {text!r}, the cut points [{written}] must be one or more numbers."
        )
    values = [float(point.to_py()) for point in points]
    if any(low >= high for low, high in pairwise(values)) or not all(map(math.isfinite, values)):
        raise ExpressionError(
            f"In {text!r}, the cut points {listing(values)} are unsorted or repeated. "
            "Give them in rising order."
        )
    return values


def _band_names(points: list[float], given: list[exp.Expr] | None, text: str) -> list[str]:
    if given is None:
        ends = [f"{point:.12g}" for point in points]
        names = [f"<{ends[0]}", *(f"{a} to <{b}" for a, b in pairwise(ends)), f"{ends[-1]}+"]
    else:
        names = [name.name for name in given if name.is_string]
    if not len(set(names)) == len(given or names) == len(points) + 1:
        raise ExpressionError(
            f"In {text!r}, cut makes {len(points) + 1} bands, so it needs that many different "
            "names in single quotes."
        )
    return names


def _clip(arguments: list[exp.Expr], text: str) -> exp.Expr:
    if len(arguments) != 3:
        raise ExpressionError(f"In {text!r}, write clip(x, low, high). A limit may be NULL.")
    x, low, high = arguments
    if low.is_number and high.is_number and float(low.to_py()) > float(high.to_py()):
        raise ExpressionError(f"In {text!r}, clip's lower limit is above its upper one. Swap them.")
    cases: list[tuple[exp.Expr, exp.Expr]] = [
        (beyond(this=_part(x), expression=_part(limit)), limit.copy())
        for beyond, limit in ((exp.LT, low), (exp.GT, high))
        if not isinstance(limit, exp.Null)
    ]
    return _case(cases, x.copy()) if cases else _part(x)


def _ifelse(arguments: list[exp.Expr], text: str) -> exp.Expr:
    if len(arguments) != 3:
        raise ExpressionError(f"In {text!r}, write ifelse(condition, if_true, if_false).")
    condition, if_true, if_false = arguments
    return _case([(_part(condition), if_true), (exp.Not(this=_part(condition)), if_false)])


def _xtile(_: list[exp.Expr], text: str) -> exp.Expr:
    raise ExpressionError(
        f"In {text!r}, xtile needs the weighted quantiles of a design. Use it in assign(...), "
        "and name the new variable here."
    )


def _case(cases: list[tuple[exp.Expr, exp.Expr]], default: exp.Expr | None = None) -> exp.Expr:
    case = exp.Case(ifs=[exp.If(this=test, true=value) for test, value in cases], default=default)
    case.meta[KEEPS_GAPS] = True
    return case


def _part(node: exp.Expr) -> exp.Expr:
    is_plain = isinstance(node, exp.Column | exp.Literal)
    return node.copy() if is_plain else exp.Paren(this=node.copy())


_SHORTHANDS: dict[str, Callable[[list[exp.Expr], str], exp.Expr]] = {
    "cut": _cut,
    "clip": _clip,
    "ifelse": _ifelse,
    "xtile": _xtile,
}
