"""Folders of Parquet files with a log that says which of them are still part of the table."""

import json
from pathlib import Path
from urllib.parse import unquote

from svyduck.errors import SourceError

_ADVICE = (
    "Read it with Spark, or with DuckDB's delta_scan or iceberg_scan, and give the DataFrame or "
    "relation as the source."
)


def current_files(files: list[Path], searched: Path | None) -> list[Path]:
    """Without those that a log has removed. `searched` is the folder, if these are all it holds."""
    tables = {folder: _table_above(folder) for folder in {file.parent for file in files}}
    live = {table: _live_files(table) for table in set(tables.values()) if table is not None}
    for table, listed in live.items():
        is_whole = searched is not None and table.is_relative_to(searched.resolve())
        if is_whole and (absent := listed - {file.resolve() for file in files}):
            raise SourceError(
                f"The Delta table {table} lacks its file {min(absent)}. Copy it again."
            )
    current = []
    for file in files:
        above = tables[file.parent]
        if above is None or file.resolve() in live[above]:
            current.append(file)
    return current


def _table_above(folder: Path) -> Path | None:
    for above in (folder.resolve(), *folder.resolve().parents):
        if (above / "_delta_log").is_dir():
            return above
        is_iceberg = folder.resolve().is_relative_to(above / "data") and any(
            (above / "metadata").glob("*.metadata.json*")
        )
        if is_iceberg or (above / ".hoodie").is_dir():
            kind = "an Iceberg" if is_iceberg else "a Hudi"
            raise SourceError(
                f"{above} is {kind} table, whose folder may hold files that were removed from it. "
                f"{_ADVICE}"
            )
    return None


def _live_files(table: Path) -> set[Path]:
    logs = sorted((table / "_delta_log").glob("[0-9]" * 20 + ".json"))
    if not logs or [int(log.stem) for log in logs] != list(range(len(logs))):
        raise _unread(table, "a log whose first entries have been cleaned away")
    live: dict[str, bool] = {}
    try:
        for log in logs:
            lines = log.read_text(encoding="utf-8").splitlines()
            actions = [json.loads(line) for line in lines if line.strip()]
            for action in actions:  # a file may be removed and added again in one commit
                if "remove" in action:
                    live.pop(action["remove"]["path"], None)
            for action in actions:
                if "add" in action:
                    live[action["add"]["path"]] = bool(action["add"].get("deletionVector"))
                settings = action.get("metaData", {}).get("configuration") or {}
                if settings.get("delta.columnMapping.mode", "none") != "none":
                    raise _unread(table, "columns that its log renames")
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise _unread(table, f"a log that cannot be read ({error})") from None
    if any(live.values()):
        raise _unread(table, "deleted rows that are still in its files")
    return {(table / unquote(path)).resolve() for path in live}


def _unread(table: Path, reason: str) -> SourceError:
    return SourceError(f"{table} is a Delta table with {reason}. {_ADVICE}")
