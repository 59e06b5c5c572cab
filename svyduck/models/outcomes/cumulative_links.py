"""The distributions behind an ordinal model, in logarithms so that far tails keep their digits."""

import math
from collections.abc import Callable
from typing import Literal

from svyduck.expressions.quoting import double
from svyduck.models.glm.links import mills_polynomial

OrdinalLink = Literal["logit", "probit", "cloglog"]
Layers = list[dict[str, str]]


def _logit(v: str) -> Layers:
    return [
        {f"{v}_soft": f"ln(1 + exp(-abs({v})))"},
        {f"{v}_below": f"least({v}, 0e0) - {v}_soft", f"{v}_above": f"least(-{v}, 0e0) - {v}_soft"},
        {f"{v}_density": f"{v}_below + {v}_above", f"{v}_bend": f"1 - 2 * exp({v}_below)"},
    ]


def _probit(v: str) -> Layers:
    density = f"-{v} * {v} / 2 - {double(math.log(2 * math.pi) / 2)}"
    return [
        {
            f"{v}_t": f"(abs({v}) - 4) / (abs({v}) + 4)",
            f"{v}_density": density,
            f"{v}_bend": f"-{v}",
        },
        {f"{v}_tail": f"{v}_density + ln({mills_polynomial(f'{v}_t')} / (abs({v}) + 4))"},
        {f"{v}_body": f"ln(1 - exp({v}_tail))"},
        {
            f"{v}_below": f"CASE WHEN {v} < 0 THEN {v}_tail ELSE {v}_body END",
            f"{v}_above": f"CASE WHEN {v} < 0 THEN {v}_body ELSE {v}_tail END",
        },
    ]


def _cloglog(v: str) -> Layers:
    # 1 - exp(-hazard) would lose a small probability, and there is no expm1.
    share = f"ln(2 * {v}_half / (1 + {v}_half))"
    return [
        {f"{v}_hazard": f"exp(greatest(least({v}, 300e0), -300e0))"},
        {f"{v}_half": f"tanh({v}_hazard / 2)", f"{v}_above": f"-{v}_hazard"},
        {
            f"{v}_below": f"CASE WHEN {v} < -300 THEN {v} ELSE {share} END",
            f"{v}_density": f"{v} - {v}_hazard",
            f"{v}_bend": f"1 - {v}_hazard",
        },
    ]


DISTRIBUTIONS: dict[str, Callable[[str], Layers]] = {
    "logit": _logit,
    "probit": _probit,
    "cloglog": _cloglog,
}
"""At a column v, each gives the logarithms v_below, v_above and v_density, and f'/f as v_bend."""


def at_each(link: str, points: list[str]) -> Layers:
    depths = zip(*map(DISTRIBUTIONS[link], points), strict=True)
    return [{name: sql for layer in depth for name, sql in layer.items()} for depth in depths]


def log_between(low: str, high: str) -> str:
    """ln(F(high) - F(low)), from whichever tail is smaller. It is finite even if they are equal."""

    def within(outer: str, inner: str) -> str:
        return f"{outer} + ln(greatest(1 - exp({inner} - {outer}), 1e-100))"

    left, right = within(f"{high}_below", f"{low}_below"), within(f"{low}_above", f"{high}_above")
    return f"CASE WHEN {high}_below < {low}_above THEN {left} ELSE {right} END"
