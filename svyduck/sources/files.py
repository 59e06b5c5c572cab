"""Files as a source."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from svyduck.engines.session import Session
from svyduck.errors import SourceError
from svyduck.sources.base import Binding, Source
from svyduck.sources.formats.conversion import Copy, copy_of, stamp
from svyduck.sources.formats.identify import PARQUET, SPSS, STATA, TEXT, identify
from svyduck.sources.formats.options import Missing, ReadOptions, as_missing
from svyduck.sources.formats.parquet import parquet_parts
from svyduck.sources.formats.parts import Part, stack
from svyduck.sources.inputs import Inputs, Location
from svyduck.sources.paths import find_files

_APPLIES_TO = {"encoding": [TEXT], "delimiter": [TEXT], "decimal": [TEXT], "labels": [STATA, SPSS]}


@dataclass(frozen=True)
class Files(Source):
    """Paths, globs and folders, with the options for reading them."""

    patterns: tuple[str, ...]
    folder: str
    """The working directory when the design was made, so that a later change does not matter."""
    options: ReadOptions
    _copies: list[Copy] = field(default_factory=list, compare=False)

    def __str__(self) -> str:
        return ", ".join(self.patterns)

    def __reduce__(self) -> tuple[object, ...]:
        return Files, (self.patterns, self.folder, self.options)

    def files(self) -> list[Path]:
        return find_files(self.patterns, self.folder)

    def bind(self, session: Session) -> Binding:
        files = self.files()
        before, kinds = [stamp(file) for file in files], {file: identify(file) for file in files}
        for option in self.options.given() & _APPLIES_TO.keys():
            if not set(kinds.values()) & set(_APPLIES_TO[option]):
                raise SourceError(
                    f"{option}= is for {' and '.join(_APPLIES_TO[option])} files, but "
                    f"{files[0]} is {kinds[files[0]]}. Leave it out."
                )
        native = [file for file in files if kinds[file] == PARQUET]
        parts = parquet_parts(session, native) if native else []
        copies = {f: copy_of(f, k, self.options, session) for f, k in kinds.items() if k != PARQUET}
        self._copies[:] = copies.values()
        for file, copy in copies.items():
            for caution in copy.cautions:
                warnings.warn(caution, stacklevel=1)
            rows = session.parquet([str(copy.path)], partitions=False)
            parts.append(Part(str(file), rows, copy.fields, copy.count))

        def verify() -> None:
            for file, old in zip(files, before, strict=True):
                if stamp(file) != old:
                    raise SourceError(f"{file} changed while it was being read. Run this again.")

        sql, traits = stack(parts, self.options)
        if not (parts[1:] or copies or self.options.missing):
            sql = parts[0].rows
        inputs, count = Inputs(tuple(map(str, files))), sum(part.count for part in parts)
        return Binding(sql, lambda: list(traits), verify, lambda: inputs, traits, count)


def is_location(given: object) -> bool:
    paths = given if isinstance(given, list | tuple) else [given]
    return bool(paths) and all(isinstance(path, str | os.PathLike) for path in paths)


def read(
    path: Location | Sequence[Location],
    *,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    missing: Missing | None = None,
    labels: bool = False,
) -> Source:
    """A file, glob, folder or list of them, with options for reading. Nothing is read yet.

    Args:
        encoding, delimiter, decimal: for text files, where they cannot be worked out.
        missing: codes that stand for no value, or a dict of them by column.
        labels: give a Stata or SPSS file's value labels as categories, in the order of their codes.

    >>> import svyduck as sd
    >>> source = sd.read("survey.parquet", missing={"visits": [0]})
    >>> sd.Design(source, weight="weight").mean("visits").table["n"][0]
    10185
    """
    if not is_location(path):
        raise SourceError(f"sd.read takes a path or a list of paths, not {path!r}.")
    paths = [path] if isinstance(path, str | os.PathLike) else path
    options = ReadOptions(encoding, delimiter, decimal, as_missing(missing), labels)
    return Files(tuple(os.path.expanduser(one) for one in paths), os.getcwd(), options)
