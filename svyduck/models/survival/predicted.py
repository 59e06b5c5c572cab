"""A Cox model's survival for new rows: S = exp(-Λ₀(t)·r)."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from svyduck.analysis.base import Origin
from svyduck.designs.base import Variance
from svyduck.engines.log import Log
from svyduck.engines.templates import ROW_ID, layered, select
from svyduck.errors import SvyduckError
from svyduck.expressions.derivations import assignments_in
from svyduck.inference.arrays import Array, Integers
from svyduck.models.survival.baseline import Baseline, BaselineAnalysis
from svyduck.models.survival.model import CoxModel
from svyduck.models.survival.steps import PAST_THE_END
from svyduck.models.survival.times import Time
from svyduck.models.survival.variables import surv_arguments
from svyduck.results.columns import beside, crossed, noted
from svyduck.results.context import Context
from svyduck.results.estimates import combine
from svyduck.results.step_plots import Steps
from svyduck.results.survival import Survivals, with_log_log_limits
from svyduck.sources.dataset import open_dataset
from svyduck.sources.query import as_source
from svyduck.totals.entries import dense_columns
from svyduck.totals.vector import RowValues, cell_sql

MOST_PREDICTIONS = 1_000_000
_AT_ONCE = 500


def predicted_survival(
    model: CoxModel, origin: Origin, context: Context, source: object, at: list[Time] | None
) -> Survivals:
    model.require_contrasts("survival")
    baseline, log = origin.follow_up(BaselineAnalysis(model, at))
    table, own_log = _read(model, origin, baseline, source)
    times = len(baseline.ticks)
    predictions = _Predictions(
        baseline,
        np.nan_to_num(table.select("^entry\\d+$").to_numpy()) @ model.likelihood.to_vector,
        table["fixed"].to_numpy(),
        table["stratum"].fill_null(1).to_numpy() - 1,
    )
    is_missing = table.select(pl.any_horizontal(pl.all().is_null())).to_numpy().repeat(times)
    is_unknown = ~table["determined"].fill_null(True).to_numpy().repeat(times)
    every = np.arange(len(table) * times)
    parts = [
        predictions.variance(rows)
        for rows in np.split(every, range(_AT_ONCE, len(every), _AT_ONCE))
    ]
    survival = np.where(
        is_missing | is_unknown, np.nan, predictions.survival(baseline.values, every)
    )
    variances = np.concatenate([np.diag(part.values) for part in parts])
    notes = [note for part in parts for note in part.notes or [None] * len(part.values)]
    figures = context.figures(survival, variances, notes)
    figures = noted(figures, is_missing, "a predictor is missing")
    figures = noted(figures, is_unknown, "the sample says nothing about this combination")
    figures = noted(figures, np.isnan(survival), f"{PAST_THE_END} in its stratum")
    labels = crossed(
        pl.DataFrame({"row": np.arange(len(table))}), baseline.clock.shown(baseline.ticks)
    )
    picture = Steps(surv_arguments(model.asked.formula)[1], has_every_step=at is None)
    context = replace(context.retitled("Predicted survival", log + own_log), picture=picture)
    return Survivals(
        with_log_log_limits(beside(labels, figures), context.confidence), predictions, context
    )


def _read(
    model: CoxModel, origin: Origin, baseline: Baseline, source: object
) -> tuple[pl.DataFrame, Log]:
    """Each new row's Z, offset and stratum."""
    matrix, most = model.matrix, MOST_PREDICTIONS // len(baseline.ticks)
    with open_dataset(new_rows := as_source(source), origin.design().engine) as dataset:
        dataset.follow(assignments_in(origin.derivations))
        added = {"svyduck_row": ROW_ID}
        for stratum in baseline.strata:
            variable = dataset.variable(stratum.text, exact=True)
            added[f"svyduck_{stratum.factor.column}"] = stratum.categories.code_of_new(variable)
        factors = tuple(
            replace(s.factor, column=f"svyduck_{s.factor.column}") for s in baseline.strata
        )
        dataset.rows = select(dataset.rows, added, keep=True)
        rows = layered(matrix.over(dataset, list(added)), matrix.expansion.layers)
        entries = dense_columns(RowValues(rows, matrix.expansion.vector))
        columns = {f"entry{j}": f"CAST({sql} AS DOUBLE)" for j, sql in enumerate(entries)}
        columns |= {"svyduck_row": "svyduck_row", "determined": matrix.determined}
        columns |= {"stratum": f"CAST({cell_sql(factors)} AS INTEGER)"}
        columns["fixed"] = "offsets" if matrix.terms.offsets else "0e0"
        sql = f"SELECT * FROM {select(rows, columns)} ORDER BY svyduck_row LIMIT {most + 1}"
        table = dataset.session.fetch(sql)
    if len(table) > most:
        raise SvyduckError(
            f"survival gives at most {MOST_PREDICTIONS:,} predictions, which at these times is "
            f"{most:,} rows. Give fewer rows or times."
        )
    return table, Log(tuple(dataset.session.statements), (new_rows,))


@dataclass(frozen=True)
class _Predictions:
    """For each new row's times in turn. A row's η is its `gradient` times θ, plus its offset."""

    baseline: Baseline
    gradients: Array
    offsets: Array
    strata: Integers

    def __call__(self, rows: Integers, weights: Array | None) -> Array:
        return combine(self.variance(rows).values, weights)

    @np.errstate(over="ignore", invalid="ignore")
    def survival(self, values: Array, rows: Integers) -> Array:
        """From Λ₀ and θ, or from a row of them for each replicate."""
        return np.exp(-values[..., self._places(rows)] * self._risks(values, rows))

    @np.errstate(over="ignore", invalid="ignore")
    def variance(self, rows: Integers) -> Variance:
        baseline, values = self.baseline, self.baseline.values
        survival = self.survival(values, rows)
        if baseline.scaling and baseline.replicates is not None:
            return baseline.scaling.variance(survival, self.survival(baseline.replicates, rows))
        assert baseline.covariance is not None
        places, size = self._places(rows), self.gradients.shape[1]
        slopes = np.zeros((len(rows), len(values)))
        slopes[np.arange(len(rows)), places] = 1
        slopes[:, -size:] = values[places, None] * self.gradients[rows // len(baseline.ticks)]
        slopes = np.nan_to_num(slopes * (survival * self._risks(values, rows))[:, None])
        return Variance(slopes @ baseline.covariance @ slopes.T)

    def _places(self, rows: Integers) -> Integers:
        row, time = np.divmod(rows, len(self.baseline.ticks))
        return np.asarray(self.strata[row] * len(self.baseline.ticks) + time)

    def _risks(self, values: Array, rows: Integers) -> Array:
        row = rows // len(self.baseline.ticks)
        theta = values[..., -self.gradients.shape[1] :]
        return np.asarray(np.exp(theta @ self.gradients[row].T + self.offsets[row]))
