"""Converts CSV and its kin to Parquet, by way of a clean copy of the rows."""

import itertools
import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from svyduck.engines.session import Session
from svyduck.errors import SourceError, SvyduckError, listing
from svyduck.expressions.scope import TEXT_TYPE, Traits
from svyduck.sources.formats.codebook import Codebook
from svyduck.sources.formats.column_types import Table, write_typed
from svyduck.sources.formats.data_file import READ_ERRORS, DataFile, unreadable
from svyduck.sources.formats.decoding import find_encoding, text_blocks
from svyduck.sources.formats.fields import Field
from svyduck.sources.formats.header import Header, find_header
from svyduck.sources.formats.lines import cut_footer, cut_last_lines, without_skipped
from svyduck.sources.formats.options import ReadOptions


def convert_text(
    session: Session,
    file: DataFile,
    codebook: Codebook | None,
    options: ReadOptions,
    target: Path,
    cautions: list[str],
    origin: DataFile | None = None,
) -> list[Field]:
    """`origin` is the file that messages name, if this one was made from it."""
    clean, origin = target.with_name("clean.csv"), origin or file
    try:
        declared = codebook.encoding if codebook else None
        blocks = text_blocks(file, find_encoding(file, options.encoding, cautions, declared))
        blocks = without_skipped(origin, blocks, options.skip)
        head = next(blocks, "")
        header = find_header(origin, head, options)
        rows = _write_clean(head, blocks, header, clean)
    except READ_ERRORS as error:
        raise unreadable(origin, error) from None
    cut_last_lines(origin, clean, options.skip)
    may_have_footer = len(header.names) > 1 and not isinstance(options.skip, tuple)
    if may_have_footer and (footer := cut_footer(clean, header.delimiter, rows)):
        cautions.append(
            f"The end of {origin} was taken for a footer, and left out: "
            f"{listing((line[:60] for line in footer), most=3)}. To confirm that give "
            f"skip={list(range(-len(footer), 0))} in sd.read, and to keep it skip=[]."
        )

    entries = codebook.entries if codebook else ()
    table = Table(origin, clean, header.names, header.delimiter, '"', entries, header.unnamed)
    try:
        fields = write_typed(session, table, options, target)
    except SvyduckError as error:
        raise _bad_line(origin, header, error) from None
    uses, kept = Counter(header.names), {}
    for field in fields:
        kept[field.name] = field
        if uses[field.name] > 1:
            fault = f"{origin} has {uses[field.name]} columns named {field.name!r}. Rename them."
            kept[field.name] = Field(field.name, "''", TEXT_TYPE, Traits(fault=fault))
    return list(kept.values())


def _write_clean(head: str, blocks: Iterator[str], header: Header, clean: Path) -> str:
    """The rows alone as UTF-8. Other lines stay, empty, so that errors have the right number.

    Returns the first block as it was written.
    """
    skipped, delimiter = header.lines_before_rows, re.escape(header.delimiter)
    blank = re.compile(rf"\n[ \t\xa0{delimiter}]+(?=\n)")
    first = "\n" * skipped + head.split("\n", skipped)[-1]
    with clean.open("w", encoding="utf-8", newline="") as out:
        for block in itertools.chain([first], blocks):
            if header.padded_quotes:
                block = re.sub(rf'(?m)(^|{delimiter})  +"', r'\1"', block)
            out.write(blank.sub("\n", f"\n{block}")[1:])
    return first


def _bad_line(file: DataFile, header: Header, error: SvyduckError) -> SvyduckError:
    line = re.search(r"Error on Line: (\d+)", message := str(error))
    if not line:
        return error if str(file) in message else SourceError(f"{file} cannot be read. {message}")
    cause = "has a quote that is not closed or not doubled, or is too long"
    if fields := re.search(r"Found: (\d+)", message):
        count = "too many" if int(fields[1]) > len(header.names) else fields[1]
        cause = "has only one field" if count == "1" else f"has {count} fields"
    text = re.search(r"Original Line: (.*?)(?: Expected Number|$)", message)
    shown = f" ({text[1][:60].rstrip('.')!r})" if text and text[1].strip(".") else ""
    return SourceError(
        f"Line {int(line[1]):,} of {file} {cause}{shown}, where the header has "
        f"{len(header.names)} fields split by {header.delimiter!r}. Mend the line, fetch the file "
        f"again if it was cut short, or in sd.read give skip=[{line[1]}] or delimiter=."
    )
