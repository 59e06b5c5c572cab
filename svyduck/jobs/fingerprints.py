"""A digest of all that an analysis depends on, so that one which is unchanged can be skipped."""

import hashlib
import os
import re
import sys
import time
from collections.abc import Iterator
from functools import cache
from importlib import metadata
from pathlib import Path

import svyduck
from svyduck.engines.templates import FOLDER
from svyduck.errors import SourceError
from svyduck.jobs.calls import Call, Reference, parts_of
from svyduck.jobs.files import files_of
from svyduck.jobs.job import Analysis, Job
from svyduck.jobs.syntax import JobError
from svyduck.sources.database import is_stored_table
from svyduck.sources.steady import is_steady_query, is_steady_text


def fingerprint(job: Job, analysis: Analysis) -> str | None:
    """None if the result can change in ways that cannot be seen from here."""
    pieces: list[object] = [_software(), time.tzname, repr(analysis), job.output]
    pieces += ["workbook" in job.output.for_readers, job.labels]
    is_known = True
    for part in parts_of([analysis.start, analysis.calls]):
        if isinstance(part, Reference):
            pieces.append(earlier := fingerprint(job, job.analyses[part.name]))
            is_known = is_known and earlier is not None
            continue
        for file in filter(Path.exists, _files(part)):
            # The time of the last change of status cannot be set back, as that of modification can.
            status = file.stat()
            pieces.append((str(file), status.st_size, status.st_mtime_ns, status.st_ctime_ns))
        is_known = is_known and _is_steady(part)
    return hashlib.sha256(repr(pieces).encode()).hexdigest() if is_known else None


@cache
def _software() -> tuple[str, ...]:
    """An install from git can mend a result and keep the version's number, so the code counts."""
    files = sorted([*Path(svyduck.__file__).parent.rglob("*.py"), *FOLDER.glob("*.sql")])
    code = hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()
    return code, sys.version, *map(metadata.version, _dependencies())


def _dependencies() -> list[str]:
    try:
        required = metadata.requires("svyduck") or []
    except metadata.PackageNotFoundError:  # it is run from a checkout
        required = ["duckdb", "numpy", "polars", "pyarrow", "scipy", "sqlglot"]
    return [re.split(r"[^\w.-]", line)[0] for line in required if ";" not in line]


def _files(call: Call) -> list[Path]:
    if call.name == "duckdb":
        database = Path(os.path.realpath(os.path.expanduser(call.arguments["database"])))
        return [database, database.with_name(f"{database.name}.wal")]
    try:
        return files_of(call).files() if call.name == "read" else []
    except SourceError as error:
        raise JobError(call.line, str(error)) from None


def _is_steady(call: Call) -> bool:
    if call.name == "duckdb":
        return is_stored_table(**call.arguments)
    if call.name == "query":
        return is_steady_query(call.arguments["sql"], call.arguments.keys() - {"sql"})
    if call.name in ("read", "spark"):
        return call.name == "read" and files_of(call).is_stored()
    return all(map(is_steady_text, _texts(call.arguments)))


def _texts(value: object) -> Iterator[str]:
    """Those among a call's arguments, any of which may be SQL."""
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict):
        yield from _texts([*value, *value.values()])
    elif isinstance(value, list | tuple):
        for part in value:
            yield from _texts(part)
