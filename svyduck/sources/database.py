"""A table or view in a DuckDB file."""

import os
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace

from svyduck.engines.duckdb_engine import DuckDB, open_duckdb
from svyduck.engines.duckdb_session import DuckDBSession
from svyduck.engines.session import Session
from svyduck.errors import SourceError, SvyduckError, listing, suggestion
from svyduck.expressions.quoting import identifier, string
from svyduck.expressions.scope import Traits
from svyduck.sources.base import Binding, Source
from svyduck.sources.formats.fields import Field, Part
from svyduck.sources.inputs import Inputs
from svyduck.sources.statements import Catalog, inputs_of_query


@dataclass(frozen=True)
class _DatabaseTable(Source):
    """What a job's key `duckdb` names."""

    database: str
    table: str

    def __str__(self) -> str:
        return f"{self.table} in {self.database}"

    def bind(self, session: Session) -> Binding:
        rows = _find(session, self.database, self.table).sql
        return Binding(rows, inputs=lambda: _inputs(session, rows))


@dataclass(frozen=True)
class _Table:
    """One that was found in an attached database."""

    database: str
    schema: str
    name: str
    is_view: bool

    @property
    def sql(self) -> str:
        return ".".join([self.database, identifier(self.schema), identifier(self.name)])


def database_table(database: str, table: str) -> Source:
    return _DatabaseTable(_absolute(database), table)


def table_part(session: Session, database: str, name: str | None) -> Part:
    """A column's comment is its label."""
    table = _find(session, database, name)
    where = (
        f"database_name = {string(table.database)} AND schema_name = {string(table.schema)} "
        f"AND table_name = {string(table.name)}"
    )
    sql = f"SELECT column_name, coalesce(comment, '') FROM duckdb_columns() WHERE {where}"
    labels = dict(session.fetch(sql).rows())
    fields = [
        Field(column, identifier(column), sql_type, Traits(label=labels.get(column, "")))
        for column, sql_type in session.types(f"SELECT * FROM {table.sql}").items()
    ]
    return Part(database, table.sql, fields, None, is_as_stored=True, is_view=table.is_view)


def inputs_of_table(database: str, table: str | None) -> Inputs:
    """A view may read other files beside the database."""
    try:
        with _private_session() as session:
            return _inputs(session, _find(session, _absolute(database), table).sql)
    except SvyduckError:
        return replace(Inputs.named([database]), complete=False)


def is_stored_table(database: str, table: str | None) -> bool:
    """An unchanged database does not show that a view in it is unchanged."""
    try:
        with _private_session() as session:
            return not _find(session, _absolute(database), table).is_view
    except SvyduckError:
        return False


def _find(session: Session, database: str, name: str | None) -> _Table:
    if not isinstance(session, DuckDBSession):
        raise SourceError(f"{database} can be read only by DuckDB, and not beside Spark's data.")
    alias = session.open_database(database)
    sql = (
        "SELECT table_schema, table_name, table_type = 'VIEW' FROM information_schema.tables "
        f"WHERE table_catalog = {string(alias)} ORDER BY ALL"
    )
    tables = {}
    for schema, table, is_view in session.fetch(sql).rows():
        tables[table if schema == "main" else f"{schema}.{table}"] = _Table(
            alias, schema, table, is_view
        )
    if name is None:
        if len(tables) != 1:
            holds = f"has the tables {listing(tables)}" if tables else "has no tables"
            raise SourceError(f"{database} {holds}. Name one with table= in sd.read.")
        return next(iter(tables.values()))
    for key, table in tables.items():
        if name.casefold() in (key.casefold(), f"{table.schema}.{table.name}".casefold()):
            return table
    raise SourceError(f"{database} has no table {name!r}. {suggestion(name, tables)}")


def _inputs(session: Session, rows: str) -> Inputs:
    return inputs_of_query(f"FROM {rows}", (), Catalog.of(session))


def _private_session() -> AbstractContextManager[DuckDBSession]:
    return open_duckdb(DuckDB(threads=1, progress=False), None)


def _absolute(path: str) -> str:
    return os.path.abspath(os.path.expanduser(path))
