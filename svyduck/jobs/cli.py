"""The svyduck command."""

import contextlib
import io
import signal
import sys
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

import polars as pl
import typer

import svyduck
from svyduck.api.presets import fitting_presets
from svyduck.engines.duckdb_engine import DuckDB
from svyduck.engines.log import recording
from svyduck.errors import SvyduckError
from svyduck.jobs import runner
from svyduck.jobs.demo import write_project
from svyduck.jobs.evaluation import Evaluator
from svyduck.jobs.files import JobFiles
from svyduck.jobs.fingerprints import fingerprint
from svyduck.jobs.job import Analysis, Job, read_job
from svyduck.jobs.syntax import JobError
from svyduck.results.display import as_text
from svyduck.results.sheets.sheet import printable
from svyduck.sources.dataset import open_dataset
from svyduck.sources.files import read

FAILED, INVALID, BUSY = 1, 2, 3
app = typer.Typer(
    help="Design-based statistics for complex surveys, computed inside DuckDB.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
)
JobFile = Annotated[Path, typer.Argument(help="The job file.")]
Variables = Annotated[list[str] | None, typer.Option(metavar="NAME=VALUE", help="Sets ${NAME}.")]
Selection = Annotated[
    list[str] | None,
    typer.Option("--select", "-s", metavar="NAME", help="Only these analyses; * matches any text."),
]


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"svyduck {svyduck.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    pass


@app.command()
def run(
    job: JobFile = Path("job.yml"),
    var: Variables = None,
    select: Selection = None,
    full_refresh: Annotated[bool, typer.Option("--full-refresh", help="Skip nothing.")] = False,
) -> None:
    """Compute the analyses that have changed, and write their results and a report."""
    with _opened(job, var, select) as (parsed, chosen):
        records, left_over = runner.run_job(parsed, chosen, full_refresh, _tell)
    for place in left_over:
        print(f"The job no longer makes {printable(place)}. Remove it if it is not wanted.")
    counts = Counter(record.status for record in records)
    summary = ", ".join(f"{count} {status}" for status, count in counts.items())
    print(f"\n{summary}. The report is {job.parent / parsed.output.folder / 'report.html'}")
    if any(record.failed for record in records):
        raise typer.Exit(FAILED)


@app.command()
def check(job: JobFile = Path("job.yml"), var: Variables = None, select: Selection = None) -> None:
    """Check a job against the data's columns, without computing."""
    faults: dict[str, list[str]] = {}
    with _opened(job, var, select) as (parsed, chosen):
        evaluator, files = Evaluator(parsed), JobFiles(parsed)
        for analysis in files.in_order(chosen):
            writers = (parsed.analyses[name] for name in files.writers[analysis.name])
            if not all(parsed.location(writer).expanduser().exists() for writer in writers):
                continue  # its source is made by the run
            try:
                fingerprint(parsed, analysis)  # which looks for every file
                evaluator.try_without_rows(analysis)
            except SvyduckError as error:
                faults.setdefault(str(error), []).append(analysis.name)
    for fault, names in faults.items():
        _complain(f"{job}, {fault} (in {', '.join(names)})")
    if faults:
        raise typer.Exit(INVALID)
    print(f"{job} is valid: {len(chosen)} of {len(parsed.analyses)} analyses checked.")


@app.command()
def sql(
    job: JobFile = Path("job.yml"),
    names: Annotated[list[str] | None, typer.Argument(help="Analyses. By default, all.")] = None,
    var: Variables = None,
    select: Selection = None,
) -> None:
    """Print the statements that analyses run. They are run, but nothing is written."""
    failed = False
    with _opened(job, var, [*(names or []), *(select or [])]) as (parsed, chosen):
        evaluator = Evaluator(parsed)
        for analysis in (other for other in chosen if other.own_file is None):
            with recording() as sessions:
                try:
                    evaluator.result(analysis.name)
                except SvyduckError as error:
                    _complain(f"{job}, {error}")
                    failed = True
            statements = (f"{statement};" for session in sessions for statement in session)
            print(f"-- {analysis.name}", *statements, "", sep="\n\n")
    if failed:
        raise typer.Exit(FAILED)


@app.command()
def describe(
    file: Annotated[str, typer.Argument(help="A data file, glob or folder.")],
    layout: Annotated[str | None, typer.Option(help="A DDI codebook or a SAS program.")] = None,
    member: Annotated[str | None, typer.Option(help="A pattern for the files in a .zip.")] = None,
    sheet: Annotated[str | None, typer.Option(help="A sheet of an .xlsx.")] = None,
    table: Annotated[str | None, typer.Option(help="A table in a .duckdb file.")] = None,
    encoding: Annotated[str | None, typer.Option(help="Such as cp1251.")] = None,
) -> None:
    """Show a file's columns with their labels, and any preset that fits them."""
    try:
        source = read(
            file, layout=layout, member=member, sheet=sheet, table=table, encoding=encoding
        )
        with open_dataset(source, DuckDB()) as dataset:
            rows = dataset.session.fetch(f"SELECT count(*) FROM {dataset.rows}").item()
            presets = fitting_presets(dataset)
        columns = dataset.scope.columns
    except SvyduckError as error:
        _complain(str(error))
        raise typer.Exit(FAILED) from None
    traits = [column.traits for column in columns.values()]
    described = {
        "column": list(columns),
        "type": [column.type.sql for column in columns.values()],
        "label": [known.label for known in traits],
        "note": [known.fault or known.caution or known.remark for known in traits],
    }
    shown = pl.DataFrame({name: texts for name, texts in described.items() if any(texts)})
    fits = [f"Preset {name}: {design}" for name, design in presets.items()] or ["No preset fits."]
    print(as_text([f"{file}: {rows:,} rows, {len(shown):,} columns", *fits], shown, len(shown)))


@app.command()
def demo(
    folder: Annotated[Path, typer.Argument(help="Where to put it.")] = Path("svyduck-demo"),
) -> None:
    """Write a small project with a made-up survey, and run it."""
    try:
        job = write_project(folder)
    except SvyduckError as error:
        _complain(str(error))
        raise typer.Exit(FAILED) from None
    print(f"The project is in {folder}. Running: svyduck run {job}\n")
    run(job)


@contextlib.contextmanager
def _opened(
    path: Path, variables: list[str] | None, selection: list[str] | None
) -> Iterator[tuple[Job, list[Analysis]]]:
    try:
        if odd := [pair for pair in variables or [] if "=" not in pair]:
            raise JobError(None, f"--var {odd[0]} must be NAME=VALUE.")
        job = read_job(path, dict(pair.split("=", 1) for pair in variables or []))
        with contextlib.chdir(path.parent):
            yield job, runner.select(job, selection or [])
    except SvyduckError as error:
        _complain(f"{path}, {error}")
        code = INVALID if isinstance(error, JobError) else FAILED
        raise typer.Exit(BUSY if isinstance(error, runner.Busy) else code) from None


def _tell(record: runner.Record) -> None:
    rows = "" if record.rows is None else f"{record.rows:,} row{'s' * (record.rows != 1)}, "
    time = "unchanged" if record.skipped and record.status == "warn" else f"{record.seconds:.2f} s"
    print(f"{record.status:8}{record.name} ({rows}{time})", flush=True)
    checks = [
        f"{finding['check']}: {finding['message']}"
        for finding in record.checks
        if finding["message"]
    ]
    for line in filter(None, [record.error, *checks, *record.warnings]):
        print(f"{'':8}{printable(line)}", flush=True)


def _complain(message: str) -> None:
    print(f"error: {printable(message)}", file=sys.stderr)


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    # A scheduler's request to stop should clean up as Ctrl-C does.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    app(prog_name="svyduck")
