"""Converts CSV and its kin to Parquet: in one pass for the types and one for the values."""

import itertools
import re
from collections import Counter
from dataclasses import replace
from pathlib import Path
from urllib.parse import unquote

from svyduck.engines.session import Session
from svyduck.engines.templates import render
from svyduck.errors import SourceError, SvyduckError
from svyduck.expressions.quoting import path_literal, string
from svyduck.expressions.scope import TEXT_TYPE, Traits
from svyduck.sources.formats.column_types import typed_fields
from svyduck.sources.formats.decoding import find_encoding, text_blocks
from svyduck.sources.formats.identify import READ_ERRORS, unreadable
from svyduck.sources.formats.layout import Layout, find_layout
from svyduck.sources.formats.options import ReadOptions
from svyduck.sources.formats.parts import Field


def convert_text(
    session: Session, file: Path, options: ReadOptions, target: Path, cautions: list[str]
) -> list[Field]:
    clean = target.with_name("clean.csv")
    try:
        layout = _write_clean(file, options, clean, cautions)
    except READ_ERRORS as error:
        raise unreadable(file, error) from None
    partitions = dict(
        part.split("=", 1) for part in file.parent.parts if re.fullmatch(r"[^=]+=[^=]*", part)
    )
    partitions = {name: value for name, value in partitions.items() if name not in layout.names}
    names = [*layout.names, *partitions]
    sql = render(
        "delimited",
        path=path_literal(str(clean)),
        delimiter=string(layout.delimiter),
        width=len(layout.names),
        constants=[string(unquote(value)) for value in partitions.values()],
    )
    try:
        fields = typed_fields(session, f"({sql})", names, file, layout.delimiter, options)
        typed = ", ".join(f"{field.sql} AS c{j}" for j, field in enumerate(fields))
        session.write(f"SELECT {typed} FROM ({sql})", str(target), {})
    except SvyduckError as error:
        raise _bad_line(file, layout, error) from None
    clean.unlink()

    uses, kept = Counter(names), {}
    for j, field in enumerate(fields):
        kept[field.name] = replace(field, sql=f"c{j}")
        if uses[field.name] > 1:
            fault = f"{file} has {uses[field.name]} columns named {field.name!r}. Rename them."
            kept[field.name] = Field(field.name, "''", TEXT_TYPE, Traits(fault=fault))
    return list(kept.values())


def _write_clean(file: Path, options: ReadOptions, clean: Path, cautions: list[str]) -> Layout:
    """The rows alone as UTF-8. Other lines stay, empty, so that errors have the right number."""
    blocks = text_blocks(file, find_encoding(file, options.encoding, cautions))
    head = next(blocks, "")
    layout = find_layout(file, head, options.delimiter)
    skipped, delimiter = layout.lines_before_rows, re.escape(layout.delimiter)
    blank = re.compile(rf"\n[ \t\xa0{delimiter}]+(?=\n)")
    with clean.open("w", encoding="utf-8", newline="") as out:
        for block in itertools.chain(["\n" * skipped + head.split("\n", skipped)[-1]], blocks):
            if layout.padded_quotes:
                block = re.sub(rf'(?m)(^|{delimiter})  +"', r'\1"', block)
            out.write(blank.sub("\n", f"\n{block}")[1:])
    return layout


def _bad_line(file: Path, layout: Layout, error: SvyduckError) -> SvyduckError:
    found = re.search(r"Error on Line: (\d+)", message := str(error))
    if not found:
        return SourceError(f"{file} cannot be read. {message}")
    cause = "has a quote that is not closed or not doubled, or is too long"
    if fields := re.search(r"Found: (\d+)", message):
        cause = f"has {'too many' if int(fields[1]) > len(layout.names) else fields[1]} fields"
    text = re.search(r"Original Line: (.*?)(?: Expected Number|$)", message)
    shown = f" ({text[1][:60].rstrip('.')!r})" if text and text[1].strip(".") else ""
    return SourceError(
        f"Line {int(found[1]):,} of {file} {cause}{shown}, where the header has "
        f"{len(layout.names)} fields split by {layout.delimiter!r}. Mend or remove the line, "
        "fetch the file again if it was cut short, or give delimiter= in sd.read."
    )
