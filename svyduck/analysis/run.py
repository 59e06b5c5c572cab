"""Runs analyses: ask, read and weight once, answer, and make the results.

Nothing else opens a design's source.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any

from svyduck.analysis.base import Analysis, Origin, Result
from svyduck.analysis.needs import Needs
from svyduck.analysis.reading import Reading, SharedRows
from svyduck.designs.spec import DesignSpec
from svyduck.engines.log import Log, without
from svyduck.errors import EmptySource, SvyduckError
from svyduck.expressions.derivations import Derivation
from svyduck.results.labels import Labels
from svyduck.sources.dataset import Dataset, open_dataset
from svyduck.sources.versions import Version


@dataclass(frozen=True, eq=False)
class Request:
    """An analysis of a design."""

    spec: DesignSpec
    analysis: Analysis[Any, Any]


Watch = Callable[[Sequence[Request]], AbstractContextManager[object]]
"""It is entered for the length of any work, with the requests that the work is for."""


def run(
    spec: DesignSpec, analysis: Analysis[Any, Result], expected: Sequence[Version] = ()
) -> Result:
    """`expected` are the versions that an earlier result found, if this follows from it."""
    outcome: Result = run_together([Request(spec, analysis)], expected=expected)[0]
    if isinstance(outcome, Exception):
        raise outcome
    return outcome


def run_pooled(specs: Sequence[DesignSpec], analysis: Analysis[Any, Result]) -> Result:
    """On each of a design's imputations. Those with the same rows and weights share a reading."""
    if len(specs) == 1:
        return run(specs[0], analysis)
    results: list[Result] = []
    analysis = analysis.alike_in_all(partial(run, specs[0]))
    requests = [Request(spec, analysis) for spec in specs]
    for _, alike in itertools.groupby(requests, lambda r: (id(r.spec.source), id(r.spec.plan))):
        for outcome in run_together(list(alike)):
            if isinstance(outcome, SvyduckError) and results:
                raise type(outcome)(f"In imputation {len(results) + 1}: {outcome}")
            if isinstance(outcome, Exception):
                raise outcome
            results.append(outcome)
    return analysis.pooled(results)


def run_together(
    requests: Sequence[Request],
    watch: Watch = lambda _: nullcontext(),
    expected: Sequence[Version] = (),
) -> list[Any]:
    """Each one's result, or the exception that stopped it. The designs share source and plan."""
    try:
        with watch(requests):
            return _Run(requests, watch).outcomes(expected)
    except Exception as error:
        if len(requests) == 1:
            return [_named(error, requests[0].spec)]
    # One analysis's column can spoil the reading for all, so each half is tried without the other.
    halves = requests[: len(requests) // 2], requests[len(requests) // 2 :]
    return [outcome for half in halves for outcome in run_together(half, watch, expected)]


class _Run:
    """One opening of the source. A fault of one request is kept, and any other is raised."""

    def __init__(self, requests: Sequence[Request], watch: Watch) -> None:
        self._requests, self._watch, self._spec = requests, watch, requests[0].spec
        self._failures: dict[Request, Exception] = {}
        self._owners: dict[int, Request] = {}
        """By place in the log, the request that a statement was for, unless it was for all."""

    def outcomes(self, expected: Sequence[Version]) -> list[Any]:
        spec, shared = self._spec, self._shared_derivations()
        with open_dataset(spec.source, spec.engine, shared, spec.memory, expected) as dataset:
            answered = self._answer(dataset, self._ask(dataset))
        results = {}
        for request, (numbers, origin) in answered.items():
            with self._turn_of(request, dataset):
                results[request] = request.analysis.result(numbers, origin)
        return [self._failures.get(request, results.get(request)) for request in self._requests]

    def _ask(self, dataset: Dataset) -> dict[Request, tuple[Needs, Callable[[Reading], Any]]]:
        asked, names = {}, dict[str, str]()
        for request in self._requests:
            with self._turn_of(request, dataset):
                narrowed = dataset.narrowed(request.spec.derivations[len(dataset.derivations) :])
                needs = Needs(narrowed, self._spec.plan, names)
                asked[request] = needs, request.analysis.ask(needs)
        return asked

    def _answer(
        self, dataset: Dataset, asked: dict[Request, tuple[Needs, Callable[[Reading], Any]]]
    ) -> dict[Request, tuple[Any, Origin]]:
        strict = any(request.analysis.needs_variance for request in asked)
        rows = SharedRows(dataset, self._spec.plan, [n for n, _ in asked.values()], strict=strict)
        if len(asked) > 1:
            rows.held()
        answered = {}
        for request, (needs, answer) in asked.items():
            with self._turn_of(request, dataset):
                numbers = answer(Reading(rows, needs))
                needs.dataset.warn_of_filled()
                answered[request] = numbers, self._origin(request, needs.dataset, rows)
        return answered

    def _origin(self, request: Request, dataset: Dataset, rows: SharedRows) -> Origin:
        others = {place for place, owner in self._owners.items() if owner is not request}
        log = Log(without(dataset.session.statements, others), (request.spec,))
        labels = Labels.of(dataset.scope)
        return Origin(request.spec.derivations, log, request.spec, rows.versions, run, labels)

    @contextmanager
    def _turn_of(self, request: Request, dataset: Dataset) -> Iterator[None]:
        statements = dataset.session.statements
        start = len(statements)
        try:
            with self._watch([request]):
                yield
        except Exception as error:
            if len(self._requests) == 1:
                raise
            self._failures[request] = _named(error, request.spec)
        finally:
            self._owners |= dict.fromkeys(range(start, len(statements)), request)

    def _shared_derivations(self) -> list[Derivation]:
        by_place = zip(*(request.spec.derivations for request in self._requests), strict=False)
        return [steps[0] for steps in itertools.takewhile(lambda s: len({*s}) == 1, by_place)]


def _named(error: Exception, spec: DesignSpec) -> Exception:
    if isinstance(error, EmptySource):
        return EmptySource(f"There are no rows in {spec.source}. Check that it is whole.")
    return error
