"""Finds the shapes that the values in each column of text have, from all the rows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import IntFlag, auto

from svyduck.engines.session import Session
from svyduck.engines.templates import aggregate, render, select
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
# Most survey columns have only these, which one test can confirm. Each is a part of its pattern.
_PLAINEST = {shape: PATTERNS[shape] for shape in (Shape.WHOLE, Shape.PADDED, Shape.NA)}
_PLAINEST[Shape.MISSING] = r"\."
ROWS_FIRST_SEEN = 2_000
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
    is_untidy: bool = False


def observe(
    session: Session, rows: str, width: int, codes: Mapping[int, Sequence[str]]
) -> list[Observed]:
    """`codes` are the texts that stand for no value in some of the columns c0, c1, ..."""
    first_rows = f"(SELECT * FROM {rows} LIMIT {ROWS_FIRST_SEEN})"
    columns = _observe_all(session, first_rows, width, codes)
    if session.fetch(aggregate(first_rows, {"seen": "count(*)"})).item() < ROWS_FIRST_SEEN:
        return columns
    tests = {}
    for j, column in enumerate(columns):
        if column.examples.keys() <= _PLAINEST.keys() and not codes.get(j):
            pattern = f"({'|'.join(_PLAINEST[shape] for shape in column.examples)})?"
            pattern = f" *{pattern} *" if column.is_untidy else pattern
            tests[f"c{j}"] = f"bool_and(regexp_full_match(c{j}, {string(pattern)}))"
    holds = session.fetch(aggregate(rows, tests)).row(0, named=True) if tests else {}
    others = [j for j in range(width) if holds.get(f"c{j}", False) is False]
    for j in {*range(width)} - {*others}:
        columns[j].sql = f"nullif(trim(c{j}, ' '), '')" if columns[j].is_untidy else columns[j].sql
    if others:
        rows = select(rows, {f"c{j}": f"c{j}" for j in others})
        observed = _observe_all(session, rows, width, codes)
        for j in others:
            columns[j] = observed[j]
    return columns


def _observe_all(
    session: Session, rows: str, width: int, codes: Mapping[int, Sequence[str]]
) -> list[Observed]:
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
            column.sql, column.is_untidy = _TIDY.format(f"c{place}"), True
        if padded_fraction and shape in (Shape.POINT, Shape.POINT_OR_THOUSANDS):
            column.has_padded_fraction = True
    for j, column in enumerate(columns):
        if f"c{j}" in listed:
            column.sql = f"CASE WHEN {column.sql} NOT IN ({listed[f'c{j}']}) THEN {column.sql} END"
    return columns
