"""The files that a source reads, so that none of them is written over."""

import fnmatch
import glob
import os
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass

Location = str | os.PathLike[str]


@dataclass(frozen=True)
class Inputs:
    """Absolute paths. A pattern is a glob or a folder, and stands for all that it could match."""

    files: tuple[str, ...] = ()
    patterns: tuple[str, ...] = ()
    complete: bool = True
    """False if other files may be read, in ways that cannot be seen."""

    @classmethod
    def named(cls, names: Iterable[str]) -> "Inputs":
        """From text that may be a path or a pattern, relative to the working directory."""
        paths = [os.path.expanduser(name.removeprefix("file://")) for name in names]
        here = os.getcwd()
        return cls(
            files=tuple(os.path.join(here, path) for path in paths),
            patterns=tuple(os.path.join(glob.escape(here), path) for path in paths),
        )

    @classmethod
    def of_all(cls, parts: Iterable["Inputs"]) -> "Inputs":
        parts = list(parts)
        return cls(
            files=tuple(file for part in parts for file in part.files),
            patterns=tuple(pattern for part in parts for pattern in part.patterns),
            complete=all(part.complete for part in parts),
        )

    def includes(self, path: Location) -> bool:
        if any(same_file(file, path) for file in self.files):
            return True
        return any(_matches(pattern, path) for pattern in self.patterns)


UNKNOWN = Inputs(complete=False)


def same_file(first: Location, second: Location) -> bool:
    """By any link or spelling. Letter case does not count, since on many disks it does not."""
    if _folded(first) == _folded(second):
        return True
    try:
        return os.path.samefile(os.path.expanduser(first), os.path.expanduser(second))
    except (OSError, ValueError):
        return False


def _matches(pattern: str, path: Location) -> bool:
    if "\0" in pattern:
        return False
    wanted = _folded(pattern).replace(f"**{os.sep}", "*")
    if fnmatch.fnmatchcase(_folded(path), wanted) and (
        "**" in pattern or wanted.count(os.sep) == _folded(path).count(os.sep)
    ):
        return True
    for match in glob.iglob(pattern, recursive=True):
        is_inside = _folded(path).startswith(_folded(match) + os.sep)
        if is_inside or same_file(match, path):
            return True
    return False


def _folded(path: Location) -> str:
    real = os.path.realpath(os.path.expanduser(os.fspath(path).replace("\0", "")))
    return unicodedata.normalize("NFC", real).casefold()


def stamp(file: Location) -> tuple[int, ...] | None:
    """It differs if the file has changed."""
    try:
        status = os.stat(file)
    except OSError:
        return None
    # The time of the last change of status cannot be set back, as that of modification can.
    return status.st_size, status.st_mtime_ns, status.st_ctime_ns, status.st_ino
