"""Sheets and images as HTML that needs no other file."""

import base64
from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

import jinja2
from markupsafe import Markup

from svyduck.results.sheets.sheet import Image, Sheet, printable


@cache
def _macros() -> Any:
    loader = jinja2.PackageLoader("svyduck.results.sheets", ".")
    environment = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True)
    environment.filters["printable"] = printable
    return environment.get_template("sheet.html").module


def style() -> Markup:
    return Markup(_macros().style())


def table_html(sheet: Sheet, faults: Mapping[int, str] | None = None) -> Markup:
    """`faults` gives a class for the cells that show some of the result's rows."""
    return Markup(_macros().table(sheet, faults or {}))


def image_html(image: Image) -> Markup:
    return Markup(_macros().image(image, base64.b64encode(image.png).decode()))


def as_page(parts: Sequence[Sheet | Image]) -> str:
    body = [table_html(part) if isinstance(part, Sheet) else image_html(part) for part in parts]
    return str(_macros().page(parts[0].title, body))
