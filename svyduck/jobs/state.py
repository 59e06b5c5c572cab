"""What a run remembers, so that the next can skip an analysis that would come out the same."""

import hashlib
import json
import os
import re
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from functools import cache
from pathlib import Path
from typing import Any

import sqlglot
from sqlglot import exp

import svyduck
from svyduck.atomic import replacing
from svyduck.engines.templates import FOLDER
from svyduck.errors import SourceError
from svyduck.jobs.calls import Call, Reference, parts_of
from svyduck.jobs.document import JobError
from svyduck.jobs.job import Job
from svyduck.sources.database import is_stored_table
from svyduck.sources.paths import find_files

STATE_FORMAT = 1
_CHANGEABLE = r"(?i)\b(current_(date|time\w*)|localtime\w*|(now|today|random|uuid\w*|getenv) *\()"


@dataclass(frozen=True)
class Inputs:
    files: list[Path]
    fingerprint: str | None
    """None if the result can change in ways that cannot be seen from here."""


def inputs_of(job: Job, name: str) -> Inputs:
    analysis = job.analyses[name]
    definition = repr(analysis)
    files, known = list[Path](), not re.search(_CHANGEABLE, definition)
    pieces: list[object] = [_code_digest(), definition, job.output]
    for part in parts_of([analysis.start, analysis.calls]):
        if isinstance(part, Reference):
            earlier = inputs_of(job, part.name)
            files, known = files + earlier.files, known and earlier.fingerprint is not None
            pieces.append(earlier.fingerprint)
        else:
            files += _files(part)
            known = known and not _reads_elsewhere(part)
    for file in filter(Path.exists, files):
        # The time of the last change of status cannot be set back, as that of modification can.
        status = file.stat()
        pieces.append((str(file), status.st_size, status.st_mtime_ns, status.st_ctime_ns))
    return Inputs(files, hashlib.sha256(repr(pieces).encode()).hexdigest() if known else None)


@cache
def _code_digest() -> str:
    """An install from git can mend a result and keep the version's number."""
    files = sorted([*Path(svyduck.__file__).parent.rglob("*.py"), *FOLDER.glob("*.sql")])
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


def _files(call: Call) -> Iterator[Path]:
    if call.name == "duckdb":
        database = Path(call.arguments["database"]).expanduser().absolute()
        yield from (database, database.with_name(f"{database.name}.wal"))
    elif call.name == "read":
        given = call.arguments["path"]
        paths = given if isinstance(given, list) else [given]
        try:
            yield from find_files([os.path.expanduser(path) for path in paths], os.getcwd())
        except SourceError as error:
            raise JobError(call.line, str(error)) from None


def _reads_elsewhere(call: Call) -> bool:
    """Whether a source is on Spark, a view, or a query of a sample or an unnamed table."""
    if call.name == "duckdb":
        return not is_stored_table(**call.arguments)
    if call.name != "query":
        return call.name == "spark"
    try:
        tree = sqlglot.parse_one(call.arguments["sql"], "duckdb")
    except (sqlglot.errors.SqlglotError, RecursionError):
        return True
    own = {
        name.casefold() for name in [*call.arguments, *(c.alias for c in tree.find_all(exp.CTE))]
    }
    tables = (table for table in tree.find_all(exp.Table) if not table.find(exp.GenerateSeries))
    unread = tree.find(exp.TableSample, exp.Command) is not None
    return unread or any(table.name.casefold() not in own or table.db for table in tables)


@dataclass(frozen=True)
class Remembered:
    fingerprint: str | None
    mark: str | None
    """Of the output, so that one which was changed or removed is made again."""
    record: dict[str, Any]
    section: dict[str, Any]


def recall(folder: Path, name: str) -> Remembered | None:
    """What cannot be read is only a reason to compute again."""
    try:
        stored = json.loads((folder / f"{name}.json").read_text(encoding="utf-8"))
        return Remembered(**stored["analysis"]) if stored["format"] == STATE_FORMAT else None
    except (OSError, ValueError, KeyError, TypeError):
        return None


def remember(folder: Path, name: str, remembered: Remembered) -> None:
    write_json(folder / f"{name}.json", {"format": STATE_FORMAT, "analysis": asdict(remembered)})


def write_json(path: Path, content: object) -> None:
    with replacing(path) as partial:
        partial.write_text(json.dumps(content, indent=2) + "\n", encoding="utf-8")
