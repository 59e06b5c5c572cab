"""Finds the shapes that the values in each column of text have, in one pass over all of them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import IntFlag, auto

from svyduck.engines.session import Session
from svyduck.engines.templates import render
from svyduck.expressions.quoting import string


class Shape(IntFlag):
    """What a value looks like."""

    WHOLE = auto()
    PADDED = auto()
    LONG = auto()
    POINT_OR_THOUSANDS = auto()
    COMMA_OR_THOUSANDS = auto()
    PLAIN = auto()
    RISING_PAIR = auto()
    """Such as 1,2, which is a decimal or two ticked answers."""
    PAIR = auto()
    POINT = auto()
    COMMA = auto()
    NA = auto()
    MISSING = auto()
    MISSING_NUMBER = auto()
    BOOLEAN = auto()
    DATE = auto()
    TIME = auto()
    IMPOSSIBLE_DATE = auto()
    LOCAL_DATE = auto()
    TWO_CAPITALS = auto()
    TEXT = auto()


_SIGN, _EXPONENT, SPACES = "[-+−]?", "([eE][-+]?[0-9]+)?", " \xa0\u202f'’"
_YEAR = "(1[6-9]|2[0-9]|00|99)[0-9]{2}"  # a likely one, or a code for missing
_SPACED = f"[0-9]{{1,3}}([{SPACES}][0-9]{{3}})+"


def _number(mark: str, separator: str) -> str:
    groups = f"[1-9][0-9]{{0,2}}([{separator}{SPACES}][0-9]{{3}})+"
    return f"{_SIGN}(([0-9]+|{groups})([{mark}][0-9]*)?|[{mark}][0-9]+){_EXPONENT}"


# The first that matches is a value's shape.
PATTERNS = {
    Shape.WHOLE: "[-+]?(0|[1-9][0-9]{0,17})",
    Shape.PADDED: "[-+]?[0-9]{2,18}",
    Shape.LONG: "[0-9]+",
    Shape.POINT_OR_THOUSANDS: f"{_SIGN}[1-9][0-9]{{0,2}}[.][0-9]{{3}}",
    Shape.COMMA_OR_THOUSANDS: f"{_SIGN}[1-9][0-9]{{0,2}},[0-9]{{3}}",
    Shape.PLAIN: f"{_SIGN}([0-9]+{_EXPONENT}|{_SPACED}|(?i:inf|infinity))",
    Shape.RISING_PAIR: "|".join(f"{k},[{k + 1}-9]" for k in range(9)) + "|[1-9]?[0-9],[1-9][0-9]",
    Shape.PAIR: "[1-9]?[0-9],[1-9]",
    Shape.POINT: _number(".", ","),
    Shape.COMMA: _number(",", "."),
    Shape.NA: "NA",
    Shape.MISSING: r"\.|NULL|NaN|nan|#N/A|<NA>|\\N",
    Shape.MISSING_NUMBER: r"(?i:n/a|na|null|none|\.[a-z_])",
    Shape.BOOLEAN: "(?i:true|false)",
    Shape.DATE: f"[0-9]{{4}}-(0[1-9]|1[0-2])-[0-3][0-9]|{_YEAR}-[0-9]{{2}}-[0-9]{{2}}",
    Shape.TIME: "[0-9]{4}-[0-9]{2}-[0-9]{2}[T ][0-9]{2}:[0-9]{2}(:[0-9]{2}([.][0-9]+)?)?",
    Shape.LOCAL_DATE: r"\d\d?[-/. ]?(\d\d?[-/.]|[A-Za-z]{3}[- ]?)\d{4}|\d{4}/[\d/]{3,5}",
    Shape.TWO_CAPITALS: "[A-Z]{2}",
}
# A short cut past the others.
_COMMONEST = {Shape.WHOLE: PATTERNS[Shape.WHOLE], Shape.POINT: r"-?\d+\.(\d\d?|\d{4,})"}
_TIDY = (
    "CASE WHEN starts_with({0}, ' ') OR ends_with({0}, ' ') OR strlen({0}) > length({0}) "
    "THEN nullif(nfc_normalize(trim({0})), '') ELSE {0} END"
)


@dataclass
class Observed:
    """A column's tidied values as SQL, with an example of each shape that they have."""

    sql: str
    examples: dict[Shape, str] = field(default_factory=dict)
    has_padded_fraction: bool = False


def observe(
    session: Session, rows: str, width: int, codes: Mapping[int, Sequence[str]]
) -> list[Observed]:
    """`codes` are the texts that stand for no value in some of the columns c0, c1, ..."""
    listed = {f"c{j}": ", ".join(map(string, texts)) for j, texts in codes.items() if texts}
    sql = render(
        "shapes",
        rows=rows,
        codes=listed,
        commonest=[(shape.value, string(pattern)) for shape, pattern in _COMMONEST.items()],
        patterns=[(shape.value, string(pattern)) for shape, pattern in PATTERNS.items()],
        any_pattern=string("|".join(f"(?:{pattern})" for pattern in PATTERNS.values())),
        dated=string(f"{PATTERNS[Shape.DATE]}|{PATTERNS[Shape.TIME]}"),
        impossible=Shape.IMPOSSIBLE_DATE.value,
        other=Shape.TEXT.value,
        tidy=_TIDY.format("raw"),
    )
    # Given a bare column, DuckDB moves TRY_CAST into the reader and makes it strict.
    columns = [Observed(f"nullif(c{j}, '')") for j in range(width)]
    for place, shape, example, untidy, padded_fraction in session.fetch(sql).rows():
        column = columns[place]
        if shape:
            column.examples[Shape(shape)] = example
        if untidy:
            column.sql = _TIDY.format(f"c{place}")
        if padded_fraction and shape in (Shape.POINT, Shape.POINT_OR_THOUSANDS):
            column.has_padded_fraction = True
    for j, column in enumerate(columns):
        if f"c{j}" in listed:
            column.sql = f"CASE WHEN {column.sql} NOT IN ({listed[f'c{j}']}) THEN {column.sql} END"
    return columns
