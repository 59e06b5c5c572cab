"""Makes ordered categories compare by their declared order, where SQL would use their spelling."""

from collections.abc import Sequence

from sqlglot import exp

from svyduck.errors import ExpressionError, listing
from svyduck.expressions.quoting import place_in
from svyduck.expressions.scope import Kind, SqlType
from svyduck.expressions.trees import CHOICES, ORDERINGS, cast, wrap


def keep_order(node: exp.Expr, operands: list[exp.Expr], types: list[SqlType], text: str) -> None:
    """`operands` are those that `node` compares or chooses among."""
    widest = max(types, key=lambda sql_type: len(sql_type.labels))
    if isinstance(node, ORDERINGS):
        _compare_numbers(node, operands, text)
        if any(sql_type.labels != sorted(sql_type.labels) for sql_type in types):
            _compare_labels(operands, types, widest, text)
    elif isinstance(node, CHOICES) and widest.labels:
        others = [
            part
            for part, operand_type in zip(operands, types, strict=True)
            if operand_type != widest
        ]
        texts = [part for part in others if not isinstance(part, exp.Null)]
        if all(part.is_string and part.name in widest.labels for part in texts):
            for part in texts:
                cast(part, widest.sql)


def _compare_labels(
    operands: list[exp.Expr], types: list[SqlType], widest: SqlType, text: str
) -> None:
    order = widest.labels
    for operand, sql_type in zip(operands, types, strict=True):
        if sql_type.kind is not Kind.TEXT or sql_type == widest:
            continue
        if operand.unnest().is_string and operand.unnest().name not in order:
            raise _not_a_category(text, operand.unnest().name, order)
        labels = sql_type.labels
        if labels != [label for label in order if label in labels]:
            raise ExpressionError(
                f"{text!r} compares categories with different orders: {listing(order)}, and "
                f"{listing(labels)}. Give both the same order, or cast them to VARCHAR."
            )
        cast(operand, widest.sql)


def _compare_numbers(node: exp.Expr, operands: list[exp.Expr], text: str) -> None:
    columns = [part.unnest().meta.get("column") for part in operands]
    order = next((column.traits.order for column in columns if column and column.traits.order), ())
    if not order:
        return
    for operand in operands:
        if operand.is_number and float(operand.to_py()) not in order:
            raise _not_a_category(text, float(operand.to_py()), order)
        wrap(operand, place_in(order, "{}"))
    if isinstance(node, exp.Greatest | exp.Least):
        raise ExpressionError(
            f"In {text!r}, the categories are numbers in the order {listing(order)}, so it is "
            "unclear which is least. Use CASE, or add 0 to compare them as numbers."
        )


def _not_a_category(text: str, value: object, order: Sequence[object]) -> ExpressionError:
    return ExpressionError(
        f"In {text!r}, {value!r} has no place among the ordered categories {listing(order)}. "
        "Compare with one of those."
    )
