"""Turns a job file into designs and analyses, each of which is a chain of calls."""

import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from svyduck.api.designs import Design, PPSDesign, ReplicateDesign
from svyduck.api.pooling import pool
from svyduck.api.presets import preset, preset_options
from svyduck.api.publishing import compare
from svyduck.api.survey import Survey
from svyduck.errors import SvyduckError, suggestion
from svyduck.jobs.calls import (
    Call,
    Reference,
    methods,
    parameters,
    parts_of,
    read_call,
    read_value,
    returned,
)
from svyduck.jobs.checks import Check, read_checks
from svyduck.jobs.document import Node, load, unknown_key
from svyduck.jobs.outputs import Output, read_output
from svyduck.jobs.syntax import JobError
from svyduck.results.estimates import Estimates
from svyduck.results.labels import GivenLabels
from svyduck.results.variance_function import gvf

JOB_FORMAT = 1
COMBINERS: dict[str, Callable[..., Any]] = {"pool": pool, "gvf": gvf, "compare": compare}
STEPS = {
    name: method
    for name, method in methods(Survey).items()
    if returned(method, Survey)[0] is Survey
}
_IN_ORDER = ("where", "impute", "assign", "plausible_values", "implicates")
_Entries = list[tuple[str, Node]]


@dataclass(frozen=True)
class Analysis:
    """A chain of calls, whose last result is written."""

    name: str = field(repr=False)
    design: str | None = field(repr=False)
    start: Call | list[Reference]
    """A design's constructor, or the analyses that this one goes on from."""
    calls: list[Call]
    checks: list[Check]
    kind: type = field(repr=False)
    line: int = field(repr=False)
    title: str = field(repr=False)
    description: str = field(repr=False)

    @property
    def own_file(self) -> Path | None:
        """Where it writes weights or saves a result, if it does that instead of giving a table."""
        if self.kind is not type(None):
            return None
        return Path(self.calls[-1].arguments["path"])


@dataclass(frozen=True)
class Job:
    """A job file, read and checked."""

    path: Path
    analyses: dict[str, Analysis]
    output: Output
    design_calls: list[Call]
    """Every design's constructor and steps, whether or not an analysis uses it."""
    title: str
    description: str
    labels: GivenLabels

    def location(self, analysis: Analysis) -> Path:
        return analysis.own_file or self.output.location(analysis.name)

    def calls_behind(self, analysis: Analysis) -> Iterator[Call]:
        """Its own calls and sources, and those of the analyses that it goes on from."""
        for part in parts_of([analysis.start, analysis.calls]):
            if isinstance(part, Reference):
                yield from self.calls_behind(self.analyses[part.name])
            else:
                yield part


def read_job(path: Path, variables: Mapping[str, str]) -> Job:
    keys = (
        "version",
        "title",
        "description",
        "labels",
        "vars",
        "engine",
        "designs",
        "analyses",
        "output",
    )
    document = load(path, variables).mapping("a job", keys)
    if (version := document.get("version")) and str(version.value) != str(JOB_FORMAT):
        raise JobError(
            version.line, f"this svyduck reads jobs of version {JOB_FORMAT}. Upgrade it."
        )
    for key in ("designs", "analyses"):
        if key not in document or not document[key].value:
            raise JobError(document[key].line if key in document else 1, f"the job has no {key}.")
    reader = _Reader(document)
    design_calls = []
    for name, node in reader.designs.items():
        constructor, steps = reader.design(name, node.line)
        design_calls += [constructor, *_read_calls(Survey, False, _where_last(steps))[0]]
    analyses = {name: reader.analysis(name, node.line) for name, node in reader.analyses.items()}
    output = read_output(document.get("output"))
    labels = read_value("labels", GivenLabels, document["labels"]) if "labels" in document else {}
    return Job(path, analyses, output, design_calls, *_wording(document), labels)


def _wording(keys: dict[str, Node]) -> tuple[str, str]:
    """Takes out the title and the description."""
    texts = []
    for key in ("title", "description"):
        node = keys.pop(key, None)
        if node and isinstance(node.value, dict | list):
            raise JobError(node.line, f"{key} must be text. Put quotes round it.")
        texts.append("" if node is None or node.value is None else str(node.value).strip())
    return texts[0], texts[1]


class _Reader:
    """Resolves the designs and analyses, which may name one another in any order."""

    def __init__(self, document: dict[str, Node]) -> None:
        self.designs, self.analyses = (document[k].mapping(k) for k in ("designs", "analyses"))
        self._defaults = {key: document[key] for key in document.keys() & {"engine"}}
        self._done: dict[str, Analysis | None] = {}

    def design(self, name: str, line: int) -> tuple[Call, _Entries]:
        """Its constructor and its steps."""
        options, steps = self._inherited(name, line, ())
        line, chosen = self.designs[name].line, options.pop("preset", None)
        kind: type = ReplicateDesign if "replicates" in options else Design
        kind, fixed = PPSDesign if "probability" in options else kind, list[str]()
        if chosen:
            try:
                kind, fixed = preset_options(str(chosen.value))
            except SvyduckError as error:
                raise JobError(chosen.line, str(error)) from None
        for key, node in options.items():
            if key not in parameters(kind):
                known = [*parameters(kind), *STEPS, "preset", "extends", "steps"]
                raise unknown_key(node, key, f"the {kind.__name__} {name!r}", known)
        supplied = [key for key in fixed if key not in options]
        call = read_call(f"the design {name!r}", kind, Node(options, line), supplied)
        if chosen:
            call = Call("preset", {"name": chosen.value, **call.arguments}, preset, line)
        return call, steps

    def _inherited(
        self, name: str, line: int, below: tuple[str, ...]
    ) -> tuple[dict[str, Node], _Entries]:
        if name not in self.designs:
            raise JobError(line, f"there is no design {name!r}. {suggestion(name, self.designs)}")
        if name in below:
            raise JobError(line, f"the design {name!r} extends itself.")
        keys = self.designs[name].mapping(f"the design {name!r}")
        options, steps = dict(self._defaults), _Entries()
        if parent := keys.pop("extends", None):
            options, steps = self._inherited(str(parent.value), parent.line, (*below, name))
        chain = {key: node for key, node in keys.items() if key in (*STEPS, "steps")}
        options |= {key: node for key, node in keys.items() if key not in chain}
        for key, node in (added := _flattened(chain)):
            if key not in STEPS:
                raise unknown_key(node, key, "a design's steps", STEPS)
        # An empty value takes away what was inherited.
        return {key: node for key, node in options.items() if node.value is not None}, steps + added

    def analysis(self, name: str, line: int) -> Analysis:
        if name not in self.analyses:
            raise JobError(
                line, f"there is no analysis {name!r}. {suggestion(name, self.analyses)}"
            )
        if name not in self._done:
            self._done[name] = None
            self._done[name] = self._read_analysis(name, self.analyses[name])
        if (done := self._done[name]) is None:
            raise JobError(line, f"the analysis {name!r} depends on itself.")
        return done

    def _read_analysis(self, name: str, node: Node) -> Analysis:
        twins = [other for other in self.analyses if other.casefold() == name.casefold()]
        if twins[1:] or not re.fullmatch(r"\w[\w-]{0,99}", name):
            raise JobError(
                node.line,
                f"{name!r} names a file, so it may have only letters, digits, _ and -, and must "
                "differ from the other analyses by more than letter case.",
            )
        keys = node.mapping(f"the analysis {name!r}")
        design, earlier, checks = (keys.pop(key, None) for key in ("design", "from", "checks"))
        wording, entries = _wording(keys), _flattened(keys)
        start: Call | list[Reference]
        if design and not earlier:
            start, steps = self.design(str(design.value), design.line)
            own_steps = [entry for entry in entries if entry[0] in STEPS]
            entries = _where_last(steps + own_steps) + [e for e in entries if e[0] not in STEPS]
            kind: type = Survey
            many = False
        elif earlier and earlier.value and not design:
            start = [Reference(str(parent.value), parent.line) for parent in earlier.items()]
            parents = [self.analysis(parent.name, parent.line) for parent in start]
            kind, many = parents[0].kind, len(parents) > 1
            kind = kind if all(parent.kind is kind for parent in parents) else Estimates
        else:
            for key, value in keys.items():
                if key not in (*methods(Survey), "steps") and not (design or earlier):
                    raise unknown_key(
                        value, key, "an analysis", ["design", "from", *methods(Survey)]
                    )
            raise JobError(node.line, f"the analysis {name!r} needs either design or from.")
        calls, kind, many = _read_calls(kind, many, entries)
        if kind is Survey or not calls:
            raise JobError(
                node.line, f"the analysis {name!r} has nothing to compute, such as mean."
            )
        if many:
            raise JobError(
                node.line, f"the analysis {name!r} has several results. End it with pool."
            )
        for part in parts_of(calls):
            if isinstance(part, Reference):
                self.analysis(part.name, part.line)
        chosen = read_checks(checks) if checks else []
        if any(call.name == "compare" for call in (calls[1:] if earlier else calls)):
            raise JobError(node.line, "compare comes straight after from, which lists the fits.")
        named = str(design.value) if design else None
        return Analysis(name, named, start, calls, chosen, kind, node.line, *wording)


def _flattened(entries: dict[str, Node]) -> _Entries:
    """`steps` is a list, so that a method can be used twice. So may `where` be."""
    flat: _Entries = []
    for key, node in entries.items():
        if key == "steps":
            flat += [e for item in node.items() for e in _flattened(item.mapping("a step"))]
        else:
            flat += [(key, item) for item in (node.items() if key == "where" else [node])]
    return flat


def _where_last(steps: _Entries) -> _Entries:
    """Weights are adjusted on the whole sample, and donors are found in the domain."""
    last = max((k + 1 for k, (key, _) in enumerate(steps) if key not in _IN_ORDER), default=0)
    # A variable's aggregates come from its domain, so a condition never moves past one.
    first = max((k + 1 for k, (key, _) in enumerate(steps[:last]) if key == "assign"), default=0)
    moved = sorted(steps[first:last], key=lambda entry: entry[0] == "where")
    return steps[:first] + moved + steps[last:]


def _read_calls(kind: type, many: bool, entries: _Entries) -> tuple[list[Call], type, bool]:
    calls: list[Call] = []
    for key, node in entries:
        known = methods(kind) if kind.__module__.startswith("svyduck") else {}
        known = known | (COMBINERS if issubclass(kind, Estimates) else {})
        if key not in known:
            after = (
                f"what {calls[-1].name} gives" if calls and kind is not Survey else "an analysis"
            )
            raise unknown_key(node, key, after, [*known, "checks", "steps", "title", "description"])
        supplied = list(parameters(known[key]))[:1] if key in COMBINERS else []
        calls.append(read_call(key, known[key], node, supplied))
        kind, listed = (kind, False) if key == "pool" else returned(known[key], kind)
        many = listed or (many and key not in COMBINERS)
    return calls, kind, many
