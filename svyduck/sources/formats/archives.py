"""Chooses the members of a ZIP archive that hold the data."""

import fnmatch
import itertools
import zipfile
from pathlib import Path, PurePosixPath

from svyduck.errors import SourceError, listing
from svyduck.sources.formats.data_file import READ_ERRORS, DataFile, check_expansion, unreadable
from svyduck.sources.formats.identify import SUFFIXES

_DOCUMENTS = (".pdf", ".doc", ".docx", ".htm", ".html", ".xml", ".sas", ".do", ".sps", ".md")


def member_names(path: Path) -> list[str]:
    """Without those that an operating system has added. Nothing is unpacked."""
    try:
        with zipfile.ZipFile(path) as archive:
            members = archive.infolist()
    except READ_ERRORS as error:
        raise unreadable(path, error) from None
    check_expansion(path, sum(member.file_size for member in members))
    names = sorted(member.filename for member in members if not member.is_dir())
    if repeated := [name for name, after in itertools.pairwise(names) if name == after]:
        raise SourceError(f"{path} has two members named {repeated[0]!r}. Unpack the right one.")
    return [name for name in names if not _is_hidden(name)]


def data_members(path: Path, pattern: str | None, has_layout: bool) -> list[DataFile]:
    members = [DataFile(path, name) for name in member_names(path)]
    if pattern is not None:
        chosen = [member for member in members if _matches(member, pattern)]
    else:
        chosen = [m for m in members if m.suffix in SUFFIXES and m.suffix != ".txt"]
        # Beside other data, a .txt is a read-me.
        others = [
            m for m in members if m.suffix not in _DOCUMENTS and "readme" not in m.name.lower()
        ]
        chosen = chosen or [m for m in others if has_layout or m.suffix == ".txt"]
    holds = f"It holds {listing(member.member for member in members) or 'nothing'}."
    if not chosen:
        wanted = "that is a data file" if pattern is None else f"that matches {pattern!r}"
        raise SourceError(f"{path} has no member {wanted}. {holds}")
    kinds = {member.suffix for member in chosen}
    if pattern is None and (len(kinds) > 1 or (has_layout and len(chosen) > 1)):
        raise SourceError(
            f"{path} has several files, which may be copies or differ in kind. {holds} "
            "Choose with member= in sd.read, as in member='*.csv'."
        )
    return chosen


def _is_hidden(name: str) -> bool:
    parts = PurePosixPath(name).parts
    return any(part.startswith((".", "__MACOSX")) and part != ".." for part in parts)


def _matches(member: DataFile, pattern: str) -> bool:
    names = (name.casefold() for name in (member.member or "", member.name))
    wanted = pattern.casefold()
    return any(name == wanted or fnmatch.fnmatchcase(name, wanted) for name in names)
