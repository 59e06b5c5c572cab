"""A look at a source's first rows and at its columns."""

from numbers import Integral

import polars as pl

from svyduck.engines.duckdb_engine import DuckDB
from svyduck.engines.templates import select
from svyduck.errors import SvyduckError
from svyduck.expressions.quoting import identifier
from svyduck.sources.base import Source
from svyduck.sources.dataset import Dataset, open_dataset

MAX_HEAD = 100_000


class Viewable(Source):
    """What `sd.read` and `sd.query` give."""

    def head(self, n: int = 5) -> pl.DataFrame:
        """The first `n` rows."""
        with open_dataset(self, DuckDB()) as dataset:
            return first_rows(dataset, n)

    @property
    def columns(self) -> pl.DataFrame:
        """Each column's `name`, `type` and `label`."""
        with open_dataset(self, DuckDB()) as dataset:
            return listed_columns(dataset)


def first_rows(dataset: Dataset, n: int) -> pl.DataFrame:
    """Of the domain, with any assigned variables."""
    if isinstance(n, bool) or not isinstance(n, Integral) or not 0 <= int(n) <= MAX_HEAD:
        raise SvyduckError(f"n={n!r} must be a whole number from 0 to {MAX_HEAD:,}.")
    columns = dataset.scope.columns
    shown = {
        f"svyduck_column{j}": column.definition or identifier(column.engine_name)
        for j, column in enumerate(columns.values())
    }
    rows = select(dataset.rows, shown, dataset.domain)
    table = dataset.session.fetch(f"SELECT * FROM {rows} LIMIT {int(n)}")
    return table.rename(dict(zip(shown, columns, strict=True)))


def listed_columns(dataset: Dataset) -> pl.DataFrame:
    rows = [
        (name, column.type.sql, column.traits.label or None)
        for name, column in dataset.scope.columns.items()
    ]
    return pl.DataFrame(rows, dict.fromkeys(["name", "type", "label"], pl.String), orient="row")
