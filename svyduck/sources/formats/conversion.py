"""Keeps a Parquet copy of a file in another format, for as long as a source refers to it."""

import os
import shutil
import threading
import weakref
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pyarrow.parquet

from svyduck.engines.duckdb_engine import DuckDB, open_duckdb
from svyduck.engines.scratch import ScratchFolder, no_room
from svyduck.engines.session import Session
from svyduck.errors import SourceError, lack_of_room
from svyduck.sources.formats.codebook import Codebook
from svyduck.sources.formats.data_file import READ_ERRORS, DataFile, unreadable
from svyduck.sources.formats.delimited import convert_text
from svyduck.sources.formats.fields import Field
from svyduck.sources.formats.fixed_width import convert_fixed
from svyduck.sources.formats.identify import EXCEL, FIXED, PARQUET, TEXT
from svyduck.sources.formats.options import ReadOptions
from svyduck.sources.formats.parquet import unpacked_fields
from svyduck.sources.formats.statistical import convert_statistical
from svyduck.sources.formats.workbook import convert_workbook
from svyduck.sources.inputs import stamp

# Conversion streams, so more memory would only hold rows that are waiting to be written.
_MEMORY_LIMIT = "330MB"


@dataclass(frozen=True)
class Recipe:
    """A file, its format, and what else it takes to read it."""

    file: DataFile
    kind: str
    codebook: Codebook | None = None
    catalog: Path | None = None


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
        self.answers: dict[str, list[tuple[Any, ...]]] = {}


_COPIES: weakref.WeakValueDictionary[object, Copy] = weakref.WeakValueDictionary()
_LOCK = threading.Lock()


def copy_of(recipe: Recipe, options: ReadOptions, session: Session) -> Copy:
    file, given = recipe.file, session.settings
    with _LOCK:
        before = stamp(file.path)
        key = (recipe, before, recipe.catalog and stamp(recipe.catalog), options)
        if (copy := _COPIES.get(key)) and copy.path.exists():
            return copy
        copy = Copy(given.temp_directory)
        engine = DuckDB(
            memory_limit=_MEMORY_LIMIT,
            threads=min(given.threads or os.cpu_count() or 1, 4),
            temp_directory=given.temp_directory,
            progress=given.progress,
        )
        try:
            with open_duckdb(engine, None) as converter:
                converter.announce(f"Reading {file.name}")
                copy.fields = _convert(converter, recipe, options, copy)
            if stamp(file.path) != before:
                raise SourceError(f"{file} changed while it was being read. Run this again.")
            copy.count = pyarrow.parquet.read_metadata(copy.path).num_rows
        except BaseException as error:
            copy.remove()
            if reason := lack_of_room(error):
                raise no_room(copy.path.parent.parent, reason) from None
            if isinstance(error, READ_ERRORS):
                raise unreadable(file, error) from None
            raise
        _COPIES[key] = copy
        return copy


def _convert(session: Session, recipe: Recipe, options: ReadOptions, copy: Copy) -> Sequence[Field]:
    file, codebook, target = recipe.file, recipe.codebook, copy.path
    if recipe.kind == TEXT:
        return convert_text(session, file, codebook, options, target, copy.cautions)
    if recipe.kind == FIXED:
        assert codebook is not None
        return convert_fixed(session, file, codebook, options, target, copy.cautions)
    if recipe.kind == EXCEL:
        return convert_workbook(session, file, options, target, copy.cautions)
    if recipe.kind == PARQUET:  # in an archive
        with file.open() as packed, target.open("wb") as unpacked:
            shutil.copyfileobj(packed, unpacked)
        return unpacked_fields(session, target)
    return convert_statistical(session, file, recipe.kind, options, recipe.catalog, target)
