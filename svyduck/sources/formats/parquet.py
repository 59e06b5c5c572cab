"""Parquet files, grouped by their columns."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import BinaryIO

import polars as pl
import pyarrow.parquet

from svyduck.engines.session import Session
from svyduck.errors import SourceError
from svyduck.expressions.quoting import identifier
from svyduck.expressions.scope import Traits
from svyduck.sources import orders
from svyduck.sources.formats.data_file import unreadable
from svyduck.sources.formats.fields import Field, Part
from svyduck.sources.formats.partitions import Partitions, named_folders
from svyduck.sources.inputs import stamp

# To open a file takes about as long as to read so much of a footer.
_BYTES_PER_OPENING = 10_000
_ROWS_PER_BYTE = 10
# The engine holds those that it plans by, at several times their size.
_MOST_HELD_BYTES = 8_000_000
# With fewer rows, a look at each column's encoding would add to the time of reading one.
_FEWEST_ROWS_INSPECTED = 100_000

_Columns = tuple[tuple[str, str], ...]
"""Their names and types."""


@dataclass(frozen=True)
class _Footer:
    """What a file says of itself."""

    path: Path
    columns: _Columns
    count: int
    orders: orders.Orders
    enums: frozenset[str]
    """Columns whose order is only in the footer, which another writer may have left as it was."""
    size: int
    """In bytes."""
    without_dictionary: frozenset[str]
    """Columns that have none, going by the first large file that has the same columns."""


def parquet_parts(session: Session, files: Sequence[Path], partitions: Partitions) -> list[Part]:
    groups: dict[object, list[_Footer]] = {}
    inspected: dict[_Columns, frozenset[str]] = {}
    for file in files:
        footer = _footer(file, inspected)
        folders = tuple(name for name, _ in named_folders(footer.path))
        usable = partitions.values(footer.path, [name for name, _ in footer.columns])
        # The engine reads partitions far faster, but lets one replace a column of the file.
        by_hand = None if len(usable) == len(folders) else tuple(usable.items())
        groups.setdefault((footer.columns, folders, by_hand), []).append(footer)
    return [_part(session, footers, partitions) for footers in groups.values()]


def unpacked_fields(session: Session, file: Path) -> list[Field]:
    """Of a file in a temporary folder, whose path says nothing about it."""
    footer = _footer(file, {})
    return _fields(session, session.parquet([str(file)], partitions=False), [footer])


def _part(session: Session, footers: list[_Footer], partitions: Partitions) -> Part:
    first, names = footers[0], [name for name, _ in footers[0].columns]
    usable = partitions.values(first.path, names)
    by_engine = len(usable) == len(named_folders(first.path))
    count = sum(footer.count for footer in footers)
    opening_bytes = sum(footer.size + _BYTES_PER_OPENING for footer in footers)
    opens_quickly = opening_bytes * _ROWS_PER_BYTE <= count
    # A condition on a partition lets the engine leave most files unopened, which saves more.
    footers_first = opens_quickly and opening_bytes <= _MOST_HELD_BYTES and not usable
    paths = [str(footer.path) for footer in footers]
    rows = session.parquet(paths, partitions=by_engine, footers_first=footers_first)
    fields = _fields(session, rows, footers)
    if not by_engine:
        fields += partitions.fields(usable)
    is_as_stored = by_engine and not any(field.order for field in fields)
    return Part(
        str(first.path), rows, fields, count, is_as_stored=is_as_stored, opens_quickly=opens_quickly
    )


def _fields(session: Session, rows: str, footers: list[_Footer]) -> list[Field]:
    names, types = [name for name, _ in footers[0].columns], session.types(f"SELECT * FROM {rows}")
    fields, largest = [], max(footers, key=lambda footer: footer.count)
    # The engine renames a column that differs from another only by case, and adds partitions.
    for name, engine_name in zip([*names, *list(types)[len(names) :]], types, strict=True):
        traits = Traits(has_dictionary=name not in largest.without_dictionary)
        field = Field(name, identifier(engine_name), types[engine_name], traits)
        if all(name in footer.orders for footer in footers):
            order = orders.merged([footer.orders[name] for footer in footers])
            if orders.enum_type(order):
                is_complete = not any(name in footer.enums for footer in footers)
                field = replace(field, order=tuple(order), is_order_complete=is_complete)
        fields.append(field)
    return fields


def _footer(file: Path, inspected: dict[_Columns, frozenset[str]]) -> _Footer:
    """`inspected` has the `without_dictionary` of earlier files, and may gain this one's."""
    try:
        with file.open("rb") as opened:
            parquet = pyarrow.parquet.ParquetFile(opened)
            schema, metadata = parquet.schema_arrow, parquet.metadata
            columns = tuple((field.name, str(field.type)) for field in schema)
            if metadata.num_rows >= _FEWEST_ROWS_INSPECTED and columns not in inspected:
                inspected[columns] = _without_dictionary(opened, metadata)
        if len(set(schema.names)) < len(schema.names):
            raise SourceError(f"{file} has two columns of the same name. Rename one.")
        enums = frozenset(field.name for field in schema if _is_enum(field))
        is_ordered = enums or orders.ordered_columns(schema)
        declared = _declared_orders(file, stamp(file)) if is_ordered else {}
    except (OSError, pyarrow.ArrowException) as error:
        raise unreadable(file, error) from None
    count, size = metadata.num_rows, metadata.serialized_size
    return _Footer(file, columns, count, declared, enums, size, inspected.get(columns, frozenset()))


def _without_dictionary(opened: BinaryIO, metadata: pyarrow.parquet.FileMetaData) -> frozenset[str]:
    # Arrow ends the whole process if it is asked about an encrypted column.
    if _may_be_encrypted(opened, metadata):
        return frozenset()
    chunks = map(metadata.row_group(0).column, range(metadata.num_columns))
    return frozenset(
        chunk.path_in_schema for chunk in chunks if "DICTIONARY" not in "".join(chunk.encodings)
    )


def _may_be_encrypted(opened: BinaryIO, metadata: pyarrow.parquet.FileMetaData) -> bool:
    """The footer of such a file is followed by a signature, which its stated length includes."""
    opened.seek(-8, os.SEEK_END)
    return int.from_bytes(opened.read(4), "little") != int(metadata.serialized_size)


def _is_enum(field: pyarrow.Field) -> bool:
    return any(key.startswith(b"_PL_ENUM") for key in field.metadata or ())


@lru_cache(maxsize=1024)
def _declared_orders(file: Path, version: object) -> orders.Orders:
    """Polars keeps an order in the footer. Arrow keeps it in the pages, which must be read."""
    with file.open("rb") as opened:
        parquet = pyarrow.parquet.ParquetFile(opened)
        declared = {}
        if any(map(_is_enum, parquet.schema_arrow)):
            with file.open("rb") as again:
                declared = orders.of_polars(pl.Schema(pl.read_parquet_schema(again)))
        names = [n for n in orders.ordered_columns(parquet.schema_arrow) if n not in declared]
        return declared | orders.of_batches(names, parquet.iter_batches(columns=names))
