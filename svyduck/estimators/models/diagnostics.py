"""How well a model fits, and how much its weights matter."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from svyduck.designs.base import Batch, Scores, Solution
from svyduck.engines.templates import aggregate, layered, select
from svyduck.errors import SvyduckError, is_number
from svyduck.estimators.descriptive.computation import Formulas
from svyduck.estimators.models.base import Model, Refit, notes_with
from svyduck.expressions.quoting import balanced_sum, double
from svyduck.inference.arrays import Array
from svyduck.results.estimates import Context, Estimates, from_covariance
from svyduck.totals.vector import Block, RowValues, RowVector, product


def r_squared(model: Model, context: Context) -> Estimates:
    if not model.is_linear:
        raise model.refusal("r_squared", "It is for linear models: see observed_vs_predicted().")
    with model.reopen("r_squared") as refit:
        rows, tally = refit.fitted(), refit.tally()
        wanted = {"mean": "sum(w * y) / sum(w)", "varies": "min(y) < max(y)"}
        mean, varies = refit.dataset.session.fetch(aggregate(rows, wanted)).row(0)
        if not varies:
            raise SvyduckError("The response is constant in the rows used, so it has no R².")
        # Both sums of squares are at a minimum, so estimating b and the mean adds no variance.
        spread = tally.total(f"power(y - {double(mean)}, 2)")
        formulas = Formulas([1 - tally.total("deviance") / spread])
        totals = tally.run_on(refit.sample, rows, [])
        variance = totals.variances(formulas)
    context = replace(context.retitled("R² of", refit.statements), note=totals.summary.note)
    return from_covariance(
        ["r_squared"], formulas.evaluate(totals.values)[0], variance[None], context
    )


def observed_vs_predicted(model: Model, breaks: Sequence[float] | None) -> pl.DataFrame:
    given = np.ravel(np.array(breaks, dtype=object)).tolist()
    usable = given and all(map(is_number, given)) and all(np.diff(given) > 0)
    if breaks is not None and not usable:
        raise SvyduckError(f"breaks={breaks!r} must be rising numbers, such as [0.25, 0.5, 0.75].")
    with model.reopen("observed_vs_predicted") as refit:
        session, rows = refit.dataset.session, refit.fitted()
        if breaks is None:
            ranges = {f"{end}_{c}": f"{end}({c})" for c in ("y", "mu") for end in ("min", "max")}
            given = _round_breaks(*session.fetch(aggregate(rows, ranges)).row(0))
        cuts = [float(cut) for cut in given if math.isfinite(cut)]
        band = balanced_sum([f"CAST(mu >= {double(cut)} AS INTEGER)" for cut in cuts])
        means = {
            "n": "count(*)",
            "predicted": "sum(w * mu) / sum(w)",
            "observed": "sum(w * y) / sum(w)",
        }
        banded = select(rows, {"band": f"CAST({band} AS BIGINT)"}, keep=True)
        found = session.fetch(aggregate(banded, means, ["band"]))
    edges = [-math.inf, *cuts, math.inf]
    bands = pl.DataFrame({"band": range(len(cuts) + 1), "from": edges[:-1], "to": edges[1:]})
    table = bands.join(found, on="band", how="left").sort("band")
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


def compare_unweighted(model: Model, context: Context) -> Estimates:
    coefficients, size = model.coefficients, len(model.coefficients.theta)
    with model.reopen("compare_unweighted") as refit:
        plain, jacobian = refit.unweighted()
        weight = refit.dataset.session.fetch(aggregate(refit.rows, {"weight": "sum(w)"})).item()
        inverses = [
            np.linalg.inv(refit.jacobian(coefficients.theta)) / weight,
            np.linalg.inv(jacobian) / coefficients.n,
        ]
        influence = np.zeros((2 * size, 2 * len(refit.to_vector)))
        influence[:size, : len(refit.to_vector)] = inverses[0] @ refit.to_vector.T
        influence[size:, len(refit.to_vector) :] = inverses[1] @ refit.to_vector.T
        thetas, reported = (
            np.append(coefficients.theta, plain),
            np.kron(np.eye(2), coefficients.to_coefficients).astype(float),
        )
        both = Solution(thetas, refit.rows, _Both(refit), influence, reported)
        covariance = refit.sample.covariance(both)

    root = np.full((len(coefficients.names), 2 * size), np.nan)
    root[coefficients.kept] = np.hstack(
        [coefficients.to_coefficients, -coefficients.to_coefficients]
    )
    difference, own = root @ both.theta, root[:, :size]
    found = root @ covariance @ root.T
    # With equal weights the two fits are one, and what is left is rounding error.
    same = np.diag(found) < 1e-11 * ((own @ coefficients.covariance) * own).sum(axis=1)
    difference[same], found[same, :], found[:, same] = 0, 0, 0
    context = context.retitled("Weighted minus unweighted coefficients of", refit.statements)
    notes = notes_with(coefficients.kept, refit.sample.notes)
    found *= coefficients.inflation
    return from_covariance(coefficients.names, difference, found, context, notes, tested=True)


@dataclass(frozen=True)
class _Both:
    """Both fits' equations as one system. An unweighted sum is the weighted total of u/w."""

    refit: Refit

    def scores(self, theta: Array) -> Scores:
        first, second = map(self.refit.scores, np.split(theta, 2, axis=-1))
        own = first.vector.blocks
        held = {f"weighted{k}": product(first.multiplier, b.value) for k, b in enumerate(own)}
        blocks = [Block(block.factors, name) for block, name in zip(own, held, strict=True)]
        valid = "TRUE"
        if first.valid != "TRUE":
            held["weighted_valid"], valid = first.valid, f"weighted_valid AND {second.valid}"
        for block in second.vector.blocks:
            value = f"({product(second.multiplier, block.value)}) / w"
            blocks.append(Block(block.factors, value, adjusted=False))
        return _Twice(second.layers, RowVector(blocks), valid=valid, before=[*first.layers, held])

    def targets(self, theta: Array) -> Array:
        return np.zeros((*theta.shape[:-1], 2 * len(self.refit.to_vector)))

    def jacobians(self, batch: Batch, thetas: Array) -> Array:
        weighted, plain = np.split(thetas, 2, axis=-1)
        first = self.refit.jacobians(batch, weighted)
        second = self.refit.jacobians(replace(batch, weight=f"{batch.weight} / w"), plain)
        return np.block([[first, 0 * first], [0 * first, second]])


@dataclass(frozen=True)
class _Twice(Scores):
    """The layers `before` have the same names as the others, so only their last is kept."""

    before: Sequence[dict[str, str]] = ()

    def over(self, rows: str) -> RowValues:
        added = ", ".join(name for layer in self.before[:-1] for name in layer)
        return super().over(f"(SELECT * EXCLUDE ({added}) FROM {layered(rows, self.before)})")
