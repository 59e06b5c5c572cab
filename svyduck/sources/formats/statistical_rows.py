"""Writes the rows of a SAS, Stata or SPSS file as Parquet.

polars-readstat is several times as fast as pyreadstat, but misreads some text and dates. So it
reads the plain numbers, and pyreadstat reads the rest.
"""

import mmap
import re
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import polars as pl
import pyarrow as pa
import pyarrow.parquet

from svyduck.engines.session import rows_per_group
from svyduck.errors import SourceError
from svyduck.sources.formats.data_file import DataFile, unreadable
from svyduck.sources.formats.exact_reader import CARD, ExactReader, rows_start
from svyduck.sources.formats.identify import SAS, SPSS, STATA, XPT
from svyduck.sources.formats.options import ReadOptions


def write_rows(
    file: DataFile, path: Path, kind: str, options: ReadOptions, target: Path
) -> ExactReader:
    """Returns the reader, which knows the dictionary."""
    import pyreadstat

    with path.open("rb") as opened:
        is_unicode_stata = re.search(rb"<release>1(1[89]|2\d)<", opened.read(40))
    if options.encoding is None and (kind in (SAS, SPSS) or is_unicode_stata):
        try:
            reader = ExactReader(file, path, kind, None, undecoded=False)
            _write_columns(file, path, kind, reader, options, target)
            return reader
        except (UnicodeError, pyreadstat.ReadstatError) as error:
            # A file that was converted carelessly is not in the encoding that it declares.
            if not (isinstance(error, UnicodeError) or re.search("encod|character", str(error))):
                raise
    reader = ExactReader(file, path, kind, options.encoding, undecoded=True)
    _write_columns(file, path, kind, reader, options, target)
    return reader


def _write_columns(
    file: DataFile, path: Path, kind: str, reader: ExactReader, options: ReadOptions, target: Path
) -> None:
    """As c0, c1, ... Each reader's columns are written a batch at a time."""
    import polars_readstat

    names, fast = reader.dictionary.column_names, polars_readstat.ScanReadstat(str(path))
    decoded, _ = reader.decoded(names, "the variables' names")
    kept = [
        n for n, d in zip(names, decoded, strict=True) if options.codes(d) == () and kind != XPT
    ]
    types, plain = list(fast.schema.values()), []
    if len(types) == len(names):
        plain = [j for j, name in enumerate(names) if types[j].is_numeric() and name not in kept]
    exact = {names[j]: f"c{j}" for j in sorted({*range(len(names))} - {*plain})}

    size, numbers = rows_per_group(len(names)), target.with_name("numbers.parquet")
    if plain:
        scan = polars_readstat.scan_readstat(str(path), preserve_order=True, batch_size=size)
        chosen = scan.select(pl.nth(j).alias(f"c{j}") for j in plain)
        chosen.sink_parquet(numbers if exact else target, row_group_size=size, compression="snappy")
        count = pyarrow.parquet.read_metadata(numbers if exact else target).num_rows
        _require_whole(file, path, kind, fast.metadata, count)
    if exact:
        row_length = fast.metadata["row_length"] if kind == XPT else 1
        batches = reader.batches(list(exact), kept, row_length)
        schema = pa.schema(
            (new, reader.stored_type(old, old in kept)) for old, new in exact.items()
        )
        count = _write_beside(numbers if plain else None, batches, schema, size, target)
        _require_whole(file, path, kind, fast.metadata, count)


def _write_beside(
    numbers: Path | None, batches: Iterator[pa.Table], schema: pa.Schema, size: int, target: Path
) -> int:
    """Writes the batches, beside the columns of `numbers` if there are any, and counts the rows."""
    names = schema.names
    renamed: Iterator[pa.Table] = (batch.rename_columns(names) for batch in batches)
    with ExitStack() as opened:
        if numbers is not None:
            opened.callback(numbers.unlink)
            plain = opened.enter_context(pyarrow.parquet.ParquetFile(numbers))
            renamed = _joined(plain, renamed, schema.empty_table())
            schema = pa.schema([*plain.schema_arrow, *schema])
        writer, count = opened.enter_context(pyarrow.parquet.ParquetWriter(target, schema)), 0
        for batch in renamed:
            writer.write_table(batch, row_group_size=size)
            count += len(batch)
    return count


def _joined(plain: Any, batches: Iterator[pa.Table], waiting: pa.Table) -> Iterator[pa.Table]:
    for group in range(plain.num_row_groups):
        left = plain.read_row_group(group)
        while len(waiting) < len(left):
            if (batch := next(batches, None)) is None:
                raise EOFError("its text stops before its numbers do")
            waiting = pa.concat_tables([waiting, batch])
        right, waiting = waiting.slice(0, len(left)), waiting.slice(len(left))
        yield pa.table([*left.columns, *right.columns], [*left.column_names, *right.column_names])
    if len(waiting) or next(batches, None) is not None:
        raise EOFError("its numbers stop before its text does")


def _require_whole(
    file: DataFile, path: Path, kind: str, metadata: dict[str, Any], rows: int
) -> None:
    """The readers stop quietly at the end of some files that were cut short."""
    with path.open("rb") as opened, mmap.mmap(opened.fileno(), 0, access=mmap.ACCESS_READ) as data:
        whole = rows >= (metadata.get("row_count") or 0)
        if kind == SAS:
            pages = metadata["page_count"] * metadata["page_size"]
            whole = len(data) >= metadata["header_length"] + pages
        elif kind == STATA and data[:1] == b"<":
            whole = b"</stata_dta>" in data[-100:]
        elif kind == XPT:
            start = rows_start(path)
            if _holds(path, start, b"HEADER RECORD*******MEMB"):
                raise SourceError(f"{file} holds several data sets. Export the one that you need.")
            rest = data[len(data) - (len(data) - start) % metadata["row_length"] :]
            whole = len(data) % CARD == 0 and len(rest) < CARD and not rest.strip(b" \0")
    if not whole:
        raise unreadable(file, EOFError(f"it stops after {rows:,} rows"))


def _holds(path: Path, start: int, header: bytes) -> bool:
    with path.open("rb") as opened:
        opened.seek(start)
        return any(header in block for block in iter(lambda: opened.read(CARD << 16), b""))
