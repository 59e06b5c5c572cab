"""Reads a SAS, Stata or SPSS file's dictionary, and some of its columns, with pyreadstat.

It is slow, but gives dates as the numbers that they are, and can hand over text undecoded.
"""

import io
import itertools
import mmap
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import pyarrow as pa

from svyduck.expressions.scope import Traits
from svyduck.sources.formats.data_file import DataFile
from svyduck.sources.formats.decoding import TextDecoder
from svyduck.sources.formats.identify import SAS, SPSS, STATA, XPT

CARD = 80
_READERS = {SAS: "read_sas7bdat", SPSS: "read_sav", STATA: "read_dta", XPT: "read_xport"}
# Every byte is a letter in it, so the bytes can be had again.
_UNDECODED = "ISO-8859-1"
# Reaching a later chunk may mean passing the earlier rows again, so chunks are large.
_VALUES_AT_ONCE, _BYTES_AT_ONCE = 2_000_000, 64_000_000


class ExactReader:
    """One file. Unless `undecoded`, its text is decoded as the file itself declares."""

    def __init__(
        self, file: DataFile, path: Path, kind: str, encoding: str | None, undecoded: bool
    ) -> None:
        self._file, self._path, self._kind = file, path, kind
        self._encoding, self._undecoded = encoding, undecoded
        self.dictionary = self._read(str(path), metadataonly=True)[1]
        self._decoders: dict[str, TextDecoder] = {}

    def is_text(self, name: str) -> bool:
        return bool(self.dictionary.readstat_variable_types[name] == "string")

    def traits(self, name: str) -> Traits:
        """What decoding the column has shown."""
        return self._decoders[name].traits if name in self._decoders else Traits()

    def decoded(self, texts: Sequence[str], what: str) -> tuple[list[str], Traits]:
        """For names and labels."""
        if not self._undecoded:
            return list(texts), Traits()
        decoder = TextDecoder(self._file, what, self._encoding)
        return [decoder(text) for text in texts], decoder.traits

    def batches(self, names: list[str], kept: list[str], row_length: int) -> Iterator[pa.Table]:
        """The named columns in order. Those in `kept` keep their codes for missing values."""
        widths = (self.dictionary.variable_storage_width.get(name) or 1000 for name in names)
        size = min(_VALUES_AT_ONCE // len(names), _BYTES_AT_ONCE // max(sum(widths), row_length))
        size, others = max(size, 1), [name for name in names if name not in kept]
        for start in itertools.count(0, size):
            values = self._chunk(others, start, size, row_length)
            values |= self._chunk(kept, start, size, row_length, user_missing=True)
            if count := len(values[names[0]]):
                yield pa.table([self._array(n, values[n], n in kept) for n in names], names=names)
            if count < size or start + size == self.dictionary.number_rows:
                return

    def stored_type(self, name: str, is_kept: bool) -> pa.DataType:
        """SAS's and Stata's special missing values are letters, so a column of them is text."""
        return (
            pa.string() if self.is_text(name) or (is_kept and self._kind != SPSS) else pa.float64()
        )

    def _chunk(
        self, names: list[str], start: int, size: int, row_length: int, **options: bool
    ) -> dict[str, list[Any]]:
        if not names:
            return {}
        if self._kind != XPT:
            rows = {"row_offset": start, "row_limit": size}
            return dict(self._read(str(self._path), usecols=names, **rows, **options)[0])
        # The library would parse all the earlier rows, so it is given a file of these alone.
        with self._path.open("rb") as opened:
            header = opened.read(rows_start(self._path))
            opened.seek(len(header) + start * row_length)
            body = opened.read(size * row_length)
        padding = b" " * (-len(body) % CARD)
        values = self._read(io.BytesIO(header + body + padding), usecols=names)[0]
        # It takes blank rows at the end for padding, which they are only at the file's end.
        is_last = len(header) + (start + size) * row_length + CARD > self._path.stat().st_size
        count = 0 if is_last else size
        return {name: [*values[name], *[None] * (count - len(values[name]))] for name in names}

    def _read(self, source: object, **options: Any) -> Any:
        import pyreadstat

        options |= {"encoding": _UNDECODED if self._undecoded else None, "output_format": "dict"}
        read = getattr(pyreadstat, _READERS[self._kind])
        return read(source, disable_datetime_conversion=True, **options)

    def _array(self, name: str, values: list[Any], is_kept: bool) -> pa.Array:
        if self.stored_type(name, is_kept) == pa.float64():
            return pa.array(values, pa.float64(), from_pandas=True)
        if not self.is_text(name):
            return pa.array([None if v is None else code_text(v) for v in values], pa.string())
        # Stata's long strings come as UTF-8, whatever is asked for.
        is_long = self._kind == STATA and not self.dictionary.variable_storage_width[name]
        if name not in self._decoders and self._undecoded and not is_long:
            self._decoders[name] = TextDecoder(self._file, name, self._encoding)
        decode = self._decoders.get(name, str)
        tidy = {text: decode(text).strip() or None for text in dict.fromkeys(values) if text}
        return pa.array([tidy.get(text) for text in values], pa.string())


def code_text(code: str | float) -> str:
    """A number without a needless .0, or a special missing value as it is written: .a"""
    return f".{code}" if isinstance(code, str) else repr(code).removesuffix(".0")


def rows_start(path: Path) -> int:
    """In a SAS transport file."""
    with path.open("rb") as opened, mmap.mmap(opened.fileno(), 0, access=mmap.ACCESS_READ) as data:
        return data.find(b"HEADER RECORD*******OBS") + CARD
