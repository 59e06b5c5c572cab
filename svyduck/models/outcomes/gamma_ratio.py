"""ln Γ(y + 1/α) - ln Γ(1/α) + y·ln α, with its two derivatives in α, as plain arithmetic.

Spark has no lgamma, and neither engine has its derivatives. Differences of those would anyway
cancel as α goes to zero, where this is smooth. Both arguments are raised by _SHIFT, which makes
Stirling's series exact to about 10⁻¹³.
"""

from collections.abc import Callable

import numpy as np

from svyduck.expressions.quoting import double

Layers = list[dict[str, str]]
_SHIFT = 8
_STIRLING = {1: 1 / 12, 3: -1 / 360, 5: 1 / 1260, 7: -1 / 1680, 9: 1 / 1188, 11: -691 / 360360}
# Below this a series keeps more digits than the closed form does.
_SMALL, _TERMS = 0.05, 12


def log_ratio_layers(x: str) -> Layers:
    """For x ≥ 0: ln(1 + x)/x as x_level, minus its derivative as x_slope, and its second as x_bend.

    They also define x_inverse, 1/(1 + x), and x_log.
    """
    series = _polynomial([(-1) ** k * (k + 1) * (k + 2) / (k + 3) for k in range(_TERMS)], x)
    share = f"{x} * {x}_inverse"
    closed = f"(2 * ln(1 + {x}) - {share} * (2 + {share})) / ({x} * {x} * {x})"
    return [
        {f"{x}_inverse": f"1 / (1 + {x})"},
        {f"{x}_bend": f"CASE WHEN {x} < {double(_SMALL)} THEN {series} ELSE {closed} END"},
        {f"{x}_slope": f"({x} * {x}_bend + {x}_inverse * {x}_inverse) / 2"},
        {f"{x}_level": f"{x} * {x}_slope + {x}_inverse"},
        {f"{x}_log": f"{x} * {x}_level"},
    ]


def gamma_ratio_layers() -> Layers:
    """From y and alpha, to gamma_level, gamma_slope and gamma_bend."""
    steps = range(_SHIFT)
    first = {"shrink": f"1 / (1 + {_SHIFT} * alpha)"}
    first |= {f"near{j}": f"1 / (1 + {j} * alpha)" for j in steps}
    first |= {f"far{j}": f"1 + (y + {j}) * alpha" for j in steps}
    # Each step's term is ln(far·near), whose derivative is its `rise`.
    second = {f"rise{j}": f"y * near{j} / far{j}" for j in steps}
    second |= {"small": "alpha * shrink", "spread": "alpha * shrink * y"}
    stepped = " * ".join(f"(far{j} * near{j})" for j in steps)
    rises = " + ".join(f"rise{j}" for j in steps)
    falls = " + ".join(f"rise{j} * (rise{j} + {2 * j} * near{j})" for j in steps)

    pull, square = f"{_SHIFT} * shrink", "shrink * shrink"
    whole = {
        "gamma_level": f"raised_level - y * ln(shrink) - ln({stepped})",
        "gamma_slope": f"raised_slope * {square} + y * {pull} - ({rises})",
        "gamma_bend": f"(raised_bend * {square} - 2 * {pull} * raised_slope) * {square}"
        f" - y * {pull} * {pull} + {falls}",
    }
    return [first, second, *log_ratio_layers("spread"), *_stirling_layers(), whole]


def _stirling_layers() -> Layers:
    """The same at the raised arguments, whose reciprocals are `small` and `smaller`."""
    (level, slope, bend), inverse = map(_remainder, range(3)), "spread_inverse"
    square = f"{inverse} * {inverse}"
    raised = {
        "raised_level": "(y - 0.5e0) * spread_log + y * (spread_level - 1)"
        f" + {level('smaller')} - {level('small')}",
        "raised_slope": f"(y - 0.5e0) * y * {inverse} - y * y * spread_slope"
        f" + {slope('smaller')} * {square} - {slope('small')}",
        "raised_bend": f"y * y * (y * spread_bend - (y - 0.5e0) * {square}) - {bend('small')}"
        f" + ({bend('smaller')} * {inverse} - 2 * y * {slope('smaller')}) * {square} * {inverse}",
    }
    return [{"smaller": f"small * {inverse}"}, raised]


def _remainder(order: int) -> Callable[[str], str]:
    """A derivative of the end of Stirling's series, in the reciprocal of its argument."""
    series = np.polynomial.Polynomial([_STIRLING.get(power, 0) for power in range(12)]).deriv(order)
    is_odd = order % 2 == 0
    coefficients = series.coef[int(is_odd) :: 2].tolist()
    return lambda u: f"({f'{u} * ' if is_odd else ''}{_polynomial(coefficients, f'{u} * {u}')})"


def _polynomial(coefficients: list[float], x: str) -> str:
    sql = double(coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        sql = f"({double(coefficient)} + {x} * {sql})"
    return sql
