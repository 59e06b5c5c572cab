"""Makes a job's calls. Results are kept, so that analyses can go on from one another."""

import inspect
import warnings
from contextlib import suppress
from dataclasses import replace
from typing import Any

from svyduck.errors import EmptySource, SvyduckError
from svyduck.jobs.calls import SOURCES, Call, Reference, returned
from svyduck.jobs.job import COMBINERS, Analysis, Job
from svyduck.jobs.syntax import JobError
from svyduck.sources.base import Source
from svyduck.sources.query import query
from svyduck.survey import Survey


class Evaluator:
    """A job's results and sources, each made when it is first asked for."""

    def __init__(self, job: Job) -> None:
        self._job = job
        self._results: dict[str, Any] = {}
        self._warnings: dict[str, list[str]] = {}
        self._sources: dict[str, Source] = {}
        self.designs: dict[str, Survey] = {}
        """By analysis, the design that its estimator was called on."""

    def result(self, name: str) -> Any:
        """Each analysis that uses it is given its warnings, whichever asked first."""
        if name not in self._results:
            with warnings.catch_warnings(record=True, action="always") as caught:
                try:
                    self._results[name] = self._compute(self._job.analyses[name])
                except SvyduckError as error:
                    self._results[name] = error
            said = (str(one.message) for one in caught if one.category is UserWarning)
            self._warnings[name] = list(dict.fromkeys(said))
        for message in self._warnings[name]:
            warnings.warn(message, stacklevel=1)
        if isinstance(self._results[name], SvyduckError):
            raise self._results[name]
        return self._results[name]

    def try_without_rows(self, analysis: Analysis) -> None:
        """An estimator checks its options and variables before it finds that there are no rows."""
        if not isinstance(analysis.start, Call):
            return
        arguments = analysis.start.arguments
        empty = query("SELECT * FROM rows LIMIT 0", rows=self.value(arguments["source"]))
        design = self.value(replace(analysis.start, arguments=arguments | {"source": empty}))
        for call in analysis.calls:
            kind, many = returned(call.function, Survey)
            with suppress(EmptySource):
                found = self._invoke(call, design, empty_is_expected=True)
                if many:
                    self._invoke(
                        replace(call, function=Survey.describe, arguments={}),
                        found[0],
                        empty_is_expected=True,
                    )
                design = design if many else found
            if kind is not Survey:
                return

    def value(self, given: Any) -> Any:
        if isinstance(given, Reference):
            try:
                return self.result(given.name)
            except SvyduckError as error:
                raise JobError(
                    given.line, f"it needs {given.name!r}, which failed at {error}"
                ) from None
        if isinstance(given, Call) and given.function in SOURCES.values():
            # Holding a source keeps its converted files for the next analysis.
            if (key := repr(given)) not in self._sources:
                self._sources[key] = self._invoke(given)
            return self._sources[key]
        if isinstance(given, Call):
            return self._invoke(given)
        if isinstance(given, dict):
            return {key: self.value(one) for key, one in given.items()}
        return [self.value(one) for one in given] if isinstance(given, list) else given

    def _compute(self, analysis: Analysis) -> Any:
        start = self.value(analysis.start)
        current = start if isinstance(start, list) else [start]
        for call in analysis.calls:
            if isinstance(current[0], Survey):
                self.designs[analysis.name] = current[0]
            targets = [current] if call.name in COMBINERS else current
            found = [self._invoke(call, target) for target in targets]
            current = [
                one for each in found for one in (each if isinstance(each, list) else [each])
            ]
        return current[0]

    def _invoke(self, call: Call, *target: Any, empty_is_expected: bool = False) -> Any:
        arguments, ordered = self.value(call.arguments), list(target)
        for name, one in inspect.signature(call.function).parameters.items():
            if name in arguments and one.kind in (one.POSITIONAL_ONLY, one.VAR_POSITIONAL):
                given = arguments.pop(name)
                ordered += given if one.kind is one.VAR_POSITIONAL else [given]
        try:
            return call.function(*ordered, **arguments)
        except SvyduckError as error:
            if empty_is_expected and isinstance(error, EmptySource):
                raise
            raise JobError(call.line, str(error)) from None
