"""Private in-memory databases. One is kept between calls, since opening it is slow."""

import atexit
import os
import time
from collections import deque
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any

import duckdb
import polars as pl

from svyduck.engines.scratch import ScratchFolder
from svyduck.engines.templates import compile_usual
from svyduck.errors import SvyduckError
from svyduck.expressions.quoting import string

# After a longer call the saving is nothing, and closing returns the memory to the system.
_LONGEST_KEPT_SECONDS = 1.0
# The first would share a reading between any scans, and for some it then holds all the rows.
# The second would find the first rows of a file by a join and a sort, which take twice as long.
_ALWAYS_OFF = "common_subplan,late_materialization"
# A GROUP BY on keys of so many bits indexes an array instead of hashing.
_INDEXED_BITS, _MOST_INDEXED_BITS = 16, 18
_INDEXED = f"SET perfect_ht_threshold = {_INDEXED_BITS}"
# Each thread has its own array, which the memory limit does not count. This is for all together.
_MOST_INDEXED = 2**21
_idle: deque[tuple[tuple[str | None, int | None], Any]] = deque(maxlen=1)


def _close_idle() -> None:
    with suppress(IndexError):
        _idle.pop()[1].close()


atexit.register(_close_idle)
if hasattr(os, "register_at_fork"):  # a child would inherit the database without its threads
    os.register_at_fork(before=_close_idle)


@contextmanager
def private_connection(
    memory_limit: str | None,
    threads: int | None,
    temp_directory: str | os.PathLike[str] | None,
    track_progress: bool,
) -> Iterator[Any]:
    """No other call shares it meanwhile. Its temporary tables go when it is given back."""
    scratch, started, database = ScratchFolder(temp_directory), time.monotonic(), None
    spill = str(scratch.path)
    try:
        database = _reused((memory_limit, threads), spill) or _open(memory_limit, threads, spill)
        with database.cursor() as connection:
            connection.execute(f"SET python_enable_replacements = false; {_INDEXED}")
            # In Jupyter without ipywidgets these are refused. DuckDB then draws no bar of its own,
            # and ours has no percentage.
            with suppress(duckdb.InvalidInputException):
                connection.execute("SET enable_progress_bar_print = false")
                connection.execute(f"SET enable_progress_bar = {track_progress}")
            yield connection
        if time.monotonic() - started < _LONGEST_KEPT_SECONDS:
            _idle.append(((memory_limit, threads), database))
            database = None
    finally:
        if database is not None:
            database.close()
        scratch.remove()


@contextmanager
def joins_as_written(connection: Any) -> Iterator[None]:
    """Meanwhile a private connection holds the right side of each join, and streams the left."""
    off = f"{_ALWAYS_OFF},join_order,build_side_probe_side"
    connection.execute(f"SET disabled_optimizers = {string(off)}")
    try:
        yield
    finally:
        with suppress(duckdb.Error):  # which would hide the statement's own
            connection.execute(f"SET disabled_optimizers = {string(_ALWAYS_OFF)}")


@contextmanager
def longer_arrays(connection: Any) -> Iterator[None]:
    """Meanwhile a private connection groups by more keys without hashing them."""
    [(threads,)] = connection.execute("SELECT current_setting('threads')").fetchall()
    bits = min((_MOST_INDEXED // threads).bit_length() - 1, _MOST_INDEXED_BITS)
    connection.execute(f"SET perfect_ht_threshold = {max(bits, _INDEXED_BITS)}")
    try:
        yield
    finally:
        with suppress(duckdb.Error):
            connection.execute(_INDEXED)


def _reused(wanted: tuple[str | None, int | None], spill: str) -> Any:
    try:
        settings, database = _idle.pop()
    except IndexError:
        return None
    if settings == wanted:
        with suppress(duckdb.Error):  # a database that has spilled cannot change its folder
            return database.execute(f"SET temp_directory = {string(spill)}")
    database.close()
    return None


def _open(memory_limit: str | None, threads: int | None, spill: str) -> Any:
    settings = {"temp_directory": spill, "memory_limit": memory_limit, "threads": threads}
    # The next call must read files afresh, and the system caches local ones anyway.
    config: dict[str, Any] = {"enable_external_file_cache": False}
    config["disabled_optimizers"] = _ALWAYS_OFF
    # A checkpoint copies every stored table, though nothing here outlasts the call.
    config["checkpoint_threshold"] = "1000TB"
    config |= {name: value for name, value in settings.items() if value is not None}
    with ThreadPoolExecutor(1, thread_name_prefix="svyduck") as aside:
        opening = aside.submit(duckdb.connect, config=config)
        _warm_up()
    try:
        return opening.result()
    except duckdb.Error as error:
        raise SvyduckError(
            f"DuckDB refused memory_limit={memory_limit!r}, threads={threads!r}: {error}"
        ) from None


@cache
def _warm_up() -> None:
    """What is slow on its first use, for a moment when Python would otherwise be waiting."""
    compile_usual()
    fetched = pl.DataFrame({"text": ["a"]}).to_arrow()  # Arrow's own table() would import pandas
    pl.DataFrame(fetched).filter(text="a").sort("text")
