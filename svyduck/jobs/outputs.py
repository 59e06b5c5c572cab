"""Where results go. Each is replaced in one step, and has a mark by which it is known again."""

import hashlib
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import duckdb
import polars as pl

from svyduck.atomic import replacing
from svyduck.errors import SvyduckError, lack_of_room, suggestion
from svyduck.expressions.quoting import identifier, string
from svyduck.jobs.document import Node
from svyduck.jobs.syntax import JobError
from svyduck.results.sheets.saving import kind_of, write_frame

_FORMATS = ("parquet", "csv", "duckdb")
_OURS = "svyduck result "
_FOR_READERS = {"workbook": ".xlsx", "document": ".docx"}


@dataclass(frozen=True)
class Output:
    """A folder with a file for each analysis."""

    folder: Path
    format: str
    for_readers: dict[str, Path] = field(default_factory=dict, repr=False, kw_only=True)
    """Any workbook and document."""

    def location(self, name: str) -> Path:
        return self.folder / f"{name}.{self.format}"

    def write(self, name: str, table: pl.DataFrame) -> None:
        if self.format == "csv":
            write_frame(self.location(name), table)
            return
        with replacing(self.location(name)) as partial:
            table.write_parquet(partial)

    def mark(self, name: str) -> str | None:
        return file_mark(self.location(name))

    @property
    def own_files(self) -> list[Path]:
        """Those that every run writes."""
        return [
            self.folder / "report.html",
            self.folder / "run_results.json",
            *self.for_readers.values(),
        ]

    def in_other_formats(self, name: str) -> list[Path]:
        """Files that would hold this result, had the job another format."""
        return [
            self.folder / f"{name}.{kind}" for kind in ("parquet", "csv") if kind != self.format
        ]


@dataclass(frozen=True)
class DatabaseOutput(Output):
    """A DuckDB file with a table for each analysis."""

    database: Path

    def location(self, name: str) -> Path:
        return self.database

    def write(self, name: str, table: pl.DataFrame) -> None:
        with self._connection(read_only=False) as connection:
            connection.begin()
            if (comment := _comment(connection, name)) is not None and not comment.startswith(
                _OURS
            ):
                raise SvyduckError(
                    f"{self.database} has a table {name!r} that svyduck did not make. "
                    "Rename the analysis, or drop the table."
                )
            connection.register("svyduck_result", table.to_arrow())
            connection.execute(f"CREATE OR REPLACE TABLE {identifier(name)} AS FROM svyduck_result")
            mark = string(_OURS + secrets.token_hex(8))
            connection.execute(f"COMMENT ON TABLE {identifier(name)} IS {mark}").commit()

    def mark(self, name: str) -> str | None:
        if not self.database.exists():
            return None
        with self._connection(read_only=True) as connection:
            return _comment(connection, name)

    @contextmanager
    def _connection(self, read_only: bool) -> Iterator[duckdb.DuckDBPyConnection]:
        try:
            with duckdb.connect(self.database, read_only=read_only) as connection:
                yield connection
        except duckdb.Error as error:
            advice = " The disk is full, or a quota is reached." if lack_of_room(error) else ""
            raise SvyduckError(f"{self.database} cannot be used: {error}{advice}") from None


def _comment(connection: duckdb.DuckDBPyConnection, name: str) -> str | None:
    comments = connection.execute(
        "SELECT coalesce(comment, '') FROM duckdb_tables() "
        "WHERE lower(table_name) = lower(?) AND schema_name = current_schema()",
        [name],
    ).fetchall()
    return str(comments[0][0]) if comments else None


def file_mark(path: Path) -> str | None:
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError:
        return None


def read_output(node: Node | None) -> Output:
    given: dict[str, Node] = {}
    if node and isinstance(node.value, dict):
        given = node.mapping("output", ("path", "format", "database", *_FOR_READERS))
    elif node:
        given = {"database" if str(node.value).endswith(".duckdb") else "path": node}
    for key, entry in given.items():
        if not isinstance(entry.value, str | int):
            raise JobError(entry.line, f"the output's {key} must be text, not {entry.plain()!r}.")
    options = {key: str(entry.value) for key, entry in given.items()}
    folder = Path(options.get("path", "results")).expanduser()
    kind = options.get("format", "duckdb" if "database" in options else "parquet")
    if kind not in _FORMATS:
        raise JobError(
            given["format"].line, f"there is no format {kind!r}. {suggestion(kind, _FORMATS)}"
        )
    for_readers = {
        key: _file_for_readers(key, given[key], folder) for key in _FOR_READERS if key in given
    }
    if kind == "duckdb":
        database = Path(options.get("database", folder / "results.duckdb")).expanduser()
        return DatabaseOutput(folder, kind, database, for_readers=for_readers)
    if "database" in options:
        raise JobError(given["database"].line, "database goes with format: duckdb.")
    return Output(folder, kind, for_readers=for_readers)


def _file_for_readers(key: str, node: Node, folder: Path) -> Path:
    path, ending = folder / Path(str(node.value)).expanduser(), _FOR_READERS[key]
    if path.suffix.lower() != ending:
        raise JobError(node.line, f"the {key} is a file's name, such as results{ending}.")
    try:
        kind_of(path)
    except SvyduckError as error:
        raise JobError(node.line, str(error)) from None
    return path
