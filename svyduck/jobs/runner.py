"""Runs a job's analyses, checks and writes their results, and records what happened."""

import fnmatch
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field, replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import filelock
import polars as pl

import svyduck
from svyduck.atomic import remove_partials
from svyduck.engines.duckdb_engine import DuckDB
from svyduck.engines.scratch import remove_abandoned
from svyduck.errors import SvyduckError, suggestion
from svyduck.jobs.calls import Call, parts_of
from svyduck.jobs.evaluation import Evaluator, reading_of
from svyduck.jobs.files import JobFiles
from svyduck.jobs.fingerprints import fingerprint
from svyduck.jobs.job import Analysis, Job
from svyduck.jobs.outputs import DatabaseOutput, file_mark
from svyduck.jobs.report import write_for_readers
from svyduck.jobs.sections import figures_of, section_for
from svyduck.jobs.state import Remembered, State, write_json
from svyduck.jobs.syntax import JobError
from svyduck.results.formatted import Reportable

RESULTS_FORMAT = 1
# Each analysis adds its columns to the stored rows, and keeps its tables until the reading ends.
_MOST_TOGETHER = 40


class Busy(SvyduckError):
    """Another run is writing to the same folder."""


@dataclass
class Record:
    """An entry of run_results.json."""

    name: str
    status: str = "error"
    seconds: float = 0.0
    rows: int | None = None
    output: str | None = None
    computed_at: str | None = None
    error: str | None = None
    checks: list[dict[str, Any]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    skipped: bool = False
    """The status of one that was skipped is still `warn` if a check warned."""

    @property
    def failed(self) -> bool:
        return self.status in ("error", "fail")


def select(job: Job, patterns: Sequence[str]) -> list[Analysis]:
    patterns = [word for pattern in patterns for word in pattern.replace(",", " ").split()] or ["*"]
    for pattern in patterns:
        if not fnmatch.filter(job.analyses, pattern):
            raise JobError(
                None, f"no analysis matches {pattern!r}. {suggestion(pattern, job.analyses)}"
            )
    return [a for a in job.analyses.values() if any(fnmatch.fnmatch(a.name, p) for p in patterns)]


def run_job(
    job: Job, chosen: Sequence[Analysis], full_refresh: bool, tell: Callable[[Record], None]
) -> tuple[list[Record], list[str]]:
    """The records, and the outputs left over from an earlier form of the job.

    The working directory must be the job file's.
    """
    files, started, records = JobFiles(job), _now(), list[Record]()
    chosen = files.in_order(chosen)
    files.check_own_files()
    results_path = job.output.own_files[1]
    with _alone_in(job.output.folder) as state_folder:
        _remove_debris(job, state_folder)
        run = _Run(job, files, State(state_folder, job.path.name), chosen, full_refresh)
        left_over = run.left_over()

        def write_results(status: str) -> None:
            content = {
                "format": RESULTS_FORMAT,
                "svyduck": svyduck.__version__,
                "job": job.path.name,
                "status": status,
                "started_at": started,
                "finished_at": None if status == "running" else _now(),
                "results": [asdict(record) for record in records],
                "left_over": left_over,
            }
            write_json(results_path, content)

        # A run that is killed must not leave the last one's success in place.
        write_results("running")
        for analysis in chosen:
            records.append(run.analyse(analysis))
            write_results("running")
            tell(records[-1])
        try:
            write_for_readers(job, started, run.report(), left_over)
        except SvyduckError as error:
            write_results("fail")
            raise JobError(None, str(error)) from None
        write_results("fail" if any(record.failed for record in records) else "success")
    return records, left_over


class _Run:
    """One run of a job, with what it has done so far."""

    def __init__(
        self, job: Job, files: JobFiles, state: State, chosen: list[Analysis], full_refresh: bool
    ) -> None:
        self._job, self._files, self._state, self._full_refresh = job, files, state, full_refresh
        self._evaluator, self._unread = Evaluator(job), list(chosen)
        self._digests: dict[str, str | None] = {}
        self._records: dict[str, Record] = {}
        self._sections: dict[str, dict[str, Any]] = {}

    def analyse(self, analysis: Analysis) -> Record:
        record, start = Record(analysis.name), time.perf_counter()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            try:
                record = self._compute(analysis, caught)
            except SvyduckError as error:
                record.error = str(error)
            except Exception as error:  # even a fault of ours must not stop the other analyses
                record.error = f"line {analysis.line}: unexpected {type(error).__name__}: {error}"
        record.seconds = round(time.perf_counter() - start, 3)
        self._records[analysis.name] = record
        return record

    def report(self) -> list[tuple[Record, dict[str, Any]]]:
        """Each analysis with its section. Those that were not selected are as they last were."""
        sections = []
        for name, analysis in self._job.analyses.items():
            if name in self._records:
                sections.append((self._records[name], self._sections.get(name, {})))
            elif before := self._state.recall(name):
                status = "out of date"
                with suppress(SvyduckError):
                    status = "not selected" if self._is_current(analysis, before) else status
                record = replace(Record(**before.record), status=status, seconds=0.0)
                sections.append((record, before.section))
        return sections

    def left_over(self) -> list[str]:
        """Outputs that are still there, of analyses that were removed or now go elsewhere."""
        job, places = self._job, []
        for name in self._state.names():
            if (before := self._state.recall(name)) is None:
                continue
            paths = job.output.in_other_formats(name)
            if name not in job.analyses:
                written = Path(before.record["output"])
                if isinstance(job.output, DatabaseOutput) and written == job.output.database:
                    with suppress(SvyduckError):  # every analysis will say why it cannot be opened
                        places += (
                            [f"the table {name} in {written}"] if job.output.mark(name) else []
                        )
                else:
                    paths.append(written)
            places += [str(path) for path in paths if path.expanduser().exists()]
        current = {str(job.location(analysis)) for analysis in job.analyses.values()}
        return [place for place in dict.fromkeys(places) if place not in current]

    def _compute(self, analysis: Analysis, caught: list[warnings.WarningMessage]) -> Record:
        name = analysis.name
        for writer in self._files.writers[name]:
            if writer in self._records and self._records[writer].failed:
                raise JobError(analysis.line, f"it reads the weights of {writer!r}, which failed.")
        if before := self._skipped(analysis):
            self._sections[name], record = before.section, Record(**before.record)
            status = "warn" if record.status == "warn" else "skipped"
            return replace(record, status=status, skipped=True)
        before = self._state.recall(name)
        self._files.check_target(
            analysis, before is not None and before.mark == self._mark(analysis)
        )

        self._read_with_others(analysis)
        result = self._evaluator.result(name)
        table = _table(result, analysis.calls[-1].name)
        findings = [check.apply(figures_of(result, table)) for check in analysis.checks]
        statuses = {finding.status for finding in findings}
        record = Record(name, next((s for s in ("fail", "warn") if s in statuses), "success"))
        record.rows, record.computed_at = None if analysis.own_file else len(table), _now()
        record.checks = [asdict(finding) for finding in findings]
        for_workbook = "workbook" in self._job.output.for_readers
        shown = (
            result._as_shown(self._job.labels, None) if isinstance(result, Reportable) else result
        )
        section = section_for(shown, table, analysis.checks, for_workbook=for_workbook)
        section = self._sections[name] = section | self._design(analysis)
        messages = (str(warning.message) for warning in caught if warning.category is UserWarning)
        record.warnings = list(dict.fromkeys(messages))
        if record.failed:
            return record
        if analysis.own_file is None:
            self._job.output.write(name, table)
        record.output = str(self._job.location(analysis))
        self._state.remember(
            name, Remembered(self._digests[name], self._mark(analysis), asdict(record), section)
        )
        return record

    def _skipped(self, analysis: Analysis) -> Remembered | None:
        """Its last run, if that still holds. The digest is taken once, before any rows are read."""
        if analysis.name not in self._digests:
            self._digests[analysis.name] = fingerprint(self._job, analysis)
        digest, before = self._digests[analysis.name], self._state.recall(analysis.name)
        if self._full_refresh or not (before and digest and digest == before.fingerprint):
            return None
        return before if before.mark == self._mark(analysis) else None

    def _read_with_others(self, analysis: Analysis) -> None:
        """Those of the same design that are still to be computed."""
        if analysis not in self._unread or (reading := reading_of(analysis)) is None:
            return
        together: list[Analysis] = []
        for other in self._unread[self._unread.index(analysis) :]:
            is_ready = other is analysis or self._records.keys() >= {
                *self._files.writers[other.name]
            }
            if is_ready and len(together) < _MOST_TOGETHER and reading_of(other) == reading:
                with suppress(SvyduckError):
                    together += [] if self._skipped(other) else [other]
        self._unread = [other for other in self._unread if other not in together]
        self._evaluator.read_together(together)

    def _is_current(self, analysis: Analysis, before: Remembered) -> bool:
        now = fingerprint(self._job, analysis), self._mark(analysis)
        return now == (before.fingerprint, before.mark)

    def _mark(self, analysis: Analysis) -> str | None:
        if analysis.own_file is not None:
            return file_mark(analysis.own_file.expanduser())
        return self._job.output.mark(analysis.name)

    def _design(self, analysis: Analysis) -> dict[str, Any]:
        if (description := self._evaluator.description(analysis)) is None:
            return {}
        return {"design": {"name": analysis.design, **section_for(description, description.table)}}


def _table(result: Any, method: str) -> pl.DataFrame:
    if result is None or isinstance(result, float):
        return pl.DataFrame({} if result is None else {method: [result]})
    return result if isinstance(result, pl.DataFrame) else result.table


@contextmanager
def _alone_in(folder: Path) -> Iterator[Path]:
    """The system frees the lock if the process dies."""
    state = folder / ".svyduck"
    try:
        state.mkdir(parents=True, exist_ok=True)
        lock = filelock.FileLock(state / "lock").acquire(blocking=False)
    except filelock.Timeout:
        raise Busy(f"another run is writing to {folder}. Wait for it to end.") from None
    except OSError as error:
        raise JobError(
            None, f"the output folder {folder} cannot be used: {error.strerror}."
        ) from None
    with lock:
        yield state


def _remove_debris(job: Job, state: Path) -> None:
    """What a killed run left half written, or had converted."""
    for folder in (job.output.folder, state):
        for partial in folder.glob(".svyduck-*.partial"):
            partial.unlink(missing_ok=True)
    for analysis in job.analyses.values():
        if analysis.own_file is not None:
            remove_partials(analysis.own_file)
    calls = (part for part in parts_of(job.design_calls) if isinstance(part, Call))
    chosen = {call.arguments.get("temp_directory") for call in calls if call.function is DuckDB}
    for parent in {None, *chosen}:
        remove_abandoned(parent)


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")
