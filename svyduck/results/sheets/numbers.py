"""Numbers as journals print them."""

import math
from collections.abc import Iterable
from statistics import median_low

from svyduck.results.sheets.sheet import Cell

MISSING = "–"
_MOST_DECIMALS = 8


def decimals_for(
    errors: Iterable[float | None], sizes: Iterable[float | None], least: int = 0
) -> int:
    """Enough for two digits of a typical standard error or, where some are customary, for one.

    With no standard error, the estimates themselves get four digits.
    """
    if usable := [error for error in errors if error and math.isfinite(error)]:
        return max(_places(median_low(usable), 1 if least else 2), least)
    known = [abs(size) for size in sizes if size and math.isfinite(size)]
    if all(size == round(size) for size in known):
        return least
    return max(_places(max(known), 4), least)


def _places(value: float, digits: int) -> int:
    exponent = int(f"{value:.{digits - 1}e}".split("e")[1])
    return max(digits - 1 - exponent, 0)


def figure(value: float | None, decimals: int, *, percent: bool = False) -> Cell:
    if value is None or math.isnan(value):
        return Cell(MISSING, is_figure=True)
    if math.isinf(value):
        return Cell("∞" if value > 0 else "-∞", is_figure=True)
    shown, sign = (100 * value, "%") if percent else (value, "")
    if decimals > _MOST_DECIMALS or abs(shown) >= 1e15:
        digits = min(max(decimals + int(f"{shown:e}".split("e")[1]), 1), 6)
        return Cell(f"{shown:.{digits}e}{sign}", value, f"0.{'0' * digits}E+00{sign}", True)
    pattern = f"#,##0.{'0' * decimals}".removesuffix(".") + sign
    return Cell(f"{shown:z,.{decimals}f}{sign}", value, pattern, True)


def p_value(value: float | None) -> Cell:
    """Two decimals, but three below 0.01 and where two would round to 0.05."""
    if value is None or math.isnan(value):
        return Cell(MISSING, is_figure=True)
    decimals = 3 if value < 0.01 or 0.045 <= value < 0.055 else 2
    text = "<0.001" if value < 0.001 else ">0.99" if value > 0.99 else f"{value:.{decimals}f}"
    return Cell(text, value, f'[<0.001]"<0.001";[>0.99]">0.99";0.{"0" * decimals}', True)


def plain_figure(name: str, value: float | None, digits: int | None = None) -> Cell:
    """One that has no standard error, in a column of that name."""
    if name == "p_value":
        return p_value(value)
    if isinstance(value, int) or value is None or not math.isfinite(value):
        return figure(value, 0)
    if name in ("df", "denominator_df"):
        return figure(value, 0 if value == round(value) else 1)
    if digits is not None:
        return figure(value, digits)
    return figure(value, 2 if name in ("statistic", "deff") else decimals_for([], [value]))
