"""Reads a job file as values that know their line, with variables filled in."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from svyduck.errors import suggestion
from svyduck.jobs.syntax import JobError, compose

_MOST_VALUES = 1_000_000
_VARIABLE = re.compile(r"\$(\$?)\{(\w+)(?::-([^}]*))?\}")
_HIDE, _SHOW = str.maketrans("{}", "\ue000\ue001"), str.maketrans("\ue000\ue001", "{}")
# As in YAML 1.2, but for leading zeros. Version 1.1 would make No a boolean and 1e6 text.
_PLAIN: dict[str, Any] = {
    r"|~|null|Null|NULL": lambda _: None,
    r"(?i:true|false)": lambda text: text.lower() == "true",
    r"[-+]?(0|[1-9][\d_]*)(?<!_)": lambda text: int(text.replace("_", "")),
    r"[-+]?((0|[1-9]\d*)(\.\d*)?|\.\d+)([eE][-+]?\d+)?": float,
    r"[-+]?\.(?i:inf)": lambda text: float(text.replace(".", "")),
}


@dataclass(frozen=True)
class Node:
    """A value in a job file."""

    value: Any
    """A scalar, a list of Nodes or a dict of them."""
    line: int

    def plain(self) -> Any:
        if isinstance(self.value, dict):
            return {key: node.plain() for key, node in self.value.items()}
        return [node.plain() for node in self.value] if isinstance(self.value, list) else self.value

    def mapping(self, what: str, known: Any = None) -> dict[str, "Node"]:
        """Its entries, whose keys must be among `known` if that is given."""
        if not isinstance(self.value, dict | None):
            raise JobError(self.line, f"{what} must have keys and values, not {self.plain()!r}.")
        entries = {str(key): node for key, node in (self.value or {}).items()}
        for key, node in entries.items():
            if known is not None and key not in known:
                raise unknown_key(node, key, what, known)
        return entries

    def items(self) -> list["Node"]:
        """Its entries, or itself if it is not a list."""
        return self.value if isinstance(self.value, list) else [self]


def unknown_key(node: Node, key: str, what: str, known: Any) -> JobError:
    advice = suggestion(key, known) if known else "It takes none."
    if node.value is None and not key.isidentifier():
        advice = "Inside {...}, put quotes round a value that has a comma."
    return JobError(node.line, f"{key!r} is not a key of {what}. {advice}")


def load(path: Path, given: Mapping[str, str]) -> Node:
    try:
        raw = path.read_bytes()
        text = raw.decode("utf-16" if raw.startswith((b"\xff\xfe", b"\xfe\xff")) else "utf-8-sig")
    except OSError as error:
        raise JobError(None, f"the job cannot be read: {error.strerror}.") from None
    except UnicodeError as error:
        raise JobError(None, f"this is not YAML in UTF-8 or UTF-16: {error}") from None
    # Inside {...} YAML would take a variable's braces for its own, so they are hidden from it.
    root = compose(_VARIABLE.sub(lambda match: match[0].translate(_HIDE), text))
    if not isinstance(root, yaml.MappingNode):
        raise JobError(1, "a job needs the keys designs and analyses.")

    reader = _Reader({**os.environ, **given})
    for key, value in root.value:
        if key.value == "vars":
            reader.define_defaults(value)
    document = reader.read(root)
    for name in given.keys() - reader.named:
        advice = suggestion(name, sorted(reader.named)) if reader.named else "It has no variables."
        raise JobError(None, f"the job does not use --var {name}. {advice}")
    return document


class _Reader:
    """Turns YAML's nodes into Nodes."""

    def __init__(self, variables: dict[str, str]) -> None:
        self.variables, self.named, self._count = variables, set[str](), 0
        self._collections: dict[str, Node] = {}

    def define_defaults(self, node: yaml.Node) -> None:
        """Single values stay text, since they may be put into longer text."""
        as_text = self.read(node, typed=False).mapping("vars")
        for name, default in as_text.items():
            if name in self.variables:
                continue
            if isinstance(default.value, list | dict):
                self._collections[name] = default
            else:
                self.variables[name] = str(default.value)
        if self._collections:
            typed = self.read(node).mapping("vars")
            self._collections = {
                name: typed.get(name, raw) for name, raw in self._collections.items()
            }
        self.named |= as_text.keys()

    def read(self, node: yaml.Node, typed: bool = True, depth: int = 0) -> Node:
        line, self._count = node.start_mark.line + 1, self._count + 1
        if self._count > _MOST_VALUES or depth > 50:
            raise JobError(line, "the job is too large, or an alias refers to itself.")
        if isinstance(node, yaml.SequenceNode):
            return Node([self.read(item, typed, depth + 1) for item in node.value], line)
        if isinstance(node, yaml.MappingNode):
            return Node(self._entries(node, typed, depth + 1), line)
        written = node.value.translate(_SHOW)
        alone = _VARIABLE.fullmatch(written)
        if alone and not alone[1] and alone[2] in self._collections:
            return Node(self._collections[alone[2]].value, line)
        text = _VARIABLE.sub(lambda match: self._filled(match, line), written)
        quoted = getattr(node, "style", None) and not alone
        for pattern, convert in _PLAIN.items() if typed and not quoted else ():
            if re.fullmatch(pattern, text):
                return Node(convert(text), line)
        return Node(text, line)

    def _entries(self, node: yaml.MappingNode, typed: bool, depth: int) -> dict[Any, Node]:
        merged: dict[Any, Node] = {}
        entries: dict[Any, Node] = {}
        for key_node, value_node in node.value:
            key, value = self.read(key_node, typed, depth), self.read(value_node, typed, depth)
            name = key.plain()
            name = tuple(name) if isinstance(name, list) else "null" if name is None else name
            if any(isinstance(part.value, dict) or part.items()[1:] for part in key.items()):
                raise JobError(key.line, "a key must be a name or a list. A variable is ${name}.")
            if name == "<<":
                for other in value.items():
                    other.mapping("<<")
                    merged = (other.value or {}) | merged
            elif name in entries:
                raise JobError(key.line, f"{name!r} is already on line {entries[name].line}.")
            else:
                entries[name] = Node(value.value, key.line)
        return merged | entries

    def _filled(self, match: re.Match[str], line: int) -> str:
        escaped, name, default = match.groups()
        if escaped:
            return match[0][1:]
        self.named.add(name)
        if name in self._collections:
            raise JobError(
                line,
                f"${{{name}}} is a list or a mapping, so it cannot be part of some text. "
                "Use it as a whole value.",
            )
        if name not in self.variables and default is None:
            raise JobError(
                line, f"${{{name}}} has no value. Give --var {name}=..., or a default under vars."
            )
        return self.variables.get(name, default)
