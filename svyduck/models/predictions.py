"""A model's predictions for new rows, with their standard errors."""

from dataclasses import dataclass
from typing import Any, get_args

import numpy as np
import polars as pl
from numpy.typing import NDArray

from svyduck.analysis.base import Origin
from svyduck.engines.duckdb_engine import DuckDB
from svyduck.engines.log import Log
from svyduck.engines.templates import ROW_ID, select
from svyduck.errors import check_choice
from svyduck.expressions.derivations import assignments_in
from svyduck.inference.arrays import Array, Integers
from svyduck.models.base import Model, Scale
from svyduck.results.columns import beside, crossed, noted
from svyduck.results.context import Context
from svyduck.results.estimates import Estimates, combine
from svyduck.sources.dataset import open_dataset
from svyduck.sources.query import as_source
from svyduck.totals.vector import entry_sql

_ROWS_AT_ONCE = 20_000


def predict(
    model: Model, origin: Origin, context: Context, source: object, scale: Scale
) -> Estimates:
    check_choice("scale", scale, get_args(Scale))
    engine = origin.spec.engine if origin.spec else DuckDB()
    with open_dataset(new_rows := as_source(source), engine) as dataset:
        dataset.follow(assignments_in(origin.derivations))
        dataset.rows = select(dataset.rows, {"svyduck_row": ROW_ID}, keep=True)
        predictions = model.predictions(dataset, "predict", ["svyduck_row"], scale)
        columns = {"svyduck_row": "svyduck_row", "determined": predictions.determined}
        start = 0
        for o, predicted in enumerate(predictions.each):
            columns[f"value{o}"] = predicted.value
            for k, (block, span) in enumerate(predicted.gradient.spans()):
                columns[f"entry{o}_{k}"] = f"coalesce({entry_sql(block, start + span.start)}, 0)"
                columns[f"slope{o}_{k}"] = f"CAST({block.value} AS DOUBLE)"
            start += predicted.gradient.size
        rows = select(predictions.rows, columns)
        table = dataset.session.fetch(f"SELECT * FROM {rows} ORDER BY svyduck_row")

    count, values = len(predictions.each), table.select("^value\\d+$")
    entries, slopes = (_by_outcome(table, name, count) for name in ("entry", "slope"))
    estimate, missing = values.to_numpy().ravel(), values.select(pl.all().is_null()).to_numpy()
    finite = np.isfinite(estimate)
    determined = table["determined"].fill_null(True).to_numpy().repeat(count)
    to_vector = np.vstack([predicted.to_vector for predicted in predictions.each])
    slopes = np.where(np.isfinite(slopes), slopes, np.nan)
    covariance = _DeltaMethod(entries, slopes, to_vector, model.coefficients.covariance)
    figures = context.figures(
        np.where(finite & determined, estimate, np.nan), covariance.variances()
    )
    figures = noted(figures, missing.ravel(), "a predictor is missing")
    figures = noted(figures, ~finite, "the model is not defined at these values")
    figures = noted(figures, ~determined, "the sample says nothing about this combination")
    figures = noted(figures, figures["se"].is_null().to_numpy(), "the model has no derivative here")
    labels = crossed(pl.DataFrame({"row": np.arange(len(table))}), predictions.outcomes)
    log = Log(tuple(dataset.session.statements), (new_rows,))
    context = context.retitled(f"Predictions on the {scale} scale", log)
    return Estimates(beside(labels, figures), covariance, context)


def _by_outcome(table: pl.DataFrame, name: str, count: int) -> NDArray[Any]:
    """A row for each row and outcome. Those with fewer columns are filled out with zeros."""
    each = [table.select(f"^{name}{o}_\\d+$").to_numpy() for o in range(count)]
    width = max(part.shape[1] for part in each)
    padded = [np.pad(part, ((0, 0), (0, width - part.shape[1]))) for part in each]
    return np.stack(padded, axis=1).reshape(-1, width)


@dataclass(frozen=True)
class _DeltaMethod:
    """The delta method. A row's gradient is held sparsely, since there may be millions."""

    entries: Integers
    slopes: Array
    to_vector: Array
    covariance: Array

    def __call__(self, rows: Integers, weights: Array | None) -> Array:
        gradients = self._gradients(rows)
        return combine(self.covariance, gradients if weights is None else weights @ gradients)

    def variances(self) -> Array:
        variances = np.empty(len(self.slopes))
        for start in range(0, len(variances), _ROWS_AT_ONCE):
            rows = np.arange(start, min(start + _ROWS_AT_ONCE, len(variances)))
            gradients = self._gradients(rows)
            variances[rows] = ((gradients @ self.covariance) * gradients).sum(axis=1)
        return variances

    def _gradients(self, rows: Integers) -> Array:
        gradients = np.zeros((len(rows), len(self.covariance)))
        for entries, slopes in zip(self.entries[rows].T, self.slopes[rows].T, strict=True):
            gradients += slopes[:, None] * self.to_vector[entries]
        return gradients
