"""Keeps a Parquet copy of a file in another format, for as long as a source refers to it."""

import os
import threading
import weakref
from collections.abc import Sequence
from pathlib import Path

import pyarrow.parquet

from svyduck.engines.duckdb_engine import DuckDB, open_duckdb
from svyduck.engines.scratch import ScratchFolder, no_room
from svyduck.engines.session import Session
from svyduck.errors import SourceError, lack_of_room
from svyduck.sources.formats.delimited import convert_text
from svyduck.sources.formats.identify import TEXT
from svyduck.sources.formats.options import ReadOptions
from svyduck.sources.formats.parts import Field
from svyduck.sources.formats.statistical import convert_statistical

# Conversion streams, so more memory would only hold rows that are waiting to be written.
_MEMORY_LIMIT = "450MB"


class Copy:
    """A converted file, which goes when nothing refers to it."""

    fields: Sequence[Field]
    count: int

    def __init__(self, temp_directory: str | os.PathLike[str] | None) -> None:
        folder = ScratchFolder(temp_directory)
        self.path = folder.path / "rows.parquet"
        self.remove = weakref.finalize(self, folder.remove)
        self.cautions: list[str] = []
        """What was assumed in reading the file. Every call that uses the copy warns of it."""


_COPIES: weakref.WeakValueDictionary[object, Copy] = weakref.WeakValueDictionary()
_LOCK = threading.Lock()


def stamp(file: str | Path) -> tuple[int, ...] | None:
    try:
        status = os.stat(file)
    except OSError:
        return None
    return status.st_size, status.st_mtime_ns, status.st_ino


def copy_of(file: Path, kind: str, options: ReadOptions, session: Session) -> Copy:
    with _LOCK:
        key = (file, before := stamp(file), options)
        if (copy := _COPIES.get(key)) and copy.path.exists():
            return copy
        given, copy = session.settings, Copy(session.settings.temp_directory)
        engine = DuckDB(
            memory_limit=_MEMORY_LIMIT,
            threads=min(given.threads or os.cpu_count() or 1, 4),
            temp_directory=given.temp_directory,
            progress=given.progress,
        )
        try:
            with open_duckdb(engine, None) as own:
                own.announce(f"Reading {file.name}")
                if kind == TEXT:
                    copy.fields = convert_text(own, file, options, copy.path, copy.cautions)
                else:
                    copy.fields = convert_statistical(own, file, kind, options, copy.path)
            if stamp(file) != before:
                raise SourceError(f"{file} changed while it was being read. Run this again.")
            copy.count = pyarrow.parquet.read_metadata(copy.path).num_rows
        except BaseException as error:
            copy.remove()
            if reason := lack_of_room(error):
                raise no_room(copy.path.parent.parent, reason) from None
            raise
        _COPIES[key] = copy
        return copy
