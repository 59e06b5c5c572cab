"""The statements that a call ran, kept so that they can be run again."""

import re
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

import polars as pl

from svyduck.expressions.quoting import array, identifier, string

_TABLE = re.compile(r"svyduck_[a-z_]+_[0-9a-f]{12}")
_TYPES = {pl.String: "VARCHAR", pl.Boolean: "BOOLEAN", pl.Float32: "FLOAT", pl.Float64: "DOUBLE"}


@dataclass(frozen=True, eq=False)
class LocalTable:
    """A small table that Python gave the engine. Its statement is written only if asked for."""

    name: str
    frame: pl.DataFrame
    as_query: Callable[[pl.DataFrame], str]

    def __str__(self) -> str:
        return f"CREATE TEMPORARY VIEW {self.name} AS\n{self.as_query(self.frame)}"


Statement = str | LocalTable


@dataclass(frozen=True)
class Log:
    """The statements behind a result."""

    statements: tuple[Statement, ...] = ()
    sources: tuple[object, ...] = ()
    """They hold the converted copies of files that the statements read."""

    def sql(self) -> list[str]:
        return [str(statement) for statement in self.statements]

    def __add__(self, other: "Log") -> "Log":
        return Log(self.statements + other.statements, self.sources + other.sources)

    def __reduce__(self) -> tuple[object, ...]:
        return Log, (self.statements,)


def without(statements: Sequence[Statement], others: Collection[int]) -> tuple[Statement, ...]:
    """Less those at the places `others`, unless one makes a table that a later one uses."""
    kept: list[Statement] = []
    used: set[str] = set()
    for place, statement in reversed(list(enumerate(statements))):
        if place not in others or _table_made(statement) in used:
            kept.append(statement)
            if others and isinstance(statement, str):
                used.update(_TABLE.findall(statement))
    return tuple(reversed(kept))


def _table_made(statement: Statement) -> str | None:
    if isinstance(statement, LocalTable):
        return statement.name
    name = _TABLE.search(statement)
    return name[0] if name and statement.startswith("CREATE") else None


def as_duckdb_query(frame: pl.DataFrame) -> str:
    columns = []
    for series in frame:
        kind = "BIGINT" if series.dtype.is_integer() else _TYPES[type(series.dtype)]
        texts = ("NULL" if value is None else string(str(value)) for value in series)
        columns.append(f"unnest(CAST({array(texts)} AS {kind}[])) AS {identifier(series.name)}")
    return "SELECT " + ",\n  ".join(columns)


def is_plain(frame: pl.DataFrame) -> bool:
    """Whether it can be a LocalTable."""
    whole = (pl.Int8, pl.Int16, pl.Int32, pl.Int64, pl.UInt8, pl.UInt16, pl.UInt32)
    return all(type(dtype) in (*_TYPES, *whole) for dtype in frame.dtypes)


def source_name(number: int) -> str:
    """What the statements call a frame that was given as a source. They never hold its rows."""
    return "svyduck_source" if number == 1 else f"svyduck_source{number}"


_RECORDED: ContextVar[list[list[Statement]] | None] = ContextVar("recorded", default=None)


@contextmanager
def recording() -> Iterator[list[list[Statement]]]:
    """The statements of each session that opens meanwhile, even if its call fails."""
    sessions: list[list[Statement]] = []
    token = _RECORDED.set(sessions)
    try:
        yield sessions
    finally:
        _RECORDED.reset(token)


def new_statements() -> list[Statement]:
    statements: list[Statement] = []
    if (sessions := _RECORDED.get()) is not None:
        sessions.append(statements)
    return statements
