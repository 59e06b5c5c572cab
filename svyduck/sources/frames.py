"""What Python holds: Polars, pandas and Arrow objects, relations, Spark DataFrames."""

import re
import warnings
from dataclasses import dataclass
from typing import Any

import duckdb
import polars as pl
import pyarrow as pa

from svyduck.engines.session import Session
from svyduck.engines.spark.session import is_spark_frame
from svyduck.expressions.quoting import identifier
from svyduck.sources import orders, pandas_frames
from svyduck.sources.base import Binding, Source
from svyduck.sources.inputs import UNKNOWN, Inputs
from svyduck.sources.statements import Catalog, inputs_of_query


@dataclass(frozen=True, eq=False)
class Frame(Source):
    """An object that the engine reads where it is."""

    data: Any

    def __str__(self) -> str:
        return f"the {type(self.data).__name__}"

    @property
    def host(self) -> object:
        is_remote = isinstance(self.data, duckdb.DuckDBPyRelation) or is_spark_frame(self.data)
        return self.data if is_remote else None

    def bind(self, session: Session) -> Binding:
        data, declared = self._with_orders()
        view, names = session.attach_source(data), self._names()
        traits = {name: orders.number_traits(order) for name, order in declared.items()}
        enums = {name: kind for name in declared if (kind := orders.enum_type(declared[name]))}
        if enums:
            # DuckDB reads these columns as plain text, which would lose their order.
            seen = dict(zip(names, session.types(f"SELECT * FROM {view}"), strict=False))
            columns = {identifier(seen[name]): kind for name, kind in enums.items()}
            casts = ", ".join(f"CAST({name} AS {kind}) AS {name}" for name, kind in columns.items())
            view = f"(SELECT * REPLACE ({casts}) FROM {view})"
        is_held = isinstance(data, pl.DataFrame | pa.Table) or _is_a(data, "pandas", "DataFrame")
        return Binding(
            view,
            lambda: names,
            inputs=lambda: self._inputs(session),
            traits=traits,
            is_computed=not is_held,
        )

    def _names(self) -> list[str]:
        if isinstance(self.data, pl.DataFrame | pl.LazyFrame):
            return self.data.collect_schema().names()
        if isinstance(self.data, pa.Table) or _is_a(self.data, "pyarrow", "Dataset"):
            return list(self.data.schema.names)
        return [str(name) for name in self.data.columns]

    def _with_orders(self) -> tuple[Any, orders.Orders]:
        data = self.data
        if isinstance(data, pl.DataFrame | pl.LazyFrame):
            return data, orders.of_polars(data.collect_schema())
        if _is_a(data, "pandas", "DataFrame"):
            return pandas_frames.readable(data)
        if isinstance(data, pa.Table):
            return data, orders.of_batches(orders.ordered_columns(data.schema), data.to_batches())
        if _is_a(data, "pyarrow", "Dataset") and (names := orders.ordered_columns(data.schema)):
            return data, orders.of_batches(names, data.to_batches(columns=names))
        return data, {}

    def _inputs(self, session: Session) -> Inputs:
        data = self.data
        if isinstance(data, duckdb.DuckDBPyRelation):
            return inputs_of_query(data.sql_query(), (), Catalog.of(session))
        if isinstance(data, pl.LazyFrame):
            return _scanned(data.explain(optimized=False))
        if is_spark_frame(data):
            return Inputs.named(re.sub("^file:/+", "/", file) for file in data.inputFiles())
        if _is_a(data, "pyarrow", "FileSystemDataset"):
            return Inputs.named(data.files)
        is_lazy = _is_a(data, "pyarrow", "Dataset") and not _is_a(
            data, "pyarrow", "InMemoryDataset"
        )
        return UNKNOWN if is_lazy else Inputs()


def _scanned(plan: str) -> Inputs:
    """Polars shows its files only in the text of a plan, and shortens a long list of them."""
    lists = re.findall(r"SCAN \[(.*)\]$", plan, re.MULTILINE)
    named = Inputs.named([*lists, *(path for paths in lists for path in paths.split(", "))])
    is_whole = plan.count("SCAN") == len(lists) and "other sources" not in plan
    return named if is_whole else Inputs.of_all([named, UNKNOWN])


def _is_a(data: object, package: str, name: str) -> bool:
    """Without importing the package."""
    lineage = type(data).__mro__
    return any(k.__module__.split(".")[0] == package and k.__name__ == name for k in lineage)


def as_frame(data: Any) -> Frame | None:
    if isinstance(data, pl.DataFrame | pl.LazyFrame | pa.Table | duckdb.DuckDBPyRelation):
        return Frame(data)
    if is_spark_frame(data):  # it can also stream itself to this machine, which it must not
        return Frame(data)
    if _is_a(data, "pyspark", "DataFrame"):  # the pandas API on Spark, likewise
        with warnings.catch_warnings(action="ignore"):  # that the index is left out
            return Frame(data.to_spark())
    if _is_a(data, "pandas", "DataFrame") or _is_a(data, "pyarrow", "Dataset"):
        return Frame(data)
    if isinstance(data, pa.RecordBatch) or hasattr(data, "__arrow_c_stream__"):
        try:
            # A stream can be read only once, and a design is used many times.
            return Frame(pa.table(data))
        except pa.ArrowException:
            return None
    return None
