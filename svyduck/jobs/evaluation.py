"""Makes a job's calls. Results are kept, so that analyses can go on from one another."""

import inspect
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from itertools import takewhile
from typing import Any

from svyduck.analysis.run import Request, run_together
from svyduck.api.derivation import asking_only, is_pooled
from svyduck.api.survey import Survey
from svyduck.errors import EmptySource, SvyduckError
from svyduck.jobs.calls import SOURCES, Call, Reference, returned
from svyduck.jobs.job import COMBINERS, STEPS, Analysis, Job
from svyduck.jobs.syntax import JobError
from svyduck.results.description import Description
from svyduck.results.display import Displayed
from svyduck.results.formatted import Reportable
from svyduck.sources.base import Source
from svyduck.sources.query import query

_DESCRIBE = Call("describe", {}, Survey.describe, 0)


class Evaluator:
    """A job's results and sources, each made when it is first asked for."""

    def __init__(self, job: Job) -> None:
        self._job = job
        self._results: dict[str, Any] = {}
        self._warnings: dict[str, list[str]] = {}
        self._sources: dict[str, Source] = {}
        self._designs: dict[str, tuple[list[Survey], list[str]]] = {}
        self._answers: dict[str, tuple[Any, list[str]]] = {}
        """By what was asked, the outcome of a shared reading and its warnings."""

    def result(self, name: str) -> Any:
        """Each analysis that uses it is given its warnings, whichever asked first."""
        if name not in self._results:
            with _noting_warnings(self._warnings.setdefault(name, [])):
                try:
                    self._results[name] = self._compute(self._job.analyses[name])
                except SvyduckError as error:
                    self._results[name] = error
        _warn_again(self._warnings[name])
        if isinstance(self._results[name], SvyduckError):
            raise self._results[name]
        return self._results[name]

    def description(self, analysis: Analysis) -> Description | None:
        """Of the design that its estimator was called on, if it has one."""
        if not isinstance(analysis.start, Call):
            return None
        key = _asked(analysis, _DESCRIBE)
        if key not in self._answers:
            self._answers[key] = self._design(analysis)[0].describe(), []
        description: Description = _unless_failed(self._answers[key][0], analysis.line)
        return description

    def read_together(self, analyses: Sequence[Analysis]) -> None:
        """Answers the estimators of some analyses of one design, for `result` to go on from."""
        requests: dict[str, Request] = {}
        for analysis in analyses:
            # What cannot be asked fails again, with its own message, when its turn comes.
            with suppress(SvyduckError), warnings.catch_warnings(action="ignore"):
                design, *imputations = self._design(analysis)
                if imputations or is_pooled(design):
                    continue
                for call in (_estimator(analysis), _DESCRIBE):
                    if isinstance(request := self._invoke(call, asking_only(design)), Request):
                        requests[_asked(analysis, call)] = request
        requests = {key: request for key, request in requests.items() if key not in self._answers}
        said: dict[Request, list[str]] = {request: [] for request in requests.values()}

        @contextmanager
        def watch(concerned: Sequence[Request]) -> Iterator[None]:
            with _noting_warnings(*(said[request] for request in concerned)):
                yield

        outcomes = run_together(list(requests.values()), watch) if requests else []
        for (key, request), outcome in zip(requests.items(), outcomes, strict=True):
            self._answers[key] = outcome, said[request]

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
                derived = self._invoke(call, design, empty_is_expected=True)
                if many:
                    self._invoke(
                        replace(call, function=Survey.describe, arguments={}),
                        derived[0],
                        empty_is_expected=True,
                    )
                design = design if many else derived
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
            return {key: self.value(part) for key, part in given.items()}
        return [self.value(part) for part in given] if isinstance(given, list) else given

    def _compute(self, analysis: Analysis) -> Any:
        calls = analysis.calls[len(_steps(analysis)) :]
        if not isinstance(analysis.start, Call):
            earlier = self.value(analysis.start)
            if calls[0].name != "compare":
                return self._chain(earlier, calls)[0]
            named = dict(zip((parent.name for parent in analysis.start), earlier, strict=True))
            return self._chain([self._invoke(calls[0], named)], calls[1:])[0]
        designs = self._design(analysis)
        if (key := _asked(analysis, calls[0])) not in self._answers:
            return self._chain(designs, calls)[0]
        outcome, said = self._answers[key]
        _warn_again(said)
        return self._chain([_unless_failed(outcome, calls[0].line)], calls[1:])[0]

    def _design(self, analysis: Analysis, length: int | None = None) -> list[Survey]:
        """After its first steps, or all. Analyses share a design, and so what it remembers."""
        steps = _steps(analysis)[:length]
        if (key := repr([analysis.start, steps])) not in self._designs:
            with _noting_warnings(said := list[str]()):
                if steps:
                    designs = self._chain(self._design(analysis, len(steps) - 1), steps[-1:])
                else:
                    designs = [self.value(analysis.start)]
            self._designs[key] = designs, said
        _warn_again(self._designs[key][1])
        return self._designs[key][0]

    def _chain(self, current: list[Any], calls: Sequence[Call]) -> list[Any]:
        for call in calls:
            targets, current = [current] if call.name in COMBINERS else current, []
            for target in targets:
                returned_value = self._invoke(call, target)
                current += returned_value if isinstance(returned_value, list) else [returned_value]
        return current

    def _invoke(self, call: Call, *target: Any, empty_is_expected: bool = False) -> Any:
        arguments, ordered = self.value(call.arguments), list(target)
        if call.name in ("format", "save") and isinstance(target[0], Reportable):
            ordered[0] = target[0]._as_shown(self._job.labels, None)
        for name, parameter in inspect.signature(call.function).parameters.items():
            if name in arguments and parameter.kind in (
                parameter.POSITIONAL_ONLY,
                parameter.VAR_POSITIONAL,
            ):
                given = arguments.pop(name)
                ordered += given if parameter.kind is parameter.VAR_POSITIONAL else [given]
        # The job knows the class that a method returns, but the result may be of a subclass.
        is_method = bool(target) and isinstance(target[0], Displayed) and call.name != "tests"
        function = (
            getattr(type(target[0]), call.name, call.function) if is_method else call.function
        )
        try:
            return function(*ordered, **arguments)
        except SvyduckError as error:
            if empty_is_expected and isinstance(error, EmptySource):
                raise
            raise JobError(call.line, str(error)) from None


def reading_of(analysis: Analysis) -> str | None:
    """Text that is the same for analyses that can share a reading, or None if it cannot share."""
    if not isinstance(analysis.start, Call) or analysis.own_file is not None:
        return None
    steps = _steps(analysis)
    while steps and steps[-1].name in ("where", "assign"):
        steps.pop()
    return repr([analysis.start, steps])


def _steps(analysis: Analysis) -> list[Call]:
    return list(takewhile(lambda call: call.name in STEPS, analysis.calls))


def _estimator(analysis: Analysis) -> Call:
    return analysis.calls[len(_steps(analysis))]


def _asked(analysis: Analysis, call: Call) -> str:
    return repr([analysis.start, _steps(analysis), call])


def _unless_failed(outcome: Any, line: int) -> Any:
    if isinstance(outcome, SvyduckError):
        raise JobError(line, str(outcome))
    if isinstance(outcome, Exception):
        raise outcome
    return outcome


@contextmanager
def _noting_warnings(*lists: list[str]) -> Iterator[None]:
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            yield
        finally:
            said = [str(warning.message) for warning in caught if warning.category is UserWarning]
            for messages in lists:
                messages += [message for message in dict.fromkeys(said) if message not in messages]


def _warn_again(messages: list[str]) -> None:
    for message in messages:
        warnings.warn(message, stacklevel=1)
