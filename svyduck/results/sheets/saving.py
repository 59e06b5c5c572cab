"""Writes sheets and images to a file of the kind that its name says."""

import io
import os
import warnings
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import polars as pl

from svyduck.atomic import replacing
from svyduck.errors import SvyduckError, listing
from svyduck.results.sheets.excel import as_workbook
from svyduck.results.sheets.html import as_page
from svyduck.results.sheets.latex import as_latex
from svyduck.results.sheets.sheet import Image, Sheet
from svyduck.results.sheets.text import FORMULA, as_csv, as_markdown
from svyduck.results.sheets.word import as_document

FilePath = str | os.PathLike[str]
_KINDS = (".xlsx", ".docx", ".html", ".tex", ".md", ".csv")
_LIBRARIES = {".xlsx": "xlsxwriter", ".docx": "docx", ".tex": "pylatexenc"}


def kind_of(path: FilePath) -> str:
    """Its ending, if such a file can be written here."""
    kind = Path(path).suffix.lower() if isinstance(path, str | os.PathLike) else ""
    if kind not in _KINDS:
        raise SvyduckError(f"The name {str(path)!r} must end in one of {listing(_KINDS)}.")
    if kind in _LIBRARIES and find_spec(_LIBRARIES[kind]) is None:
        raise SvyduckError(f"Saving as {kind} needs svyduck's extra 'publish'. Install that.")
    return kind


def save_parts(path: FilePath, parts: Sequence[Sheet | Image]) -> None:
    kind, sheets = kind_of(path), [part for part in parts if isinstance(part, Sheet)]
    if kind == ".xlsx":
        write_bytes(path, as_workbook(parts, [part.title for part in parts]))
    elif kind == ".docx":
        write_bytes(path, as_document(parts))
    elif kind == ".html":
        write_bytes(path, as_page(parts).encode())
    elif len(sheets) < len(parts):
        raise SvyduckError(f"A {kind} file cannot hold a plot. Use .docx, .xlsx or .html.")
    elif kind == ".csv" and sheets[1:]:
        raise SvyduckError("A .csv file holds one table. Use .xlsx for several.")
    else:
        writer = {".csv": as_csv, ".md": as_markdown, ".tex": as_latex}[kind]
        write_bytes(path, "\n".join(map(writer, sheets)).encode())


def write_bytes(path: FilePath, content: bytes) -> None:
    with replacing(path) as partial:
        partial.write_bytes(content)


def write_frame(path: FilePath, table: pl.DataFrame) -> None:
    """As CSV, with all its digits."""
    heads = pl.Series(table.columns).str.replace(FORMULA, "'$1")
    texts = pl.selectors.string() | pl.selectors.enum() | pl.selectors.categorical()
    table = table.with_columns(texts.cast(pl.String).str.replace(FORMULA, "'$1"))
    with replacing(path) as partial:
        table.rename(dict(zip(table.columns, heads, strict=True))).write_csv(
            partial, include_bom=True
        )


def image_of(figure: Any, title: str = "", dpi: int = 200) -> Image:
    with warnings.catch_warnings(action="ignore"):  # of letters that the font lacks
        figure.savefig(written := io.BytesIO(), format="png", dpi=dpi)
    return Image(title, written.getvalue(), float(figure.get_figwidth()))
