"""Finds the files that paths, globs and folders name."""

import glob
import os
import re
from collections.abc import Sequence
from pathlib import Path

from svyduck.errors import SourceError, listing, suggestion
from svyduck.sources.formats.data_file import unreadable
from svyduck.sources.formats.identify import PARQUET, by_name
from svyduck.sources.table_logs import current_files

# As Hive, Spark and Trino name the parts of a table.
_PART = re.compile(r"part-(r-|m-)?\d{5}.*|\d{6}_\d+.*")


def find_files(patterns: Sequence[str], folder: str) -> list[Path]:
    files, seen = [file for pattern in patterns for file in _expand(pattern, folder)], set[str]()
    for file in map(os.path.realpath, files):
        if file in seen:
            raise SourceError(f"{file} is named twice, which would double its rows. Name it once.")
        seen.add(file)
    for file in seen:
        if file.lower().endswith(".gz") and file[:-3] in seen:
            raise SourceError(
                f"{file[:-3]} is there both plain and gzipped, which would double its rows. "
                "Remove one, or name the ones to read with a glob, such as '*.gz'."
            )
    return files


def _expand(pattern: str, folder: str) -> list[Path]:
    if "://" in pattern:
        raise SourceError(
            f"{pattern} is not a local path. Read it on your own DuckDB connection, "
            "and pass the relation as the source."
        )
    path = Path(folder, pattern)
    if pattern and path.exists():
        files = current_files(_data_in(path), path) if path.is_dir() else [path]
    else:
        names = sorted(glob.glob(pattern, root_dir=folder, recursive=True))
        matches = [Path(folder, name) for name in names if not _is_aside(Path(name), pattern)]
        if not matches:
            raise SourceError(f"No file matches {pattern!r}. {_nearby(path)}")
        files = [file for m in matches for file in (_data_in(m) if m.is_dir() else [m])]
        files = current_files(list(dict.fromkeys(files)), None)
    if not files:
        raise SourceError(f"There is no data file in the folder {pattern!r}.")
    return files


def _is_staging(folder: str) -> bool:
    """Such a folder holds partial copies, unless it is a partition such as _name=value."""
    return folder[0] in "._" and "=" not in folder


def _is_aside(match: Path, pattern: str) -> bool:
    """Whether a wildcard has led to a marker, or into a staging folder."""
    named = Path(pattern).parts
    return _is_marker(match) or any(
        _is_staging(folder) and folder not in named for folder in match.parent.parts
    )


def _is_marker(path: Path) -> bool:
    """Writers leave such files as _SUCCESS beside their data."""
    return path.name.startswith("_") and by_name(path) is None


def _data_in(top: Path) -> list[Path]:
    """The Parquet files if there are any, since a CSV beside them is a copy or a code book."""

    def fail(error: OSError) -> None:
        raise SourceError(f"The folder {error.filename} cannot be read: {error.strerror}.")

    files: list[Path] = []
    for folder, folders, names in os.walk(top, onerror=fail, followlinks=True):
        folders[:] = [name for name in folders if not _is_staging(name)]
        paths = [Path(folder, name) for name in names if not name.startswith(".")]
        files += [path for path in paths if not _is_marker(path)]
    native = {file for file in files if _is_parquet(file)}
    for file in files:
        is_unknown = file not in native and by_name(file) is None and file.suffix != ".crc"
        if is_unknown and _PART.fullmatch(file.name) and file.stat().st_size:
            raise SourceError(
                f"{file} is named as a part of a table, but its format is not known, and leaving "
                "it out would lose rows. Give it an extension such as .csv, or move it away."
            )
    if native:
        return sorted(native)
    others = [file for file in files if by_name(file) and not _is_read_me(file)]
    if len(kinds := {str(by_name(file)) for file in others}) > 1:
        raise SourceError(
            f"The folder {top} has files of several formats ({listing(sorted(kinds))}), which may "
            "be copies. Name the ones to read with a glob, such as '*.csv'."
        )
    return sorted(others)


def _is_read_me(path: Path) -> bool:
    return path.suffix.lower() == ".txt" and not _PART.match(path.name)


def _is_parquet(path: Path) -> bool:
    """Hive and Trino write their parts with no suffix, and Spark with one such as .c000."""
    may_be_a_part = not path.suffix or path.suffix[-1].isdigit() or _PART.match(path.name)
    if by_name(path) or not may_be_a_part:
        return by_name(path) == PARQUET
    try:
        with path.open("rb") as file:
            return file.read(4) == b"PAR1"
    except OSError as error:
        raise unreadable(path, error) from None


def _nearby(path: Path) -> str:
    beside = [name for name in glob.glob("*", root_dir=path.parent) if by_name(Path(name))]
    return suggestion(path.name, sorted(beside)) if beside else f"Check the path {path}."
