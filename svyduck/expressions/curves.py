"""Polynomials and splines, as a formula asks for them."""

import math
import re
from dataclasses import dataclass
from itertools import pairwise

from svyduck.errors import ExpressionError

_SIZES = {"poly": ("degree", 1, 6), "rcs": ("k", 3, 7), "ns": ("df", 1, 12)}
"""The name of each kind's number, with its least and greatest value."""
# Harrell's (2015, table 2.3) outer levels, by the number of knots. The others are evenly between.
_OUTER_LEVELS = {3: 0.1, 4: 0.05, 5: 0.05, 6: 0.05, 7: 0.025}


@dataclass(frozen=True)
class Curve:
    """Several functions of one number."""

    kind: str
    size: int
    """How many."""
    knots: tuple[float, ...] = ()
    """If the formula gives them."""

    @property
    def levels(self) -> list[float]:
        """Of the quantiles that are to be its knots, if it needs any."""
        if self.kind == "poly" or self.knots:
            return []
        outer = _OUTER_LEVELS[self.size + 1] if self.kind == "rcs" else 0.0
        return [outer + (1 - 2 * outer) * j / self.size for j in range(self.size + 1)]


def read_curve(kind: str, option: str, label: str) -> Curve:
    """`option` is what follows the variable in the brackets."""
    name, least, most = _SIZES[kind]
    if kind == "rcs" and (listed := re.fullmatch(r"\s*(?:knots\s*=\s*)?\[(.*)\]\s*", option, re.S)):
        knots = _knots(listed[1], label)
        return Curve(kind, len(knots) - 1, knots)
    number = re.fullmatch(rf"\s*(?:{name}\s*=\s*)?(\d{{1,9}})\s*", option)
    if not number or not least <= int(number[1]) <= most:
        what = {"poly": "a degree", "rcs": "a number of knots", "ns": "degrees of freedom"}[kind]
        raise ExpressionError(
            f"{label!r} cannot be read. Give {what} from {least} to {most}, as in {kind}(x, 3)."
        )
    return Curve(kind, int(number[1]) - (kind == "rcs"))


def _knots(text: str, label: str) -> tuple[float, ...]:
    try:
        knots = tuple(float(part) for part in text.split(","))
    except ValueError:
        knots = ()
    is_rising = all(map(math.isfinite, knots)) and all(a < b for a, b in pairwise(knots))
    if not (3 <= len(knots) <= 13 and is_rising):
        raise ExpressionError(
            f"{label!r} cannot be read. Give from 3 to 13 different knots in rising order, "
            "as in rcs(age, [30, 50, 70])."
        )
    return knots


def has_spline(formula: str) -> bool:
    """It may be wrong only by saying yes."""
    return bool(re.search(r"\b(rcs|ns)\s*\(", formula))
