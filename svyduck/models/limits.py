"""Confidence limits that invert a likelihood-ratio or score test."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np
import polars as pl

from svyduck.analysis.base import Origin
from svyduck.engines.log import Log
from svyduck.errors import ConvergenceError
from svyduck.inference.inversion import accepted_range
from svyduck.inference.restrictions import Restriction
from svyduck.models.base import Coefficients, Model, Profile, Restricted, Scored
from svyduck.models.term_tests import effects_of, likelihood_ratio

Inversion = Literal["likelihood", "score"]
_Statistic = Callable[[Restriction, Restricted], float]


def inverted_limits(
    model: Model, origin: Origin, table: pl.DataFrame, places: list[int], method: Inversion
) -> tuple[pl.DataFrame, Log]:
    """The table's rows at `places` with new limits, and the statements that were run."""
    invert = partial(_invert, model.coefficients, table, places, method)
    if method == "likelihood":
        model.deviance_for("A likelihood interval", "Use 'score'.")
    profile = model.profile()
    if profile and (method == "likelihood" or isinstance(profile, Scored)):
        return invert(profile), Log()
    return model.on_rows(origin, f"A {method} interval", invert, iterates=True)


def _invert(
    coefficients: Coefficients,
    table: pl.DataFrame,
    places: list[int],
    method: Inversion,
    profile: Profile,
) -> pl.DataFrame:
    rows = table[places].to_dicts()
    statistic: _Statistic = partial(_signed_root, coefficients)
    if method == "score":
        assert isinstance(profile, Scored)
        statistic = partial(_score, coefficients, profile)
    for place, row in zip(places, rows, strict=True):
        if not row["se"]:
            continue
        t = (row["upper"] - row["estimate"]) / row["se"]
        estimate, notes = row["estimate"], []
        strides = {side: row[side] - estimate for side in ("lower", "upper")}
        search = partial(_Search, coefficients, profile, statistic, place, estimate, critical=t)
        reaches = accepted_range(*map(search, strides.values()))
        for (side, stride), reach in zip(strides.items(), reaches, strict=True):
            row[side] = None if isinstance(reach, str) else estimate + reach * stride
            notes += [f"{side} limit: {reach}"] if isinstance(reach, str) else []
        row["note"] = "; ".join(notes) or None
    return pl.DataFrame(rows, schema=table.schema)


@dataclass
class _Search:
    """|t| over its critical value, at some multiple of `stride` from the estimate."""

    coefficients: Coefficients
    profile: Profile
    statistic: _Statistic
    place: int
    estimate: float
    stride: float
    critical: float

    def __post_init__(self) -> None:
        self._solved = {0.0: self.coefficients.theta}

    def __call__(self, distance: float) -> float | None:
        near = self._solved[min(self._solved, key=lambda known: abs(known - distance))]
        value = np.array([self.estimate + distance * self.stride])
        restriction = self.coefficients.restriction([self.place], value)
        try:
            restricted = self.profile.restrict(restriction, near)
        except ConvergenceError:
            return None
        self._solved[distance] = restricted.theta
        value_of_t = self.statistic(restriction, restricted)
        return value_of_t / self.critical if math.isfinite(value_of_t) else None


def _signed_root(
    coefficients: Coefficients, restriction: Restriction, restricted: Restricted
) -> float:
    effect = effects_of(coefficients, restriction)[0]
    return math.sqrt(max(likelihood_ratio(coefficients, restricted.rise), 0) / effect)


def _score(
    coefficients: Coefficients, model: Scored, restriction: Restriction, restricted: Restricted
) -> float:
    """Binder and Patak's u*: the mix of the equations that the other parameters do not move."""
    slopes = model.jacobian(restricted.theta) @ restriction.free_directions()
    if not np.isfinite(slopes).all():
        return math.nan
    sizes = np.linalg.norm(slopes, axis=1)
    sizes[sizes == 0] = 1
    weights = np.linalg.qr(slopes / sizes[:, None], mode="complete")[0][:, -1] / sizes
    value, variance = model.combination(restricted.theta, weights)
    return abs(value) / math.sqrt(variance * coefficients.inflation) if variance > 0 else math.nan
