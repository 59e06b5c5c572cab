"""The files that a job reads: which must not be written over, and which it writes for itself."""

import graphlib
import os
from collections.abc import Iterable, Sequence
from pathlib import Path

from svyduck.errors import SourceError
from svyduck.jobs.calls import Call, parts_of
from svyduck.jobs.job import Analysis, Job
from svyduck.jobs.outputs import DatabaseOutput
from svyduck.jobs.syntax import JobError
from svyduck.sources.database import inputs_of_table
from svyduck.sources.files import Files, read
from svyduck.sources.inputs import Inputs, same_file
from svyduck.sources.statements import Catalog, inputs_of_query
from svyduck.weighting.export import is_weights_file


class JobFiles:
    """As they are when a run starts. The working directory must be the job file's."""

    def __init__(self, job: Job) -> None:
        self._job, self._of_call = job, dict[str, Inputs]()
        analyses = job.analyses.values()
        self._of_analysis = {
            analysis.name: self._inputs(job.calls_behind(analysis)) for analysis in analyses
        }
        of_designs = self._inputs(
            part for part in parts_of(job.design_calls) if isinstance(part, Call)
        )
        itself = Inputs.named([job.path.name])
        self._all = Inputs.of_all([itself, of_designs, *self._of_analysis.values()])
        self.writers = {analysis.name: self._writers_for(analysis) for analysis in analyses}
        """For each analysis, the others that write weights which it reads."""

    def in_order(self, chosen: Sequence[Analysis]) -> list[Analysis]:
        """As written, except that weights are written before they are read."""
        try:
            graphlib.TopologicalSorter(self.writers).prepare()
        except graphlib.CycleError as error:
            first, second = error.args[1][:2]
            raise JobError(
                self._job.analyses[first].line,
                f"{first!r} and {second!r} each need the weights that the other writes.",
            ) from None
        ordered: dict[str, None] = {}

        def place(name: str) -> None:
            for writer in self.writers[name]:
                place(writer)
            ordered.setdefault(name)

        for analysis in chosen:
            place(analysis.name)
        wanted = {analysis.name for analysis in chosen}
        return [self._job.analyses[name] for name in ordered if name in wanted]

    def check_own_files(self) -> None:
        for path in self._job.output.own_files:
            if path.exists() and self._all.includes(path):
                raise JobError(None, f"{path} is an input of the job. Give another output folder.")

    def check_target(self, analysis: Analysis, is_ours: bool) -> None:
        """`is_ours` says that what is there now is what this analysis last wrote."""
        location = self._job.location(analysis)
        if analysis.own_file is not None:
            fault = self._fault_of_weights(analysis, is_ours or is_weights_file(location))
            advice = "Give another path."
        elif isinstance(self._job.output, DatabaseOutput):
            fault, advice = self._fault_of_table(analysis.name, location), "Rename the analysis."
        else:
            fault, advice = self._fault_of_file(location, is_ours), "Rename the analysis."
        if fault:
            raise JobError(analysis.line, f"{location} {fault}. {advice}")

    def _fault_of_file(self, path: Path, is_ours: bool) -> str | None:
        if not path.expanduser().exists():
            return None
        if self._all.includes(path):
            return "is an input of the job"
        if not (self._all.complete or is_ours):
            return "exists, and may be one of the inputs, not all of which can be listed"
        return None

    def _fault_of_weights(self, analysis: Analysis, is_ours: bool) -> str | None:
        job, path = self._job, self._job.location(analysis)
        for other in job.analyses.values():
            if other is not analysis and same_file(path, job.location(other)):
                return f"is also where {other.name!r} is written"
        if any(same_file(path, record) for record in job.output.own_files):
            return "is one of the job's own outputs"
        # Other analyses may read these weights, and then run later.
        if is_ours and not self._of_analysis[analysis.name].includes(path):
            return None
        return self._fault_of_file(path, is_ours)

    def _fault_of_table(self, name: str, database: Path) -> str | None:
        """Only a table that svyduck made is ever replaced, but the job may read such a table."""
        for call in parts_of(self._job.design_calls):
            if not isinstance(call, Call) or call.name not in ("duckdb", "read"):
                continue
            paths = _paths(call) if call.name == "read" else [call.arguments["database"]]
            table = (call.arguments.get("table") or name).split(".")[-1]
            is_named = table.casefold() == name.casefold()
            if is_named and database.exists() and any(same_file(p, database) for p in paths):
                return f"has the table {table!r}, which is an input of the job"
        return None

    def _writers_for(self, reader: Analysis) -> list[str]:
        reads = [call for call in self._job.calls_behind(reader) if call.name == "read"]
        named = Inputs.named(path for call in reads for path in _paths(call))
        # A file that is not there yet is in no folder's list.
        inputs = Inputs.of_all([self._of_analysis[reader.name], named])
        return [
            other.name
            for other in self._job.analyses.values()
            if other is not reader and other.own_file and inputs.includes(other.own_file)
        ]

    def _inputs(self, calls: Iterable[Call]) -> Inputs:
        parts = []
        for call in calls:
            if (key := repr(call)) not in self._of_call:
                self._of_call[key] = _inputs_of_call(call)
            parts.append(self._of_call[key])
        return Inputs.of_all(parts)


def files_of(call: Call) -> Files:
    """The source that a call of `read` makes."""
    source = read(**call.arguments)
    assert isinstance(source, Files)
    return source


def _inputs_of_call(call: Call) -> Inputs:
    if call.name == "duckdb":
        return inputs_of_table(**call.arguments)
    if call.name == "query":
        return inputs_of_query(call.arguments["sql"], call.arguments.keys() - {"sql"}, Catalog())
    if call.name != "read":
        return Inputs()
    try:
        return files_of(call).inputs()
    except SourceError:  # the analysis will report it; until then, anything there may be meant
        others = (call.arguments.get(option) for option in ("layout", "catalog"))
        return Inputs.named([*_paths(call), *(path for path in others if isinstance(path, str))])


def _paths(call: Call) -> list[str]:
    given = call.arguments["path"]
    return [os.fspath(path) for path in (given if isinstance(given, list | tuple) else [given])]
