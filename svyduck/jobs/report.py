"""A run's files for readers: the report, and any workbook and document."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import jinja2

import svyduck
from svyduck.jobs.job import Analysis, Job
from svyduck.jobs.sections import Section
from svyduck.results.sheets import html
from svyduck.results.sheets.excel import as_workbook
from svyduck.results.sheets.saving import write_bytes
from svyduck.results.sheets.sheet import Image, Sheet
from svyduck.results.sheets.word import as_document

# A curve's table with more rows than this is left to the output.
_MOST_BESIDE_FIGURE = 25


@dataclass(frozen=True)
class Entry:
    """An analysis, what happened to it, and what there is to show."""

    analysis: Analysis
    record: Any
    section: Section | None

    @property
    def title(self) -> str:
        return (
            self.analysis.title or (self.section and self.section.sheet.title) or self.analysis.name
        )

    @property
    def has_table(self) -> bool:
        section = self.section
        return bool(
            section and not (section.is_figure and len(section.sheet.rows) > _MOST_BESIDE_FIGURE)
        )

    @property
    def is_fit_to_send(self) -> bool:
        return bool(self.section) and not self.record.failed and self.record.status != "out of date"

    def titled(self, sheet: Sheet) -> Sheet:
        return replace(sheet.retitled(self.title), description=self.analysis.description)


def write_for_readers(
    job: Job, started: str, sections: Sequence[tuple[Any, dict[str, Any]]], left_over: Sequence[str]
) -> None:
    entries = [
        Entry(job.analyses[record.name], record, Section.of(stored)) for record, stored in sections
    ]
    # Where some analyses have titles, the others are taken for steps on the way to them.
    titled = [entry for entry in entries if entry.analysis.title] or entries
    designs: dict[str, tuple[str, Sheet]] = {}
    for _, stored in sections:
        if described := Section.of(stored.get("design", {})):
            designs.setdefault(repr(described.sheet), (stored["design"]["name"], described.sheet))
    page = _template().render(
        job=job,
        started=started,
        version=svyduck.__version__,
        entries=entries,
        results=[entry for entry in titled if entry.section or entry.record.failed],
        others=[
            entry for entry in entries if entry.section and not any(entry is e for e in titled)
        ],
        designs=designs.values(),
        left_over=left_over,
        has_plots=bool(find_spec("matplotlib")),
    )
    write_bytes(job.output.own_files[0], page.encode())
    if workbook := job.output.for_readers.get("workbook"):
        _write_workbook(workbook, [entry for entry in entries if not entry.analysis.own_file])
    if document := job.output.for_readers.get("document"):
        parts = [part for entry in titled if not entry.analysis.own_file for part in _parts(entry)]
        write_bytes(document, as_document(parts, job.title, job.description))


def _template() -> jinja2.Template:
    environment = jinja2.Environment(autoescape=True, trim_blocks=True)
    environment.globals.update(style=html.style, image=html.image_html, table=_untitled)
    return environment.from_string(Path(__file__).with_name("report.html").read_text("utf-8"))


def _untitled(sheet: Sheet, faults: dict[int, str] | None = None) -> str:
    return html.table_html(replace(sheet, title="", description=""), faults)


def _write_workbook(path: Path, entries: list[Entry]) -> None:
    sheets = [
        entry.titled(entry.section.numbers)
        if entry.section and entry.is_fit_to_send
        else _lacking(entry)
        for entry in entries
    ]
    write_bytes(path, as_workbook(sheets, [entry.analysis.name for entry in entries]))


def _parts(entry: Entry) -> list[Sheet | Image]:
    section, analysis = entry.section, entry.analysis
    if section is None or not entry.is_fit_to_send:
        return [_lacking(entry)]
    if section.image is None or not section.is_figure:
        return [entry.titled(section.sheet)]
    if entry.has_table:
        return [entry.titled(section.sheet), section.image]
    return [replace(section.image, title=entry.title, description=analysis.description)]


def _lacking(entry: Entry) -> Sheet:
    """Its place is kept, so that nobody takes the file for complete."""
    reason = "is out of date" if entry.record.status == "out of date" else "failed"
    return Sheet(entry.title, ["No result"], [], [f"This analysis {reason}. The report says more."])
