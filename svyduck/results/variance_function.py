"""Generalized variance functions: Ghangurde's (1981) models of the CV of an estimate."""

import math
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import polars as pl

from svyduck.errors import ConvergenceError, SvyduckError, check_choice, is_number
from svyduck.inference.arrays import Array
from svyduck.results import plots
from svyduck.results.estimates import Estimates
from svyduck.results.formatted import Reportable

_MODELS = {"log": "log CV = A + B·log X", "power": "CV = A·X^B"}


class VarianceFunction(Reportable):
    """A curve for the coefficient of variation of an estimate X, for each group of estimates."""

    def __init__(self, points: pl.DataFrame, model: str, groups: list[str], left_out: int) -> None:
        self._points, self._model, self._left_out = points, model, left_out
        self._table = pl.DataFrame(
            [_fit(points.filter(group=group), model, group) for group in groups]
        )

    @property
    def table(self) -> pl.DataFrame:
        """For each group: n, A, B, and R² on the scale that the model was fitted on."""
        return self._table.clone()

    def predict(self, totals: float | Sequence[float]) -> pl.DataFrame:
        """The CV, and se = CV·X, that each group's curve gives for estimates of these sizes.

        >>> curve = sd.gvf(design.total("obese", by=["race", "region", "sex"]))
        >>> curve.predict([1e5, 1e6]).columns
        ['group', 'estimate', 'cv', 'se']
        """
        sizes = np.ravel(np.array(totals, dtype=object)).tolist()
        if not sizes or not all(is_number(size) and 0 < size < math.inf for size in sizes):
            raise SvyduckError(f"totals={totals!r} must be a number above zero, or a list of them.")
        factor = pl.col("A").exp() if self._model == "log" else pl.col("A")
        rows = self._table.join(
            pl.DataFrame({"estimate": np.array(sizes, float)}),
            how="cross",
            maintain_order="left_right",
        )
        rows = rows.select("group", "estimate", cv=factor * pl.col("estimate") ** pl.col("B"))
        return rows.with_columns(se=pl.col("cv") * pl.col("estimate"))

    def plot(self, *, ax: Any = None) -> Any:
        """The estimates and the curves, on logarithmic axes.

        >>> sd.gvf(design.total("obese", by=["race", "region"])).plot().get_xscale()
        'log'
        """
        sizes = self._points["estimate"].to_numpy()
        curves = self.predict([sizes.min(), sizes.max()])
        return plots.variance_function(ax, self._points, curves, _MODELS[self._model])

    def _view(self) -> tuple[Sequence[str], pl.DataFrame]:
        captions = [_MODELS[self._model]]
        if self._left_out:
            captions.append(
                f"{self._left_out:,} rows left out, having no estimate and se above zero"
            )
        return captions, self._table


def gvf(
    estimates: Estimates | pl.DataFrame | Sequence[Estimates | pl.DataFrame],
    *,
    model: Literal["log", "power"] = "log",
    split: float | None = None,
) -> VarianceFunction:
    """Fit log CV = A + B·log X ("log") or CV = A·X^B ("power") by least squares, for CV = se/X.

    `estimates` are totals or proportions: a result, its table, or a list of those. With `split`,
    rows with a `deff` up to that value get one curve and the others another.

    >>> curve = sd.gvf(design.total("obese", by=["race", "region", "sex"]))
    >>> round(curve.table["B"][0], 1)
    -0.3
    """
    check_choice("model", model, _MODELS)
    if split is not None and not (is_number(split) and split > 0):
        raise SvyduckError(f"split={split!r} must be a design effect, such as 2.")
    given: list[Any] = list(estimates) if isinstance(estimates, list | tuple) else [estimates]
    tables = [part.table if isinstance(part, Estimates) else part for part in given]
    needed = ["estimate", "se"] if split is None else ["estimate", "se", "deff"]
    if not tables or not all(
        isinstance(t, pl.DataFrame) and {*needed} <= {*t.columns} for t in tables
    ):
        raise SvyduckError(
            f"gvf takes results or Polars frames with the columns {', '.join(needed)}. "
            "For split=, estimate with deff='wr' or 'wor'."
        )
    rows = pl.concat([table.select(pl.col(needed).cast(pl.Float64)) for table in tables])
    points = rows.filter(pl.all_horizontal((pl.all() > 0) & pl.all().is_finite()))
    groups, group = ["all"], pl.lit("all")
    if split is not None:
        groups = [f"deff ≤ {split:g}", f"deff > {split:g}"]
        group = (
            pl.when(pl.col("deff") <= split).then(pl.lit(groups[0])).otherwise(pl.lit(groups[1]))
        )
    points = points.with_columns(cv=pl.col("se") / pl.col("estimate"), group=group)
    return VarianceFunction(points, model, groups, len(rows) - len(points))


def _fit(points: pl.DataFrame, model: str, group: str) -> dict[str, Any]:
    if len(points) < 3 or points["estimate"].n_unique() < 2:
        raise SvyduckError(
            f"The group {group!r} has {len(points)} usable estimates, but a curve needs three, not "
            "all the same. Give more, or move the split."
        )
    x, cv = np.log(points["estimate"].to_numpy()), points["cv"].to_numpy()
    centre = x.mean()
    b, a = np.polyfit(x - centre, np.log(cv), 1)
    observed, fitted = np.log(cv), a + b * (x - centre)
    if model == "power":
        a, b = _least_squares(x - centre, cv, a, b)
        observed, fitted = cv, np.exp(a + b * (x - centre))
    spread = ((observed - observed.mean()) ** 2).sum()
    return {
        "group": group,
        "n": len(points),
        "A": a - b * centre if model == "log" else math.exp(a - b * centre),
        "B": b,
        "r_squared": 1 - ((observed - fitted) ** 2).sum() / spread if spread else None,
    }


def _least_squares(x: Array, cv: Array, a: float, b: float) -> tuple[float, float]:
    from scipy import optimize

    def residuals(theta: Array) -> Array:
        return np.asarray((np.exp(theta[0] + theta[1] * x) - cv) / cv.mean())

    best = optimize.least_squares(residuals, [a, b], "3-point", xtol=1e-14, ftol=1e-14, gtol=1e-14)
    if not best.success:
        raise ConvergenceError("The power model did not converge. Use model='log'.")
    return float(best.x[0]), float(best.x[1])
