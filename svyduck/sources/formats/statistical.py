"""Converts SAS, Stata and SPSS files, and describes their columns from their dictionaries."""

import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import polars as pl

from svyduck.engines.session import Session
from svyduck.engines.templates import aggregate
from svyduck.errors import SourceError, SvyduckError, lack_of_room
from svyduck.expressions.scope import Kind, SqlType
from svyduck.sources.formats.calendars import calendar_of
from svyduck.sources.formats.data_file import DataFile, unreadable
from svyduck.sources.formats.exact_reader import ExactReader, code_text
from svyduck.sources.formats.fields import Field
from svyduck.sources.formats.identify import XPT
from svyduck.sources.formats.options import ReadOptions
from svyduck.sources.formats.statistical_rows import write_rows


def convert_statistical(
    session: Session,
    file: DataFile,
    kind: str,
    options: ReadOptions,
    catalog: Path | None,
    target: Path,
) -> list[Field]:
    with file.on_disk(target.with_name("member")) as path:
        try:
            reader = write_rows(file, path, kind, options, target)
        except SvyduckError:
            raise
        except UnicodeError:
            raise SourceError(
                f"{file} has a long string (strL) that is not UTF-8. In Stata, run unicode "
                "translate on it, or recast that variable to str."
            ) from None
        # The readers raise plain exceptions, and one panics on some damaged files.
        except (Exception, pl.exceptions.PanicException) as error:
            raise (error if lack_of_room(error) else unreadable(file, error)) from None

    rows = session.parquet([str(target)], partitions=False)
    types, dictionary = session.types(f"SELECT * FROM {rows}"), reader.dictionary
    formats = _read_catalog(catalog, options.encoding) if catalog else None
    names, _ = reader.decoded(dictionary.column_names, "the variables' names")
    fields = []
    for j, (stored, name) in enumerate(zip(dictionary.column_names, names, strict=True)):
        [label], _ = reader.decoded([dictionary.column_labels[j] or ""], name)
        field = Field(name, f"c{j}", types[f"c{j}"], replace(reader.traits(stored), label=label))
        display_format = dictionary.original_variable_types.get(stored)
        if formats is None:
            field = _with_labels(field, reader, stored)
        else:
            given = formats.get(_format_name(display_format or ""), {})
            field = replace(field, value_labels=_by_code_text(given, reader.is_text(stored)))
        if not reader.is_text(stored):
            field = _with_special_values(session, rows, field, kind, options)
            field = _with_calendar(session, rows, field, kind, display_format)
        fields.append(field)
    return fields


def _with_labels(field: Field, reader: ExactReader, stored: str) -> Field:
    given = _by_code_text(
        reader.dictionary.variable_value_labels.get(stored, {}), reader.is_text(stored)
    )
    texts, traits = reader.decoded([*given, *given.values()], f"a label of {field.name}")
    labels = dict(zip(texts[: len(given)], texts[len(given) :], strict=True))
    return replace(field, value_labels=labels, label_traits=traits)


def _by_code_text(labels: Mapping[Any, str], is_text: bool) -> dict[str, str]:
    pairs = ((code.strip() if is_text else code_text(code), text) for code, text in labels.items())
    return {code: text.strip() for code, text in pairs if text and text.strip() and code != "nan"}


def _read_catalog(catalog: Path, encoding: str | None) -> dict[str, Mapping[Any, str]]:
    """The labels of each SAS format."""
    import pyreadstat

    try:
        _, dictionary = pyreadstat.read_sas7bcat(str(catalog), encoding, output_format="dict")
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeError) as error:
        raise SourceError(
            f"{catalog} cannot be read as a SAS format catalogue ({error}). "
            "Give another as catalog=, or its encoding=."
        ) from None
    return {_format_name(name): labels for name, labels in dictionary.value_labels.items()}


def _format_name(display_format: str) -> str:
    return re.sub(r"\d*(\.\d*)?$", "", display_format.upper())


def _with_special_values(
    session: Session, rows: str, field: Field, kind: str, options: ReadOptions
) -> Field:
    """A number whose codes for missing were kept is text, if it has any such as .a."""
    if kind == XPT and options.codes(field.name) == ():
        caution = f"{field.name!r} cannot keep special missing values from a SAS transport file."
        return replace(field, traits=replace(field.traits, caution=caution))
    if field.type.kind is not Kind.TEXT:
        return field
    special = {"special": f"bool_or(starts_with({field.sql}, '.'))"}
    if session.fetch(aggregate(rows, special)).item():
        return replace(field, traits=replace(field.traits, numerals="DOUBLE"))
    return replace(field, sql=f"CAST({field.sql} AS DOUBLE)", type=SqlType("DOUBLE", Kind.FLOAT))


def _with_calendar(
    session: Session, rows: str, field: Field, kind: str, display_format: str | None
) -> Field:
    """A column stays a number if a value does not fit, as a duration of over 24 hours does not."""
    if not field.type.kind.is_number or (calendar := calendar_of(kind, display_format)) is None:
        return field
    number, (low, high) = f"CAST({field.sql} AS DOUBLE)", calendar.limits
    unfit = {"unfit": f"bool_or({number} < {low} OR {number} >= {high})"}
    if session.fetch(aggregate(rows, unfit)).item():
        return field
    return replace(field, sql=calendar.sql(number), type=SqlType(calendar.type, Kind.TIME))
