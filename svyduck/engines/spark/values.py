"""Spark's spelling of the types, constants and casts in a DuckDB plan."""

import math
import re
from decimal import Decimal
from typing import Any

import polars as pl

from svyduck.errors import ExpressionError

Json = dict[str, Any]

_WHOLE = {
    **{name: name for name in ("TINYINT", "SMALLINT", "INTEGER", "BIGINT")},
    **{"UTINYINT": "SMALLINT", "USMALLINT": "INTEGER", "UINTEGER": "BIGINT"},
    **{"UBIGINT": "DECIMAL(20, 0)", "HUGEINT": "BIGINT"},
}
# An ENUM is held as its place from 0, which keeps its order.
_TYPES = _WHOLE | {name: name for name in ("BOOLEAN", "FLOAT", "DOUBLE", "DATE")}
_TYPES |= {"VARCHAR": "STRING", "TIMESTAMP": "TIMESTAMP_NTZ", "NULL": "INTEGER", "ENUM": "INTEGER"}
NAN, INFINITY = "double('nan')", "double('inf')"


def untranslatable(what: str) -> ExpressionError:
    return ExpressionError(
        f"{what} cannot be given the same meaning on Spark as on DuckDB. "
        "Compute it as a column of the DataFrame."
    )


def is_whole(kind: Json) -> bool:
    return kind["id"] in _WHOLE


def is_float(kind: Json) -> bool:
    return kind["id"] in ("FLOAT", "DOUBLE")


def is_numeric(kind: Json) -> bool:
    return is_whole(kind) or is_float(kind) or kind["id"] == "DECIMAL"


def type_name(kind: Json) -> str:
    if kind["id"] == "DECIMAL":
        return f"DECIMAL({kind['type_info'].get('width')}, {kind['type_info'].get('scale', 0)})"
    if kind["id"] == "LIST":
        return f"ARRAY<{type_name(kind['type_info']['child_type'])}>"
    if kind["id"] not in _TYPES:
        raise untranslatable(f"A value of type {kind['id']}")
    return _TYPES[kind["id"]]


def text(value: str) -> str:
    """Spark's reading of \\ and ${ depends on its settings, so such text is given as bytes."""
    if re.fullmatch(r"[ !#%&(-\[\]-~]*", value):
        return f"'{value}'"
    return f"CAST(X'{value.encode().hex()}' AS STRING)"


def fail(message: str, *more: str) -> str:
    return f"raise_error(concat({', '.join([text(message), *more])}))"


def constant(value: Json, kind: Json) -> str:
    held, name = value.get("value"), kind["id"]
    if value.get("is_null"):
        return f"CAST(NULL AS {type_name(kind)})"
    if name == "LIST":
        child = kind["type_info"]["child_type"]
        items = [constant(item, child) for item in value["value"].get("children", [])]
        return f"array({', '.join(items)})" if items else f"CAST(array() AS {type_name(kind)})"
    if isinstance(held, dict):
        held = (held["upper"] << 64) + held["lower"]
    if name == "VARCHAR":
        return text(str(held))
    if name == "DOUBLE":
        number = float(value["value"])
        return f"({number!r}D)" if math.isfinite(number) else f"double('{number}')"
    if name == "DECIMAL":
        scale = kind["type_info"].get("scale", 0)
        held = text(format(Decimal(f"{held}e-{scale}"), "f"))
    elif name == "DATE":
        return f"date_from_unix_date({held})"
    elif name == "FLOAT":
        held = f"'{held}'"
    elif not (is_whole(kind) or name in ("BOOLEAN", "ENUM")):
        raise untranslatable(f"A constant of type {name}")
    plain = name == "BOOLEAN" or (name == "INTEGER" and value["value"] >= 0)
    return str(held) if plain else f"CAST({held} AS {type_name(kind)})"


def as_spark_query(frame: pl.DataFrame) -> str:
    """A local table, with its columns named by their places."""
    kinds = {pl.String: "STRING", pl.Boolean: "BOOLEAN", pl.Float32: "FLOAT", pl.Float64: "DOUBLE"}
    columns = []
    for series in frame:
        kind = kinds.get(type(series.dtype), "BIGINT")
        texts = ("NULL" if value is None else text(str(value)) for value in series)
        columns.append(f"CAST(array({', '.join(texts)}) AS ARRAY<{kind}>)")
    places = ", ".join(f"c{j}" for j in range(frame.width))
    return f"SELECT inline(arrays_zip({', '.join(columns)})) AS ({places})"


def cast(sql: str, source: Json, target: Json, lenient: bool = False) -> str:
    """The result does not depend on whether Spark is in ANSI mode."""
    if source == target:
        return sql
    if source["id"] == "ENUM":
        return cast(
            f"try_element_at({_labels(source)}, {sql} + 1)", {"id": "VARCHAR"}, target, lenient
        )
    name, tried = type_name(target), None
    if source["id"] == "NULL":
        # That is also the type of error(), which must still be raised.
        return f"CAST({sql if 'raise_error' in sql else 'NULL'} AS {name})"
    if (sql.lower(), name) == ("'nan'", "DOUBLE"):
        return NAN
    if target["id"] == "LIST" and source["id"] == "VARCHAR":
        if not is_numeric(target["type_info"]["child_type"]):
            raise untranslatable("A cast from text to a list")
        return f"CAST(split(btrim({sql}, '[]'), ',') AS {name})"
    if target["id"] == "VARCHAR":
        return _as_text(sql, source)
    if target["id"] == "ENUM":
        tried = f"CAST(nullif(array_position({_labels(target)}, {sql}), 0) - 1 AS INTEGER)"
    elif source["id"] == "VARCHAR":
        number = _as_whole(sql) if is_whole(target) else sql
        tried = f"try_cast({number} AS {name})"
    elif is_whole(target) and (is_float(source) or source["id"] == "DECIMAL"):
        tried = f"try_cast({'rint' if is_float(source) else 'round'}({sql}) AS {name})"
    if tried is None:
        return (
            sql
            if name == type_name(source)
            else f"{'try_cast' if lenient else 'CAST'}({sql} AS {name})"
        )
    if lenient:
        return tried
    error = fail("Could not convert ", f"CAST({sql} AS STRING)", text(f" to {target['id']}"))
    return f"coalesce({tried}, CASE WHEN {sql} IS NOT NULL THEN {error} END)"


def _as_whole(sql: str) -> str:
    digits = f"nullif(regexp_extract({sql}, {text('^ *0[xX]([0-9a-fA-F]{1,15}) *$')}, 1), '')"
    return f"round(try_cast(coalesce(conv({digits}, 16, 10), {sql}) AS DECIMAL(38, 10)))"


def _labels(kind: Json) -> str:
    return f"array({', '.join(map(text, kind['type_info']['values']))})"


def _as_text(sql: str, source: Json) -> str:
    plain = f"CAST({sql} AS STRING)"
    if source["id"] == "LIST":
        raise untranslatable("A cast from a list to text")
    if not is_float(source):
        return plain
    # Java turns to an exponent sooner than DuckDB does, and writes it differently.
    fixed = (
        f"regexp_extract(CAST(CAST({plain} AS DECIMAL(38, 21)) AS STRING), '^(.*[.][0-9]+?)0*$', 1)"
    )
    short = f"regexp_replace(replace(lower({plain}), '.0e', 'e'), '(?<=e-)(?=[0-9]$)', '0')"
    short = f"replace(regexp_replace({short}, 'e(?=[0-9])', 'e+'), 'infinity', 'inf')"
    return (
        f"CASE WHEN abs({sql}) BETWEEN 1e-4 AND 9.999999999999998e15 THEN {fixed} ELSE {short} END"
    )
