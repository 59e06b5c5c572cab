"""A table or view in a DuckDB file, which is how a job names what Python gives as a relation."""

import os
from dataclasses import dataclass, replace

import duckdb

from svyduck.engines.duckdb_engine import DuckDB, open_duckdb
from svyduck.engines.duckdb_session import DuckDBSession
from svyduck.engines.session import Session
from svyduck.errors import SourceError, SvyduckError
from svyduck.expressions.quoting import identifier
from svyduck.sources.base import Binding, Source
from svyduck.sources.inputs import Inputs
from svyduck.sources.statements import Catalog, inputs_of_query


@dataclass(frozen=True)
class _DatabaseTable(Source):
    database: str
    table: str

    def __str__(self) -> str:
        return f"{self.table} in {self.database}"

    def bind(self, session: Session) -> Binding:
        if not isinstance(session, DuckDBSession):
            raise SourceError(f"{self} can be read only by DuckDB.")
        parts = [session.open_database(self.database), *map(identifier, self.table.split("."))]
        rows = ".".join(parts)

        def inputs() -> Inputs:
            return inputs_of_query(f"FROM {rows}", (), Catalog.of(session))

        return Binding(rows, inputs=inputs)


def database_table(database: str, table: str) -> Source:
    return _DatabaseTable(os.path.abspath(os.path.expanduser(database)), table)


def inputs_of_table(database: str, table: str) -> Inputs:
    """A view may read other files beside the database."""
    source = database_table(database, table)
    try:
        with open_duckdb(DuckDB(threads=1, progress=False), None) as session:
            return source.bind(session).inputs()
    except SvyduckError:
        return replace(Inputs.named([database]), complete=False)


def is_stored_table(database: str, table: str) -> bool:
    """An unchanged database does not show that a view in it is unchanged."""
    try:
        with duckdb.connect(os.path.expanduser(database), read_only=True) as connection:
            sql = "SELECT count(*) FROM duckdb_views() WHERE lower(view_name) = lower(?)"
            return connection.execute(sql, [table.split(".")[-1]]).fetchall() == [(0,)]
    except duckdb.Error:
        return False
