"""The parts of a condition by which the engine can skip row groups and folders of files.

They compare one stored column with constants, and cannot fail. So they may be tried on rows that an
earlier condition has left out, as the rest of a condition may not.
"""

from collections.abc import Iterator

from sqlglot import exp

from svyduck.expressions.parsing import parse, to_sql
from svyduck.expressions.quoting import identifier
from svyduck.expressions.scope import TEXT_TYPE, Column, Kind, Scope

_COMPARISONS = exp.EQ | exp.GT | exp.GTE | exp.LT | exp.LTE | exp.Between | exp.In
# Longer numbers might be compared in a type that the column's values do not all fit.
_MOST_DIGITS = 15


def file_filters(scope: Scope, text: str) -> list[str]:
    """SQL that is true wherever the condition `text` is. In other rows it may be anything."""
    if scope.find(text):
        return []
    filters = (_as_filter(scope, part, text) for part in _required_parts(parse(text)))
    return [sql for sql in filters if sql]


def _required_parts(condition: exp.Expr) -> Iterator[exp.Expr]:
    waiting = [condition]
    while waiting:
        part = waiting.pop().unnest()
        if isinstance(part, exp.And):
            waiting += [part.right, part.left]
        else:
            yield part


def _as_filter(scope: Scope, part: exp.Expr, text: str) -> str | None:
    if not isinstance(part, _COMPARISONS):
        return None
    part = part.copy()
    operands = list(part.iter_expressions())
    names = [operand for operand in operands if isinstance(operand, exp.Column)]
    if len(names) != 1:
        return None
    column, fields = scope.resolve(names[0], text)
    constants = [operand for operand in operands if operand is not names[0]]
    if fields or not all(_compares_as_stored(column, constant) for constant in constants):
        return None
    names[0].replace(exp.Var(this=identifier(column.engine_name)))
    return to_sql(part)


def _compares_as_stored(column: Column, constant: exp.Expr) -> bool:
    traits = column.traits
    if column.definition is not None or traits.codes or traits.order or traits.numerals:
        return False
    if column.type == TEXT_TYPE:
        return constant.is_string
    is_whole = constant.is_int and len(to_sql(constant)) <= _MOST_DIGITS
    return is_whole and (column.type.kind is Kind.INTEGER or column.type.sql == "DOUBLE")
