"""Reads the layout and labels in the SAS program that an agency ships with a fixed-width file."""

import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from svyduck.errors import SourceError
from svyduck.sources.formats.codebook import Codebook, Declared, Entry
from svyduck.sources.formats.data_file import READ_ERRORS, DataFile, unreadable
from svyduck.sources.formats.decoding import find_encoding, text_blocks

_QUOTED = r"""'(?:[^']|'')*'|"(?:[^"]|"")*\""""
_NAME = r"[A-Za-z_]\w*"
_STATEMENT = re.compile(
    rf"(?:\s|/\*.*?\*/)*+(?:%?\*[^;]*|((?:/\*.*?\*/|{_QUOTED}|[^;])*+));?", re.S
)
_POINTER = re.compile(r"\s*([@+])\s*(\d+)")
_FIELD = re.compile(
    rf"""\s*(?P<name>{_NAME})\s*(?P<text>\$)?\s*
    (?: (?:CHAR|BEST|COMMA|F|Z)?(?P<width>\d+)\.(?P<implied>\d*)
      | (?P<first>\d+)(?:\s*-\s*(?P<last>\d+))?(?:\s*\.(?P<decimals>\d+))?
    )(?![\w.])""",
    re.VERBOSE | re.IGNORECASE,
)


def read_sas_program(path: Path) -> Codebook:
    statements = list(_statements(path))
    inputs = [rest for word, rest in statements if word == "input"]
    if len(inputs) != 1:
        raise SourceError(
            f"{path} has {len(inputs)} INPUT statements, but a layout is a SAS program with one, "
            "a DDI codebook or a dict. Keep only the statement for your file."
        )
    labels, formats = _variable_labels(statements), _value_labels(statements)
    changed = _changed(statements)
    entries = []
    for entry in _entries(path, inputs[0]):
        key, caution = entry.name.lower(), ""
        if key in changed:
            caution = (
                f"{path} changes {entry.name!r} after reading it ({changed[key]}), which is not "
                "done here. Do the same in an expression or in sd.query(...)."
            )
        label, value_labels = labels.get(key, ""), formats.get(key, ())
        entries.append(replace(entry, label=label, value_labels=value_labels, caution=caution))
    return Codebook(tuple(entries))


def _statements(path: Path) -> Iterator[tuple[str, str]]:
    """Each one's first word in lower case, and the rest, without comments."""
    try:
        file = DataFile(path)
        program = "".join(text_blocks(file, find_encoding(file, None, [])))
    except READ_ERRORS as error:
        raise unreadable(path, error) from None
    for match in _STATEMENT.finditer(program):
        statement = re.sub(rf"({_QUOTED})|/\*.*?\*/", r"\1 ", match[1] or "", flags=re.S)
        if words := re.match(r"\s*(\w+)(.*)", statement, re.S):
            yield words[1].lower(), words[2]


def _entries(path: Path, statement: str) -> Iterator[Entry]:
    statement, at, column = statement.rstrip(), 0, 1
    while at < len(statement):
        if pointer := _POINTER.match(statement, at):
            column = int(pointer[2]) + (column if pointer[1] == "+" else 0)
            at = pointer.end()
            continue
        field = _FIELD.match(statement, at)
        if field is None:
            raise SourceError(
                f"The INPUT statement in {path} cannot be read at "
                f"{' '.join(statement[at:].split())[:40]!r}. Each variable needs its columns, as "
                "in AGE 5-6, or a plain width, as in @5 AGE 2. Or give layout= as a dict."
            )
        first = column if field["width"] else int(field["first"])
        last = first + int(field["width"]) - 1 if field["width"] else int(field["last"] or first)
        decimals = int(field["implied"] or field["decimals"] or 0)
        declared = Declared.TEXT if field["text"] else Declared.NUMBER
        yield Entry(field["name"], first, last, decimals, declared)
        at, column = field.end(), last + 1


def _variable_labels(statements: list[tuple[str, str]]) -> dict[str, str]:
    texts = (rest for word, rest in statements if word == "label")
    pairs = (pair for text in texts for pair in re.findall(rf"({_NAME})\s*=\s*({_QUOTED})", text))
    return {name.lower(): _unquoted(label) for name, label in pairs}


def _value_labels(statements: list[tuple[str, str]]) -> dict[str, tuple[tuple[str, str], ...]]:
    """By variable. Only single values are taken from a format, and not ranges or lists."""
    formats: dict[str, tuple[tuple[str, str], ...]] = {}
    by_variable: dict[str, tuple[tuple[str, str], ...]] = {}
    for word, rest in statements:
        if word == "value" and (named := re.match(rf"\s*(\$?\s*{_NAME})(.*)", rest, re.S)):
            pairs = re.findall(rf"((?:{_QUOTED}|[^='\"])+)=\s*({_QUOTED})", named[2])
            formats["".join(named[1].lower().split())] = tuple(
                (_unquoted(code.strip()), _unquoted(label))
                for code, label in pairs
                if re.fullmatch(rf"-?\d*\.?\d+|{_QUOTED}", code.strip())
            )
    for word, rest in statements:
        names = []
        for token in rest.lower().split() if word == "format" else ():
            if "." not in token:
                names.append(token)
                continue
            by_variable |= dict.fromkeys(names, formats.get(re.sub(r"\d*\.\d*$", "", token), ()))
            names = []
    return by_variable


def _changed(statements: list[tuple[str, str]]) -> dict[str, str]:
    """The variables that are assigned to, as when a weight is divided by 100."""
    changed = {}
    for word, rest in statements:
        text = " ".join(f"{word}{rest}".split())
        if target := re.search(rf"(?:^|^else |\bthen )({_NAME}) ?=", text, re.IGNORECASE):
            changed[target[1].lower()] = text[:60]
    return changed


def _unquoted(text: str) -> str:
    if text[:1] not in ("'", '"'):
        return text
    return text[1:-1].replace(text[0] * 2, text[0]).strip()
