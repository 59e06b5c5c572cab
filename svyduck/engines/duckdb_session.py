"""Runs statements on one DuckDB connection, interruptibly, and tidies up after them."""

import re
import secrets
import sys
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ExitStack, suppress
from typing import Any, TypeVar

import duckdb
import numpy as np
import polars as pl
from numpy.typing import NDArray

from svyduck.atomic import replacing
from svyduck.engines.borrowed import (
    SETTINGS_QUERY,
    TRANSACTION_LOST,
    check_settings,
    has_aborted_transaction,
)
from svyduck.engines.connections import joins_as_written, longer_arrays
from svyduck.engines.log import LocalTable, as_duckdb_query, new_statements, source_name
from svyduck.engines.progress import Progress
from svyduck.engines.readers import BackgroundReaders
from svyduck.engines.session import Settings, rows_per_group
from svyduck.engines.templates import FEW_SUMS, ROWS_FIRST
from svyduck.errors import SOURCE_CHANGED, ExpressionError, SourceError, SvyduckError, lack_of_room
from svyduck.expressions.quoting import array, path_literal, string
from svyduck.expressions.scope import Kind, SqlType

_Result = TypeVar("_Result")
_SURE_TO_FIT = 10_000_000
_KINDS = {
    Kind.BOOLEAN: r"BOOLEAN",
    Kind.INTEGER: r"U?(TINY|SMALL|BIG|HUGE)INT|U?INTEGER",
    Kind.DECIMAL: r"DECIMAL\(.*\)",
    Kind.FLOAT: r"FLOAT|DOUBLE|\"?NULL\"?",
    Kind.TEXT: r"VARCHAR|UUID|ENUM\(.*\)",
    Kind.TIME: r"DATE|TIME|TIMESTAMP[\w ]*",
}


class DuckDBSession:
    """One call's use of a connection, private or the user's."""

    shares_work = True
    keeps_order = True
    reads_files_again = True

    def __init__(
        self, connection: Any, progress: Progress, settings: Settings, private: bool
    ) -> None:
        self._private = private  # then its tables go with the connection
        self.settings = settings
        self.statements = new_statements()
        self.kept: dict[str, object] = {}
        self._connection = connection
        self._progress = progress
        self._readers = BackgroundReaders(connection)
        self._worker = ThreadPoolExecutor(1, thread_name_prefix="svyduck")
        self._tables: list[str] = []
        self._views: list[str] = []
        self._sources = 0
        self._databases: dict[str, str] = {}
        self._types: dict[str, dict[str, SqlType]] = {}

    def check_settings(self) -> None:
        [values] = self._run(lambda: self._connection.execute(SETTINGS_QUERY).fetchall())
        check_settings(values)

    def announce(self, activity: str) -> None:
        self._progress.activity = activity

    def fetch(self, sql: str) -> pl.DataFrame:
        frame = pl.DataFrame(self._logged(sql, lambda: self._connection.sql(sql).to_arrow_table()))
        enums = [series.cast(pl.String) for series in frame if series.dtype == pl.Categorical]
        return frame.with_columns(enums) if enums else frame

    def numbers(self, sql: str) -> dict[str, NDArray[np.float64]]:
        """Arrow results come by way of a relation, for which a statement is bound twice."""
        columns = self._logged(sql, lambda: self._connection.execute(sql).fetchnumpy())
        return {
            name: np.ma.filled(column.astype(float, copy=False), np.nan)
            for name, column in columns.items()
        }

    def rows(self, sql: str) -> list[tuple[Any, ...]]:
        return self._logged(sql, lambda: list(self._connection.execute(sql).fetchall()))

    def store(self, label: str, sql: str) -> str:
        self._tables.append(name := unique_name(label))
        self.execute(f"CREATE TEMPORARY TABLE {name} AS\n{sql}")
        return name

    def fits(self, size: int) -> bool:
        if size < _SURE_TO_FIT:
            return True
        sql = "SELECT try(parse_formatted_bytes(current_setting('memory_limit')))"
        [(limit,)] = self._run(lambda: self._connection.execute(sql).fetchall())
        return limit is None or size < limit / 2

    def drop(self, table: str) -> None:
        self.execute(f"DROP TABLE {table}")
        self._tables.remove(table)

    def attach(self, label: str, frame: pl.DataFrame) -> str:
        name = self._register(label, frame)
        self.statements.append(LocalTable(name, frame, as_duckdb_query))
        return name

    def attach_source(self, data: object) -> str:
        name = self._register("source", data)
        self._sources += 1
        self.statements.append(
            f"CREATE TEMPORARY VIEW {name} AS SELECT * FROM {source_name(self._sources)}"
        )
        return name

    def _register(self, label: str, data: object) -> str:
        # Polars can deadlock if two threads export the same frame. A clone copies no values.
        data = data.clone() if isinstance(data, pl.DataFrame) else data
        self._views.append(name := unique_name(label))
        self._run(lambda: self._connection.register(name, data))
        return name

    def open_database(self, path: str) -> str:
        """It is detached again when the session ends."""
        if path not in self._databases:
            self._databases[path] = unique_name("database")
            self.execute(f"ATTACH {string(path)} AS {self._databases[path]} (READ_ONLY)")
        return self._databases[path]

    def parquet(
        self, files: Sequence[str], *, partitions: bool = True, footers_first: bool = False
    ) -> str:
        if self._private:
            self._readers.suit(files)
        options = "" if partitions else ", hive_partitioning = false"
        if footers_first and len(files) > 1:  # DuckDB always knows the ranges of a single file
            options += ", union_by_name = true"
        return f"read_parquet({array(map(path_literal, files))}{options})"

    def write(self, sql: str, path: str, metadata: Mapping[str, str]) -> None:
        pairs = ", ".join(f"{string(key)}: {string(value)}" for key, value in metadata.items())
        options = f"FORMAT parquet, ROW_GROUP_SIZE {rows_per_group(len(self.types(sql)))}"
        options += f", KV_METADATA {{{pairs}}}" if pairs else ""
        with replacing(path) as partial:
            self.execute(f"COPY ({sql}) TO {string(str(partial))} ({options}, USE_TMP_FILE false)")

    def types(self, sql: str) -> dict[str, SqlType]:
        if sql not in self._types:
            described = self._run(lambda: self._connection.execute(f"DESCRIBE {sql}").fetchall())
            self._types[sql] = {name: _classify(sql_type) for name, sql_type, *_ in described}
        return dict(self._types[sql])

    def close(self) -> None:
        self.kept.clear()
        self._worker.shutdown()
        self._progress.close()
        self._readers.restore()
        error = sys.exception()  # such as Ctrl-C, which interrupts a statement
        unexplained = error is not None and TRANSACTION_LOST not in str(error)
        if (
            error
            and unexplained
            and not self._private
            and has_aborted_transaction(self._connection)
        ):
            error.add_note(TRANSACTION_LOST)
        # These fail only on a closed connection or an aborted transaction, which end the tables.
        for table in [] if self._private else self._tables:
            with suppress(duckdb.Error):
                self._connection.execute(f"DROP TABLE IF EXISTS {table}").fetchall()
        for database in self._databases.values():
            with suppress(duckdb.Error):
                self._connection.execute(f"DETACH {database}").fetchall()
        for view in self._views:
            with suppress(duckdb.Error):
                self._connection.unregister(view)

    def execute(self, sql: str) -> None:
        self.rows(sql)

    def _logged(self, sql: str, work: Callable[[], _Result]) -> _Result:
        self.statements.append(sql)
        with ExitStack() as changed:
            if self._private and ROWS_FIRST in sql:
                changed.enter_context(joins_as_written(self._connection))
            if self._private and FEW_SUMS in sql:
                changed.enter_context(longer_arrays(self._connection))
            return self._run(work)

    def _run(self, work: Callable[[], _Result]) -> _Result:
        """DuckDB does not always look for Ctrl-C, so it works aside while this thread waits."""
        running = self._worker.submit(work)
        try:
            while not wait([running], timeout=0.1).done:
                if self._progress.enabled:
                    self._progress.tick(self._connection.query_progress())
        finally:
            while not running.done():
                self._connection.interrupt()
                wait([running], timeout=0.05)
        try:
            return running.result()
        except duckdb.Error as error:
            failure = _translate(error)
        if not self._private and has_aborted_transaction(self._connection):
            failure = type(failure)(f"{failure} {TRANSACTION_LOST}")
        raise failure


def unique_name(label: str) -> str:
    return f"svyduck_{label}_{secrets.token_hex(6)}"


def _classify(sql_type: str) -> SqlType:
    for kind, pattern in _KINDS.items():
        if re.fullmatch(pattern, sql_type, re.DOTALL):
            return SqlType("DOUBLE" if sql_type.strip('"') == "NULL" else sql_type, kind)
    return SqlType(sql_type, Kind.OTHER)


def _translate(error: duckdb.Error) -> SvyduckError:
    message = re.split(
        r"\n\s*(?:\n|Candidate functions|Possible fixes|This limit was set)", str(error)
    )[0]
    message = " ".join(re.sub(r"^[\w ]+ Error: ", "", message).split()).rstrip(".")
    if lack_of_room(error) or isinstance(error, duckdb.OutOfMemoryException):
        return SvyduckError(
            f"DuckDB ran out of memory or temporary disk: {message}. In sd.DuckDB(...), raise "
            "memory_limit, lower threads, or give a temp_directory with more room."
        )
    if message.startswith(SOURCE_CHANGED):
        return SourceError(f"{message}.")
    about_values = duckdb.DataError | duckdb.ProgrammingError
    if isinstance(error, about_values) and not re.search(r"\b(file|[Pp]arquet)\b", message):
        return ExpressionError(f"{message}.")
    return SourceError(f"The data cannot be read: {message}.")
