"""Writes api.md from the docstrings: python docs/make_api.py"""

import inspect
import re
from functools import cached_property
from pathlib import Path

import svyduck as sd

INTRODUCTION = """# API reference

Everything public is here. The modules that it comes from are private, as are the constructors of
results and the attributes of what `sd.read` and `sd.query` return. This page is made from the
docstrings by `docs/make_api.py`, and `help()` shows each with an example.
"""


def signature(function):
    listed = inspect.signature(function).parameters.values()
    plain = [one.replace(annotation=one.empty) for one in listed if one.name != "self"]
    return str(inspect.Signature(plain))


def prose(thing):
    text = re.sub(r"(?ms)^>>>.*", "", inspect.getdoc(thing) or "").strip()

    def as_list(found):
        entries = re.sub(r"\n {8}", " ", found[1])
        return re.sub(r"(?m)^ {4}([\w, ]+):", r"- `\1`:", entries)

    return re.sub(r"(?m)^(?:Args|Attributes):\n((?: {4}.*\n?)+)", as_list, text)


def members(kind, prefix, inherited=None):
    for name, member in inspect.getmembers(kind):
        if name[0] == "_" or getattr(inherited, name, None) is member:
            continue
        if inspect.isfunction(member):
            yield f"### `{prefix}.{name}{signature(member)}`\n\n{prose(member)}\n"
        elif isinstance(member, property | cached_property):
            yield f"### `{prefix}.{name}`\n\n{prose(member)}\n"


def page():
    public = {name: getattr(sd, name) for name in sd.__all__}
    made = [sd.Design, sd.ReplicateDesign, sd.PPSDesign, sd.Stage, sd.DuckDB]
    made += [one for one in public.values() if inspect.isfunction(one)]
    parts = [INTRODUCTION, "## Designs, sources and functions\n"]
    parts += [f"### `sd.{one.__name__}{signature(one)}`\n\n{prose(one)}\n" for one in made]
    parts += ["## Methods of every design\n", *members(sd.Design, "design")]
    others = [one for one in public.values() if one not in made]
    for kind in sorted(
        others, key=lambda kind: (issubclass(kind, Exception), kind is not sd.Estimates)
    ):
        base = kind.__mro__[1] if kind.__mro__[1] in others else None
        also = f" It is a kind of `{base.__name__}`." if base else ""
        parts += [f"## `sd.{kind.__name__}`\n\n{prose(kind)}{also}\n"]
        parts += [] if issubclass(kind, Exception) else members(kind, kind.__name__, base)
    return "\n".join(parts)


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(page(), encoding="utf-8")
