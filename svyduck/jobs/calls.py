"""A job's keys are read off the Python API: its methods' names, parameters and types."""

import inspect
import operator
import typing
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, reduce
from types import UnionType
from typing import Any, Self

import pydantic

from svyduck.designs.stages import Stage
from svyduck.engines.duckdb_engine import DuckDB
from svyduck.jobs.document import Node
from svyduck.jobs.syntax import JobError
from svyduck.models.fit import Fit
from svyduck.results.summary import Summary
from svyduck.sources.database import database_table
from svyduck.sources.files import read
from svyduck.sources.query import query
from svyduck.sources.spark import spark_table

SOURCES: dict[str, Callable[..., Any]] = {
    "read": read,
    "query": query,
    "duckdb": database_table,
    "spark": spark_table,
}
# These take or give objects that exist only in Python.
_PYTHON_ONLY = ("plot", "to_pandas", "connection", "self")
_LENIENT = pydantic.ConfigDict(coerce_numbers_to_str=True)


@dataclass(frozen=True)
class Call:
    """A method or function with its arguments, which may hold Calls and References."""

    name: str
    arguments: dict[str, Any]
    function: Callable[..., Any] = field(repr=False)
    line: int = field(repr=False)


@dataclass(frozen=True)
class Reference:
    """The result of another analysis."""

    name: str
    line: int = field(repr=False)


def parts_of(value: object) -> Iterator[Call | Reference]:
    if isinstance(value, Call | Reference):
        yield value
    if isinstance(value, Call):
        value = value.arguments
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list | tuple):
        for part in value:
            yield from parts_of(part)


@cache
def methods(kind: type) -> dict[str, Callable[..., Any]]:
    members = inspect.getmembers(kind, inspect.isfunction)
    if issubclass(kind, Summary):  # in Python its tests are an attribute
        members.append(("tests", vars(Summary)["tests"].fget))
    return {name: method for name, method in members if name[0] != "_" and name not in _PYTHON_ONLY}


def hints(function: Callable[..., Any]) -> dict[str, Any]:
    return typing.get_type_hints(function.__init__ if isinstance(function, type) else function)  # type: ignore[misc]


def returned(function: Callable[..., Any], owner: type) -> tuple[type, bool]:
    """The type of the result, and whether it is a list of those."""
    hint = hints(function)["return"]
    many = typing.get_origin(hint) is list
    hint = typing.get_args(hint)[0] if many else hint
    return owner if hint is Self else hint, many


def parameters(function: Callable[..., Any]) -> dict[str, inspect.Parameter]:
    listed = inspect.signature(function).parameters
    return {name: parameter for name, parameter in listed.items() if name not in _PYTHON_ONLY}


def read_call(
    name: str, function: Callable[..., Any], node: Node, supplied: Sequence[str] = ()
) -> Call:
    """A value that is not a mapping is the first argument. `supplied` come from elsewhere."""
    known = {key: entry for key, entry in parameters(function).items() if key not in supplied}
    others = next((key for key, entry in known.items() if entry.kind is entry.VAR_KEYWORD), None)
    if node.value is None or isinstance(node.value, dict) or not known:
        given = node.mapping(name, None if others else known)
    else:
        given = {next(iter(known)): node}
    for key, entry in known.items():
        if entry.default is entry.empty and key not in given and key != others:
            raise JobError(node.line, f"{name} needs the key {key!r}.")
    types, arguments = hints(function), {}
    for key, value in given.items():
        if key in known and known[key].kind is inspect.Parameter.VAR_POSITIONAL:
            arguments[key] = [read_value(key, types[key], entry) for entry in value.items()]
        else:
            arguments[key] = read_value(key, types[key if key in known else str(others)], value)
    return Call(name, arguments, function, node.line)


def read_value(key: str, hint: Any, node: Node) -> Any:
    """In the API, a parameter of type `object` is a source, or counts that may come from one."""
    if hint is object:
        return _source(node)
    if _without_choices(hint) is str and isinstance(node.value, bool):
        return str(node.value)
    if hint is Fit:
        return Reference(str(node.value), node.line)
    if DuckDB in typing.get_args(hint):
        return read_call(key, DuckDB, node)
    if hint == Sequence[Stage]:
        return [read_call("a stage", Stage, part) for part in node.items()]
    try:
        value = pydantic.TypeAdapter(_without_choices(hint), config=_LENIENT).validate_python(
            node.plain()
        )
    except pydantic.ValidationError as error:
        wanted = dict.fromkeys(
            part["msg"].removeprefix("Input should be ") for part in error.errors()
        )
        reason = f"must be {' or '.join(wanted)}".replace("an instance of Sequence", "a list")
        raise JobError(node.line, f"{key} is {node.plain()!r}, but {reason}.") from None
    if typing.get_origin(hint) is Mapping and typing.get_args(hint)[1] is object:
        return dict(zip(value, map(_source, node.value.values()), strict=True))
    return value


def _without_choices(hint: Any) -> Any:
    """The method itself refuses a word that it does not know, and offers the nearest."""
    parts = typing.get_args(hint)
    if typing.get_origin(hint) is typing.Literal:
        return str
    if typing.get_origin(hint) in (typing.Union, UnionType):
        return reduce(operator.or_, map(_without_choices, parts))
    return hint


def _source(node: Node) -> Any:
    if isinstance(node.value, str | list):
        return read_call("read", read, node)
    if not isinstance(node.value, dict):
        return node.value
    if all(isinstance(entry.value, int | float) for entry in node.value.values()):
        return node.plain()
    if "path" in node.value:
        return read_call("read", read, node)
    if len(kinds := node.mapping("a source (counts must all be numbers)", [*SOURCES, "path"])) > 1:
        raise JobError(node.line, f"a source has one of the keys {', '.join(SOURCES)}.")
    [(kind, options)] = kinds.items()
    return read_call(kind, SOURCES[kind], options)
