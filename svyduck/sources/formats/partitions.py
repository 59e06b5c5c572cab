"""The columns that Hive's folders, named as in year=2020, give to the files within them."""

import re
from collections.abc import Collection, Iterable, Mapping
from datetime import date
from pathlib import Path
from urllib.parse import unquote

from svyduck.expressions.quoting import string
from svyduck.expressions.scope import TEXT_TYPE, Kind, SqlType, Traits
from svyduck.sources.formats.fields import Field

_ABSENT = ("__HIVE_DEFAULT_PARTITION__", "NULL", "")


def named_folders(path: Path) -> list[tuple[str, str]]:
    pairs = (folder.split("=") for folder in path.parent.parts if folder.count("=") == 1)
    return [(unquote(name), unquote(value)) for name, value in pairs if name]


class Partitions:
    """Those of some files. A partition has the type that suits its values in all of them."""

    def __init__(self, paths: Iterable[Path]) -> None:
        values: dict[str, set[str]] = {}
        for name, value in (pair for path in paths for pair in named_folders(path)):
            values.setdefault(name, set()).add(value)
        self._types = {name: _type_of(texts - {*_ABSENT}) for name, texts in values.items()}

    def values(self, path: Path, columns: Collection[str]) -> Mapping[str, str]:
        """A folder never replaces one of the file's own columns, and the nearest one counts."""
        taken = {name.casefold() for name in columns}
        return {name: value for name, value in named_folders(path) if name.casefold() not in taken}

    def fields(self, values: Mapping[str, str]) -> list[Field]:
        fields = []
        for name, value in values.items():
            sql_type, traits = self._types[name]
            constant = "NULL" if value in _ABSENT else string(value)
            fields.append(Field(name, f"CAST({constant} AS {sql_type.sql})", sql_type, traits))
        return fields


def _type_of(texts: set[str]) -> tuple[SqlType, Traits]:
    if all(re.fullmatch(r"0|-?[1-9]\d{0,17}", text) for text in texts):
        return SqlType("BIGINT", Kind.INTEGER), Traits()
    if all(re.fullmatch(r"\d{1,18}", text) for text in texts):
        return TEXT_TYPE, Traits(numerals="BIGINT")
    if all(map(_is_date, texts)):
        return SqlType("DATE", Kind.TIME), Traits()
    if all(re.fullmatch(r"-?\d+(\.\d+)?", text) for text in texts):
        return TEXT_TYPE, Traits(numerals="DOUBLE")
    return TEXT_TYPE, Traits()


def _is_date(text: str) -> bool:
    try:
        return date.fromisoformat(text).isoformat() == text
    except ValueError:
        return False
