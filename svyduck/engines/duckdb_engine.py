"""DuckDB's settings, and the choice of connection for a call."""

import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import duckdb

from svyduck.engines.connections import private_connection
from svyduck.engines.duckdb_session import DuckDBSession
from svyduck.engines.forks import refuse_if_forked
from svyduck.engines.progress import Progress
from svyduck.errors import SourceError, SvyduckError

# Connections cannot hold a lock of ours, so each is given one of these by its address.
_LOCKS = [threading.RLock() for _ in range(1021)]


@dataclass(frozen=True, kw_only=True)
class DuckDB:
    """How a design's queries run. By default each call has an in-memory database to itself.

    Args:
        memory_limit: such as "2GB". Beyond it DuckDB works on disk. By default 80% of memory.
        threads: by default, one for each core.
        temp_directory: where that disk space is taken. By default the system's.
        connection: run on this connection instead. It is never closed or reconfigured,
            so the three settings above cannot be given with it.
        progress: show a bar on long calls. By default only in a terminal or notebook.

    >>> import svyduck as sd
    >>> design = sd.Design("survey.parquet", weight="w", engine=sd.DuckDB(memory_limit="1GB"))
    """

    memory_limit: str | None = None
    threads: int | None = None
    temp_directory: str | os.PathLike[str] | None = None
    connection: Any = None
    progress: bool | None = None

    def __post_init__(self) -> None:
        if self.threads is not None and (type(self.threads) is not int or self.threads < 1):
            raise SvyduckError(f"threads={self.threads!r} must be a whole number, 1 or more.")
        if not isinstance(self.memory_limit, str | None):
            raise SvyduckError(f"memory_limit={self.memory_limit!r} must be text, such as '2GB'.")
        if not isinstance(self.progress, bool | None):
            raise SvyduckError(f"progress={self.progress!r} must be True, False or None.")
        if self.connection is not None:
            if not all(hasattr(self.connection, name) for name in ("execute", "register")):
                raise SvyduckError(f"connection={self.connection!r} is not a DuckDB connection.")
            _refuse_settings(self)


@contextmanager
def open_duckdb(
    engine: DuckDB, relation: duckdb.DuckDBPyRelation | None
) -> Iterator[DuckDBSession]:
    """A session on the given connection, on the relation's, or on a new private one."""
    refuse_if_forked()
    progress = Progress(engine.progress)
    with ExitStack() as cleanup:
        connection = engine.connection
        if connection is None and relation is not None:
            _refuse_settings(engine)
            connection = _connection_of(relation)
        if private := connection is None:
            settings = engine.memory_limit, engine.threads, engine.temp_directory
            connection = cleanup.enter_context(private_connection(*settings, progress.enabled))
        else:
            # A connection holds one result at a time, so our calls on it take turns.
            cleanup.enter_context(_LOCKS[id(connection) % len(_LOCKS)])
        session = DuckDBSession(connection, progress, engine, private)
        cleanup.callback(session.close)
        if not private:
            session.check_settings()
        yield session


def _refuse_settings(engine: DuckDB) -> None:
    for name in ("memory_limit", "threads", "temp_directory"):
        if getattr(engine, name) is not None:
            raise SvyduckError(
                f"{name}= cannot apply to your own connection or relation, whose settings "
                f"svyduck never changes. Run SET {name} on that connection instead."
            )


def _connection_of(relation: duckdb.DuckDBPyRelation) -> Any:
    # DuckDB has no public way from a relation to its connection.
    connection = getattr(relation, "_con", None)
    if connection is None:
        raise SourceError(
            "This DuckDB version does not reveal a relation's connection. "
            "Pass it as engine=sd.DuckDB(connection=...)."
        )
    return connection
