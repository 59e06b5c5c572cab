"""Lets a labelled variable be used by its codes and by its labels alike."""

from sqlglot import exp

from svyduck.errors import ExpressionError, suggestion
from svyduck.expressions.quoting import array, as_decimal, double
from svyduck.expressions.scope import Column, Kind, SqlType, Traits
from svyduck.expressions.trees import wrap


def as_number(sql: str, sql_type: SqlType, traits: Traits) -> tuple[str, SqlType] | None:
    """The number that a text column stands for, if it does: its numerals, or its labels' codes."""
    if sql_type.kind is not Kind.TEXT:
        return None
    if traits.numerals:
        kind = Kind.INTEGER if traits.numerals == "BIGINT" else Kind.FLOAT
        return f"TRY_CAST({sql} AS {traits.numerals})", SqlType(traits.numerals, kind)
    codes = dict(traits.codes)
    numbers = [_number(codes.get(label, "")) for label in sql_type.labels]
    known = [number for number in numbers if number is not None]
    if not known:
        return None
    are_whole = all(number.is_integer() and abs(number) < 2**53 for number in known)
    result = SqlType("BIGINT", Kind.INTEGER) if are_whole else SqlType("DOUBLE", Kind.FLOAT)
    texts = ("NULL" if number is None else double(number) for number in numbers)
    code = f"{array(texts)}[CAST(enum_code({sql}) AS INTEGER) + 1]"
    return f"CAST({code} AS {result.sql})", result


def label_of(value: object, sql_type: SqlType, traits: Traits) -> str | None:
    """For a code that a user gave in place of a category's label."""
    text = str(value)
    if not sql_type.labels or (isinstance(value, str) and text in sql_type.labels):
        return None
    for label, code in traits.codes:
        if code == text or (_number(code) is not None and _number(code) == _number(text)):
            return label
    return None


def match_operands(operands: list[exp.Expr], types: list[SqlType], text: str) -> None:
    """Makes codes of the labels among some operands, or labels of the codes."""
    columns: list[Column | None] = [operand.unnest().meta.get("column") for operand in operands]
    labelled = next((column for column in columns if column and column.traits.codes), None)
    if labelled is None:
        return
    by_number = any(sql_type.kind.is_number for sql_type in types)
    for operand, column, sql_type in zip(operands, columns, types, strict=True):
        if operand.unnest().is_string:
            if replacement := _literal(operand.unnest().name, labelled, by_number, text):
                operand.replace(replacement)
        elif by_number and column and (converted := as_number("{}", sql_type, column.traits)):
            wrap(operand, converted[0]).meta["type"] = converted[1]


def _literal(given: str, column: Column, by_number: bool, text: str) -> exp.Expr | None:
    codes = dict(column.traits.codes)
    if by_number:
        if given in codes and _number(codes[given]) is not None:
            return exp.Literal.number(codes[given])
        if _number(given) is None:
            raise ExpressionError(
                f"In {text!r}, {given!r} is not the label of a number. {suggestion(given, codes)}"
            )
        return None
    if column.type.labels:
        label = label_of(given, column.type, column.traits)
        return None if label is None else exp.Literal.string(label)
    return exp.Literal.string(codes[given]) if given in codes else None


def _number(code: str) -> float | None:
    number = None if code.lower() in ("true", "false") else as_decimal(code)
    return float(number) if number is not None and number.is_finite() else None
