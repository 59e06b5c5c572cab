"""The one place where names and values become SQL text."""

import glob
import math
from collections.abc import Iterable, Sequence
from decimal import Decimal, InvalidOperation


def identifier(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def string(value: str) -> str:
    # A NUL would end the statement, so it is spliced in as a function call.
    pieces = ["'" + piece.replace("'", "''") + "'" for piece in value.split("\0")]
    return pieces[0] if len(pieces) == 1 else "(" + " || chr(0) || ".join(pieces) + ")"


def path_literal(path: str) -> str:
    """The engine would take * and [ in a name for a pattern."""
    return string(glob.escape(path))


def double(value: float) -> str:
    """A DOUBLE that reads back bit for bit. Without an exponent it would be a DECIMAL."""
    if not math.isfinite(value):
        return f"CAST('{float(value)}' AS DOUBLE)"
    digits = repr(float(value))
    digits += "" if "e" in digits else "e0"
    return f"({digits})" if digits.startswith("-") else digits


def array(items: Iterable[str]) -> str:
    return "[" + ", ".join(items) + "]"


def doubles(values: Sequence[float]) -> str:
    return number_list(values, "DOUBLE")


def number_list(values: Sequence[float], sql_type: str) -> str:
    """A list is planned many times faster as one string than as an expression for each number."""
    return f"CAST('{array(map(str, values))}' AS {sql_type}[])"


def as_decimal(text: str) -> Decimal | None:
    """The number that some text spells, so that 2, 2.0 and '2' compare equal."""
    try:
        return Decimal({"true": "1", "false": "0"}.get(text.lower(), text))
    except InvalidOperation:
        return None


def balanced_sum(terms: Sequence[str]) -> str:
    """A long chain of additions would pass the engine's limit on nesting."""
    if len(terms) <= 32:
        return " + ".join(terms) or double(0)
    half = len(terms) // 2
    return f"({balanced_sum(terms[:half])}) + ({balanced_sum(terms[half:])})"


def all_of(conditions: Iterable[str]) -> str:
    """It is the plain text TRUE if they all are."""
    return " AND ".join(f"({sql})" for sql in conditions if sql != "TRUE") or "TRUE"


def without_nan(sql: str) -> str:
    """NaN as NULL. Left alone, it would compare as greater than every number."""
    return f"nullif({sql}, {double(math.nan)})"


def stored_without_nan(column: str) -> str:
    """The same for a column. A Parquet file's minimum and maximum leave NaN out, and the engine
    would conclude from them that there is none. It draws no conclusions through try()."""
    return without_nan(f"try({column})")


def is_stored_number(column: str) -> str:
    """True where a column of floats is neither NULL nor NaN. It is quicker than making it NULL."""
    return f"NOT isnan(try({column}))"


def place_in(order: Sequence[float], sql: str) -> str:
    """SQL for a number's place in a list, from 1."""
    return f"list_position({array(map(double, order))}, CAST({sql} AS DOUBLE))"
