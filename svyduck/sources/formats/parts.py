"""Stacks files whose columns differ in order or type, and applies codes for missing values."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

from svyduck.engines.templates import union_all
from svyduck.errors import SourceError, suggestion
from svyduck.expressions.quoting import as_decimal, double, identifier, string
from svyduck.expressions.scope import PLAIN, Kind, SqlType, Traits
from svyduck.sources.formats.options import Code, ReadOptions, is_named


@dataclass(frozen=True)
class Field:
    name: str
    sql: str
    type: SqlType
    traits: Traits = PLAIN
    order: tuple[str, ...] = ()
    """Its labels, if it is to be an ENUM."""


@dataclass(frozen=True)
class Part:
    """Rows that have the same columns, from `path` and any files like it."""

    path: str
    rows: str
    fields: Sequence[Field]
    count: int


def stack(parts: Sequence[Part], options: ReadOptions) -> tuple[str, dict[str, Traits]]:
    """A FROM item, and the traits of each of its columns in order."""
    counts = (Counter(field.name.casefold() for field in part.fields) for part in parts)
    exact = {name for counted in counts for name, count in counted.items() if count > 1}
    columns: dict[str, dict[int, Field]] = {}
    for place, part in enumerate(parts):
        for field in part.fields:
            key = field.name if field.name.casefold() in exact else field.name.casefold()
            columns.setdefault(key, {})[place] = without_codes(field, options.codes(field.name))
    names = [next(iter(found.values())).name for found in columns.values()]
    for name, _ in options.missing:
        if name is not None and not any(is_named(known, name) for known in names):
            raise SourceError(
                f"missing= names {name!r}, which is no column. {suggestion(name, names)}"
            )

    selected: list[list[str]] = [[] for _ in parts]
    traits: dict[str, Traits] = {}
    for name, alias, found in zip(names, _aliases(names), columns.values(), strict=True):
        shared = _shared_type(list(found.values()))
        for place, listed in enumerate(selected):
            listed.append(f"{_converted(found.get(place), shared)} AS {identifier(alias)}")
        absent = [part.path for place, part in enumerate(parts) if place not in found]
        traits[name] = _shared_traits(name, list(found.values()), absent)
    queries = [f"SELECT {', '.join(s)} FROM {p.rows}" for s, p in zip(selected, parts, strict=True)]
    return f"({union_all(queries)})", traits


def without_codes(field: Field, codes: Sequence[Code] | None) -> Field:
    kind, sql, tests = field.type.kind, field.sql, []
    if not codes or field.order:  # labelled columns lost their codes before they were labelled
        return field
    numbers = [number for code in codes if (number := as_decimal(str(code))) is not None]
    if numbers and (kind.is_number or field.traits.numerals):
        width = "FLOAT" if field.type.sql == "FLOAT" else "DOUBLE"
        listed = ", ".join(f"CAST({double(float(number))} AS {width})" for number in numbers)
        tests.append(f"CAST({sql} AS {width}) IN ({listed})")
    if kind in (Kind.TEXT, Kind.TIME):
        tests.append(f"CAST({sql} AS VARCHAR) IN ({', '.join(string(str(c)) for c in codes)})")
    return (
        replace(field, sql=f"CASE WHEN {' OR '.join(tests)} THEN NULL ELSE {sql} END")
        if tests
        else field
    )


def _aliases(names: list[str]) -> list[str]:
    """The engine ignores letter case, so a name that differs only by it gets a number."""
    taken, seen, aliases = {name.casefold() for name in names}, set[str](), []
    for name in names:
        alias, number = name, 0
        while alias.casefold() in (taken if number else seen):
            alias = f"{name}_{(number := number + 1)}"
        seen.add(alias.casefold())
        taken.add(alias.casefold())
        aliases.append(alias)
    return aliases


def _shared_type(fields: list[Field]) -> str | None:
    """None where the engine's own choice loses nothing."""
    types, kinds = {f.type.sql for f in fields}, {f.type.kind for f in fields}
    if all(field.order for field in fields):
        labels = dict.fromkeys(label for field in fields for label in field.order)
        return f"ENUM({', '.join(map(string, labels))})"
    if len(types) > 1 and Kind.TEXT in kinds:
        return "VARCHAR"
    # Left alone, integers and decimals would be rounded to a FLOAT's seven digits.
    return (
        "DOUBLE"
        if len(types) > 1 and Kind.FLOAT in kinds and all(k.is_number for k in kinds)
        else None
    )


def _converted(field: Field | None, shared: str | None) -> str:
    sql = field.sql if field else "NULL"
    if field and shared == "VARCHAR" and field.type.kind in (Kind.FLOAT, Kind.DECIMAL):
        return rf"regexp_replace(CAST({sql} AS VARCHAR), '\.0*$', '')"  # 1.0 is the code '1'
    return f"CAST({sql} AS {shared})" if shared else sql


def _shared_traits(name: str, fields: list[Field], absent: list[str]) -> Traits:
    texts = [field.traits for field in fields if field.type.kind is Kind.TEXT]
    whole = all(field.type.kind in (Kind.TEXT, Kind.INTEGER) for field in fields)
    mixed = "Only some of the files have it as a number." if 0 < len(texts) < len(fields) else ""
    return Traits(
        numerals=whole and bool(texts) and all(one.numerals for one in texts),
        remark=next((one.remark for one in texts if one.remark), mixed),
        fault=next((field.traits.fault for field in fields if field.traits.fault), ""),
        caution=f"{absent[0]} has no column {name!r}, so it is missing in that file's rows."
        if absent
        else next((field.traits.caution for field in fields if field.traits.caution), ""),
    )
