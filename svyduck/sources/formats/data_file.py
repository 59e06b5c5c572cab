"""A file's bytes, whether it lies on disk, is gzipped, or is a member of a ZIP archive."""

import gzip
import io
import lzma
import shutil
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import IO, Any

from svyduck.errors import SourceError

READ_ERRORS = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)
# Survey data shrink some tenfold. Past both of these, a file is built to exhaust a disk.
MOST_EXPANSION, ALWAYS_ALLOWED = 200, 100_000_000
_GZIP = b"\x1f\x8b"


@dataclass(frozen=True)
class DataFile:
    """A file on disk, or the `member` of the archive at `path`."""

    path: Path
    member: str | None = None

    def __str__(self) -> str:
        return str(self.path) if self.member is None else f"{self.member} in {self.path}"

    @property
    def name(self) -> str:
        return self.path.name if self.member is None else PurePosixPath(self.member).name

    @property
    def location(self) -> Path:
        """As if an archive were a folder."""
        return self.path / (self.member or "").lstrip("/")

    @property
    def suffix(self) -> str:
        """In lower case, and without any .gz."""
        return PurePosixPath(self.name.lower().removesuffix(".gz")).suffix

    def is_gzipped(self) -> bool:
        with self._as_stored() as stored:
            return stored.read(2) == _GZIP

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        """Unpacked as it is read."""
        gzipped = self.is_gzipped()
        with self._as_stored() as stored:
            if gzipped:
                yield io.BufferedReader(_Gunzipped(stored, self.path))
            else:
                yield stored

    @contextmanager
    def on_disk(self, spare: Path) -> Iterator[Path]:
        """For a reader that needs a path. A member is unpacked to `spare` meanwhile."""
        if self.member is None:
            yield self.path
            return
        spare = spare.with_suffix(self.suffix)
        try:
            with self.open() as packed, spare.open("wb") as unpacked:
                shutil.copyfileobj(packed, unpacked)
            yield spare
        finally:
            spare.unlink(missing_ok=True)

    @contextmanager
    def _as_stored(self) -> Iterator[IO[bytes]]:
        with ExitStack() as opened:
            if self.member is None:
                yield opened.enter_context(self.path.open("rb"))
                return
            archive = opened.enter_context(zipfile.ZipFile(self.path))
            try:
                member = opened.enter_context(archive.open(self.member))
            except RuntimeError as error:  # a password, or a method such as Deflate64
                raise SourceError(
                    f"{self} cannot be unpacked ({error}). Unpack it first."
                ) from None
            yield member


class _Gunzipped(io.RawIOBase):
    """A gzip file does not say how large it will be, so its bytes are counted as they come."""

    def __init__(self, stored: IO[bytes], path: Path) -> None:
        self._unpacked, self._path, self._size = gzip.GzipFile(fileobj=stored), path, 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        count = self._unpacked.readinto(buffer)
        self._size += count
        if self._size > ALWAYS_ALLOWED:
            check_expansion(self._path, self._size)
        return count


def check_expansion(path: Path, unpacked: int) -> None:
    if unpacked > max(ALWAYS_ALLOWED, MOST_EXPANSION * path.stat().st_size):
        raise SourceError(
            f"{path} expands past the limit, which is {MOST_EXPANSION} times its size or "
            f"{ALWAYS_ALLOWED // 10**6} MB, whichever is more. If you trust it, unpack it first."
        )


def unreadable(file: DataFile | Path, error: BaseException) -> SourceError:
    if reason := getattr(error, "strerror", None):
        return SourceError(f"{file} cannot be read: {reason}.")
    reason = str(error).strip().split("\n")[0].rstrip(".")
    return SourceError(f"{file} is cut short or damaged ({reason}). Fetch or save it again.")
