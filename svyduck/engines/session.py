"""What every engine offers for the length of one call."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import numpy as np
import polars as pl
from numpy.typing import NDArray

from svyduck.engines.log import Statement
from svyduck.expressions.scope import SqlType


class Settings(Protocol):
    """What converting a file on this machine needs to know."""

    @property
    def threads(self) -> int | None: ...
    @property
    def temp_directory(self) -> str | os.PathLike[str] | None: ...
    @property
    def progress(self) -> bool | None: ...


class Session(Protocol):
    """Runs statements written in DuckDB's dialect. Whatever it stores goes when it closes."""

    statements: list[Statement]
    settings: Settings
    kept: dict[str, object]
    """Work that a later step of the same call may use again."""
    shares_work: bool
    """Whether a common table expression is computed once for all its uses."""
    keeps_order: bool
    """Whether a window with no order of its own takes a sorted subquery's rows as they come."""
    reads_files_again: bool
    """Whether reading files costs little more than reading a stored table."""

    def announce(self, activity: str) -> None:
        """Say what the next statements are for, should a progress bar be showing."""

    def fetch(self, sql: str) -> pl.DataFrame:
        """A query's result, which must not grow with rows or PSUs."""

    def numbers(self, sql: str) -> dict[str, NDArray[np.float64]]:
        """The same for columns of numbers, which may be had sooner. NULL becomes NaN."""

    def rows(self, sql: str) -> list[tuple[Any, ...]]:
        """The same for a few rows of numbers and text, which may also be had sooner."""

    def store(self, label: str, sql: str) -> str:
        """Keep a query's rows in the engine, and return the table's name."""

    def fits(self, size: int) -> bool:
        """Whether a table of so many bytes would stay in memory, with room to work on it."""

    def drop(self, table: str) -> None:
        """Free a stored table before the session ends."""

    def attach(self, label: str, frame: pl.DataFrame) -> str:
        """Make a small table of numbers and text readable, and return its name."""

    def attach_source(self, data: object) -> str:
        """The same for a user's frame or relation, whose rows are kept out of `statements`."""

    def parquet(
        self, files: Sequence[str], *, partitions: bool = True, footers_first: bool = False
    ) -> str:
        """A FROM item for files that have the same columns, with any Hive partitions.

        With `footers_first`, each statement opens them all to plan by their columns' ranges.
        """

    def write(self, sql: str, path: str, metadata: Mapping[str, str]) -> None:
        """Write a query's rows as Parquet, leaving nothing half written."""

    def types(self, sql: str) -> dict[str, SqlType]:
        """A query's columns, without running it."""


def rows_per_group(columns: int) -> int:
    """For writing Parquet, where a group of rows must fit in memory however wide they are."""
    return min(max(1_500_000 // max(columns, 1), 2_048), 122_880)
