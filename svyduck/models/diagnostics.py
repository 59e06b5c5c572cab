"""How well a model fits, and how much its weights matter."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import polars as pl

from svyduck.analysis.base import Origin
from svyduck.analysis.formulas import Formulas
from svyduck.analysis.stack import Unweighted, stack
from svyduck.analysis.tally import Tally
from svyduck.designs.base import Variance
from svyduck.designs.equations import Solution
from svyduck.engines.templates import aggregate, select
from svyduck.errors import SvyduckError, is_number
from svyduck.expressions.quoting import balanced_sum, double
from svyduck.inference.arrays import Array
from svyduck.models.base import (
    Coefficients,
    Model,
    Refit,
    notes_with,
)
from svyduck.results.columns import beside
from svyduck.results.context import Context
from svyduck.results.estimates import Estimates, from_covariance, held_covariance


def r_squared(model: Model, origin: Origin, context: Context) -> Estimates:
    if not model.is_linear:
        raise model.refusal("r_squared", "It is for linear models: see observed_vs_predicted().")
    (value, variance), log = model.on_rows(origin, "r_squared", _r_squared)
    context = replace(context.retitled("R² of", log), note=variance.note)
    return from_covariance(["r_squared"], value, variance.values[None], context)


def _r_squared(refit: Refit) -> tuple[Array, Variance]:
    rows, tally = refit.fitted(), Tally()
    wanted = {"mean": "sum(w * y) / sum(w)", "varies": "min(y) < max(y)"}
    mean, varies = refit.sample.session.fetch(aggregate(rows, wanted)).row(0)
    if not varies:
        raise SvyduckError("The response is constant in the rows used, so it has no R².")
    # Both sums of squares are at a minimum, so estimating b and the mean adds no variance.
    squares = tally.total(f"power(y - {double(mean)}, 2)")
    formulas = Formulas([1 - tally.total("deviance") / squares])
    totals = tally.run(refit.sample, rows)
    return formulas.evaluate(totals.values)[0], totals.variances(formulas)


def observed_vs_predicted(
    model: Model, origin: Origin, breaks: Sequence[float] | None
) -> pl.DataFrame:
    given = np.ravel(np.array(breaks, dtype=object)).tolist()
    usable = given and all(map(is_number, given)) and all(np.diff(given) > 0)
    if breaks is not None and not usable:
        raise SvyduckError(f"breaks={breaks!r} must be rising numbers, such as [0.25, 0.5, 0.75].")
    bands = partial(_bands, None if breaks is None else given)
    return model.on_rows(origin, "observed_vs_predicted", bands)[0]


def _bands(breaks: list[float] | None, refit: Refit) -> pl.DataFrame:
    session, rows = refit.sample.session, refit.fitted()
    if breaks is None:
        ranges = {f"{end}_{c}": f"{end}({c})" for c in ("y", "mu") for end in ("min", "max")}
        breaks = _round_breaks(*session.fetch(aggregate(rows, ranges)).row(0))
    cuts = [float(cut) for cut in breaks if math.isfinite(cut)]
    band = balanced_sum([f"CAST(mu >= {double(cut)} AS INTEGER)" for cut in cuts])
    means = {
        "n": "count(*)",
        "predicted": "sum(w * mu) / sum(w)",
        "observed": "sum(w * y) / sum(w)",
    }
    banded = select(rows, {"band": f"CAST({band} AS BIGINT)"}, keep=True)
    filled = session.fetch(aggregate(banded, means, ["band"]))
    edges = [-math.inf, *cuts, math.inf]
    bands = pl.DataFrame({"band": range(len(cuts) + 1), "from": edges[:-1], "to": edges[1:]})
    table = bands.join(filled, on="band", how="left").sort("band")
    closed = pl.col("from").is_finite() & pl.col("to").is_finite()
    table = table.filter(closed | pl.col("n").is_not_null())
    return table.drop("band").with_columns(pl.col("n").fill_null(0))


def _round_breaks(least_y: float, greatest_y: float, low: float, high: float) -> list[float]:
    """Tenths for a proportion, as in Binder's Table 3, and otherwise up to ten round bands."""
    if least_y >= 0 and greatest_y <= 1:
        return [k / 10 for k in range(11)]
    if high - low <= 1e-12 * abs(high):
        return []
    power = math.floor(math.log10((high - low) / 9))
    step = next(m * 10.0**power for m in (1, 2, 5, 10) if m * 10.0**power * 9 >= high - low)
    multiples = range(math.floor(low / step), math.floor(high / step) + 2)
    return [round(k * step, -power) for k in multiples]


def compare_unweighted(model: Model, origin: Origin, context: Context) -> Estimates:
    coefficients = model.coefficients
    fit_both = partial(_fit_both, coefficients)
    (thetas, variance), log = model.on_rows(origin, "compare_unweighted", fit_both, iterates=True)
    weighted = np.full((len(coefficients.names), len(coefficients.theta)), np.nan)
    weighted[coefficients.kept] = coefficients.to_coefficients
    gaps = np.hstack([weighted, -weighted])
    difference, covariance = gaps @ thetas, gaps @ variance.values @ gaps.T
    # With equal weights the two fits are one, and what is left is rounding error.
    rounding = 1e-11 * ((weighted @ coefficients.covariance) * weighted).sum(axis=1)
    same = np.diag(covariance) < rounding
    difference[same], covariance[same, :], covariance[:, same] = 0, 0, 0
    context = context.retitled("Weighted minus unweighted coefficients of", log)
    notes = notes_with(coefficients.kept, variance.notes)
    covariance *= coefficients.inflation
    figures = context.figures(difference, np.diag(covariance), notes, tested=True)
    return Estimates(beside(model.labels, figures), held_covariance(covariance), context)


def _fit_both(coefficients: Coefficients, refit: Refit) -> tuple[Array, Variance]:
    """The weighted θ followed by the unweighted, and their joint covariance."""
    rows, reported = refit.rows, coefficients.to_coefficients
    weight = refit.sample.session.fetch(aggregate(rows, {"weight": "sum(w)"})).item()
    influence = np.linalg.solve(refit.jacobian(coefficients.theta) * weight, refit.to_vector.T)
    weighted = Solution(coefficients.theta, rows, refit, influence.astype(float), reported)
    theta, jacobian = refit.unweighted()
    influence = np.linalg.solve(jacobian * coefficients.n, refit.to_vector.T)
    both = stack(
        weighted, Solution(theta, rows, Unweighted(refit), influence.astype(float), reported)
    )
    return both.theta, refit.sample.covariance(both)
