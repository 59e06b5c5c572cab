"""DuckDB's threads that read ahead, which are stopped for files that are already in memory.

They hide a disk's delays. With none to hide they only compete for the cores, and hold more memory.
"""

import os
import random
import sys
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import duckdb

# With less to read, stopping and starting them takes longer than it saves.
_FEWEST_BYTES = 30_000_000
# The columns that nobody uses are seldom in memory, and need not be.
_PROBES, _FEWEST_HITS = 32, 24


class BackgroundReaders:
    """Those of a private database, during one call."""

    def __init__(self, connection: Any) -> None:
        self._connection = connection
        self._are_stopped = self._are_needed = False

    def suit(self, files: Sequence[str]) -> None:
        """For files that the call will read, beside any earlier ones."""
        try:
            sizes = [os.path.getsize(file) for file in files]
        except OSError:  # reading them will say what is wrong
            return
        if sum(sizes) < _FEWEST_BYTES or self._are_needed:
            return
        if not _are_in_memory(files, sizes):
            self._are_needed = True
            self.restore()
        elif not self._are_stopped:
            with suppress(duckdb.Error):  # only speed depends on it
                self._connection.execute("SET async_threads = 0")
                self._are_stopped = True

    def restore(self) -> None:
        if self._are_stopped:
            with suppress(duckdb.Error):  # which would hide the call's own
                self._connection.execute("RESET async_threads")
            self._are_stopped = False


def _are_in_memory(files: Sequence[str], sizes: Sequence[int]) -> bool:
    """Mostly, going by a few of their bytes. False wherever the system cannot say."""
    # A probe makes the system fetch its page, so fixed places would mislead the next call.
    chance = random.Random()
    places = chance.choices(range(len(files)), weights=sizes, k=_PROBES)
    hits = sum(_is_in_memory(files[place], chance.randrange(sizes[place])) for place in places)
    return hits >= _FEWEST_HITS


def _is_in_memory(file: str, offset: int) -> bool:
    if sys.platform != "linux" or not hasattr(os, "RWF_NOWAIT"):
        return False
    try:
        with open(file, "rb", buffering=0) as opened:
            return os.preadv(opened.fileno(), [bytearray(1)], offset, os.RWF_NOWAIT) == 1
    except OSError:
        return False
