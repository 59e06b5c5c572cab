"""A SELECT over other sources, and the choice of source for what a user passes."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import duckdb

from svyduck.engines.session import Session
from svyduck.engines.spark.session import is_spark_frame
from svyduck.engines.templates import render
from svyduck.errors import SourceError
from svyduck.expressions.quoting import identifier, stored_without_nan
from svyduck.expressions.scope import PLAIN, Kind, SqlType
from svyduck.sources.base import Binding, Source
from svyduck.sources.files import is_location, read
from svyduck.sources.frames import as_frame
from svyduck.sources.inputs import Inputs
from svyduck.sources.statements import Catalog, divides_fractions, inputs_of_query
from svyduck.sources.steady import is_steady_query
from svyduck.sources.viewing import Viewable


@dataclass(frozen=True, eq=False)
class Query(Viewable):
    """One SELECT, in which the names of `sources` stand for them."""

    sql: str
    sources: Mapping[str, Source]

    def __str__(self) -> str:
        return "the query"

    @property
    def host(self) -> object:
        hosts = [source.host for source in self.sources.values() if source.host is not None]
        return max(hosts, key=is_spark_frame, default=None)

    def bind(self, session: Session) -> Binding:
        bound = {identifier(name): source.bind(session) for name, source in self.sources.items()}
        types = {
            name: session.types(f"SELECT * FROM {binding.sql}") for name, binding in bound.items()
        }
        self._warn_of_division(types)

        def verify() -> None:
            for binding in bound.values():
                binding.verify()

        def inputs() -> Inputs:
            named = inputs_of_query(self.sql, self.sources, Catalog.of(session))
            return Inputs.of_all([named, *(binding.inputs() for binding in bound.values())])

        traits = {
            n: t for binding in bound.values() for n, t in binding.traits.items() if t != PLAIN
        }
        tables = {name: _without_nans(bound[name].sql, types[name]) for name in bound}
        sql = render("query", sources=tables, sql=self.sql)
        stamps = tuple(binding.stamps for binding in bound.values())
        is_stamped = all(stamps) and is_steady_query(self.sql, self.sources)
        return Binding(
            f"({sql})",
            verify=verify,
            inputs=inputs,
            traits=traits,
            stamps=(self.sql, *stamps) if is_stamped else None,
        )

    def _warn_of_division(self, types: Mapping[str, Mapping[str, SqlType]]) -> None:
        if "//" not in self.sql:
            return
        blanks = {name: _blank_row(columns) for name, columns in types.items()}
        if divides_fractions(render("query", sources=blanks, sql=self.sql)):
            warnings.warn(
                "Inside sd.query, // rounds only integers, and this query may use it on other "
                "numbers, such as those of a SAS or SPSS file: there 45 // 10 is 4.5. "
                "Write trunc(x / 10), or use // outside the query.",
                stacklevel=1,
            )


def _without_nans(rows: str, types: Mapping[str, SqlType]) -> str:
    floats = [identifier(name) for name, sql_type in types.items() if sql_type.kind is Kind.FLOAT]
    replaced = ", ".join(f"{stored_without_nan(name)} AS {name}" for name in floats)
    return f"SELECT * REPLACE ({replaced}) FROM {rows}" if floats else f"SELECT * FROM {rows}"


def _blank_row(types: Mapping[str, SqlType]) -> str:
    columns = (f"CAST(NULL AS {kind.sql}) AS {identifier(name)}" for name, kind in types.items())
    return f"SELECT {', '.join(columns)}"


def query(sql: str, /, **sources: object) -> Viewable:
    """A source made by one SELECT over named sources: a join, a recode, stacked years.

    The statement is plain DuckDB SQL, and NaN in a named source is NULL. Select a subpopulation
    with `where` on the design, not here: rows that the query leaves out are lost to the count
    of PSUs.

    >>> import svyduck as sd
    >>> rows = sd.query(
    ...     "SELECT * FROM demo LEFT JOIN exam USING (id)", demo="demo.parquet", exam="exam.parquet"
    ... )
    """
    return Query(_one_select(sql), {name: as_source(data) for name, data in sources.items()})


def as_source(data: Any) -> Source:
    if isinstance(data, Source):
        return data
    if is_location(data):
        return read(data)
    if frame := as_frame(data):
        return frame
    raise SourceError(
        f"A {type(data).__name__} is not a source. Give a path, glob or folder, or a list "
        "of them; a Polars, pandas or Arrow table; a DuckDB relation; a Spark DataFrame; "
        "or sd.query(...)."
    )


def _one_select(sql: str) -> str:
    if not isinstance(sql, str):
        raise SourceError(f"sd.query takes SQL text first, not {sql!r}.")
    try:
        with duckdb.connect() as connection:
            kinds = [statement.type for statement in connection.extract_statements(sql)]
    except duckdb.Error as error:
        raise SourceError(f"The query cannot be read: {error}") from None
    if kinds != [duckdb.StatementType.SELECT]:
        raise SourceError(f"sd.query takes exactly one SELECT statement, not {sql!r}.")
    # A closing semicolon would break the subquery that the statement becomes.
    encoded = sql.encode()
    ends = [at for at, _ in duckdb.tokenize(sql) if encoded[at : at + 1] == b";"]
    return encoded[: ends[0]].decode() if ends else sql
